"""What a painter's folder records beside its masks, in `painter.json`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from jcseg_jax.config.base import Settings
from jcseg_jax.config.files import validate
from jcseg_jax.data.classes import class_key
from jcseg_jax.data.colours import palette
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import tidy
from jcseg_jax.data.masks.legend import VOID_NAMES
from jcseg_jax.errors import InputError

FORMAT_VERSION = 1
MAX_VALUE, MAX_NAME = 255, 80
Source = Literal["quick", "trained"]  # the model that the page shows
Colour = Annotated[str, Field(pattern="^#[0-9a-f]{6}$")]
Offset = Annotated[float, Field(ge=-10, le=10)]


def _inside(name: str) -> str:
    if not name or Path(name).anchor or ".." in Path(name).parts or "\0" in name:
        raise ValueError("expected a file's name within its folder")
    return name


FileName = Annotated[str, AfterValidator(_inside)]


class _Part(Settings):
    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class PaintClass(_Part):
    value: int = Field(ge=1, le=MAX_VALUE)  # in the masks, for good
    name: str = Field(min_length=1)
    colour: Colour
    offsets: dict[Source, Offset] = Field(default={})  # added to its logit
    deleted: bool = False  # Its pixels stay, as void, so that it can come back.


class Record(_Part):
    """Of an image that has a mask."""

    mask: FileName
    image: FileName | None = None  # the name of its copy, unless it is a file in the folder
    painted: bool = True  # False once all is erased
    accepted: bool = False  # The mask began as a prediction.
    test: bool = False


class Trained(_Part):
    run: str  # relative to the painter's folder, or absolute
    values: list[int]  # of its classes


class State(_Part):
    format_version: int = FORMAT_VERSION
    classes: list[PaintClass] = Field(default=[])
    settings: dict[str, Any] = Field(default={})  # keys of a config
    source: Source = "quick"
    trained: Trained | None = None
    importing: list[str] | None = None  # the classes of the labels that are still being copied
    label_files: list[str] = Field(default=[])  # pictures that are no images to paint
    records: dict[str, Record] = Field(default={})  # by the image's name, the latest last

    @property
    def active(self) -> list[PaintClass]:
        return [one for one in self.classes if not one.deleted]

    def class_of(self, value: int) -> PaintClass:
        for one in self.classes:
            if one.value == value:
                return one
        raise InputError(f"There is no class with the value {value}.")

    def with_class(self, name: str) -> Self:
        """The new class is the last. Its name is changed as far as training needs."""
        value = 1 + max((one.value for one in self.classes), default=0)
        if value > MAX_VALUE:
            raise InputError(f"The painter's masks hold {MAX_VALUE} classes at most.")
        colour = "#" + palette(value)[-1].tobytes().hex()
        added = PaintClass(value=value, name=self.free_name(name), colour=colour)
        return self.changed(classes=[*self.classes, added])

    def with_named(self, names: list[str], unlike: Sequence[int] = ()) -> tuple[Self, list[int]]:
        """With those of the classes that it lacks, and the value of each. No two share one."""
        state, values = self, list(unlike)
        for name in names:
            alike = (
                one.value
                for one in state.active
                if class_key(one.name) == class_key(_usable(name)) and one.value not in values
            )
            if (value := next(alike, None)) is None:
                state = state.with_class(name)
                value = state.classes[-1].value
            values.append(value)
        return state, values[len(unlike) :]

    def with_changed(self, value: int, **changes: Any) -> Self:
        new = self.class_of(value).changed(**changes)
        return self.changed(classes=[new if one.value == value else one for one in self.classes])

    def with_trained(self, run: str, values: list[int]) -> Self:
        """A new model comes with its own calibration."""
        trained = Trained(run=run, values=values)
        plain = [one.changed(offsets=one.offsets | {"trained": 0.0}) for one in self.classes]
        return self.changed(source="trained", trained=trained, classes=plain)

    def checked_name(self, name: str, value: int | None = None) -> str:
        """A typed name, for a new class or for the one of that value."""
        name = tidy(name)
        if not name or len(name) > MAX_NAME or any(map(_is_unwritable, name)):
            raise InputError(f"Give the class a name of 1 to {MAX_NAME} visible characters.")
        if class_key(name) in VOID_NAMES:
            raise InputError(f"Training reads '{name}' as unlabelled. Choose another name.")
        if class_key(name) in {class_key(one.name) for one in self.active if one.value != value}:
            raise InputError(f"There is a class '{name}' already.")
        return name

    def free_name(self, wanted: str) -> str:
        taken, name, number = {class_key(one.name) for one in self.active}, _usable(wanted), 1
        while class_key(name) in taken:
            name = f"{_usable(wanted)} {(number := number + 1)}"
        return name


def read_state(path: Path) -> State:
    with parsing(path, "as the painter's record"):
        content = read_json(path, None)
        version = content["format_version"]
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {json.dumps(version)}, and this release reads "
            f"{FORMAT_VERSION}. Upgrade jcseg-jax."
        )
    state = validate(State, content, f"{path}: ")
    values = [one.value for one in state.classes]
    trained = state.trained.values if state.trained else []
    if len(set(values)) < len(values) or not set(trained) <= set(values):
        raise InputError(f"{path}: its classes' values contradict each other. Restore the file.")
    return state


def _usable(name: str) -> str:
    name = tidy("".join(own for own in name if not _is_unwritable(own))) or "class"
    return f"{name} class" if class_key(name) in VOID_NAMES else name


def _is_unwritable(character: str) -> bool:
    return character < " " or "\ud800" <= character <= "\udfff"
