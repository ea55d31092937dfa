"""What a painter's folder records beside its masks, in `painter.json`."""

import secrets
import time
from collections.abc import Sequence
from itertools import chain, count, filterfalse
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from jcseg_jax.config.base import Settings
from jcseg_jax.config.files import validate
from jcseg_jax.data.classes import BACKGROUND, class_key
from jcseg_jax.data.colours import palette
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import tidy
from jcseg_jax.data.masks.legend import VOID_NAMES
from jcseg_jax.errors import InputError, check_version
from jcseg_jax.store.checksums import digest

FORMAT_VERSION = 3
UNKNOWN = "unknown"  # whether a mask came from the folder's labels, which version 1 did not record
MAX_VALUE, MAX_NAME = 255, 80
DEFAULT_CLASSES = ["background", "object"]
Source = Literal["quick", "trained"]  # the model that the page shows
Colour = Annotated[str, Field(pattern="^#[0-9a-f]{6}$")]
Offset = Annotated[float, Field(ge=-10, le=10)]


def _inside(name: str) -> str:
    if not name or Path(name).anchor or ".." in Path(name).parts or "\0" in name:
        raise ValueError("expected a file's name within its folder")
    return name


FileName = Annotated[str, AfterValidator(_inside)]


class PaintClass(Settings):
    value: int = Field(ge=1, le=MAX_VALUE)  # in the masks, for good
    name: str = Field(min_length=1)
    colour: Colour
    offsets: dict[Source, Offset] = Field(default={})  # added to its logit
    deleted: bool = False  # Its pixels stay, as void, so that it can come back.
    deleted_at: float = 0  # for Undo, in seconds since 1970


class SavedAnswer(Settings):
    row: int = Field(ge=0)
    column: int = Field(ge=0)
    value: int = Field(ge=0, le=MAX_VALUE)  # 0 is "cannot tell"
    time: float


class Record(Settings):
    """Of an image that has a mask or answers."""

    id: FileName  # names its history, and its mask while the image is absent
    mask: FileName
    content: str | None = None  # as the gallery gives it. Version 1 knew names alone.
    image: FileName | None = None  # the name of its copy, unless it is a file in the folder
    painted: bool = True  # False once all is erased
    numbered: bool = False  # Some objects in it have their own numbers.
    accepted: bool = False  # The mask began as a prediction.
    test: bool = False
    imported: str | None = None  # the digest of the folder's labels that were copied into the mask
    answers: list[SavedAnswer] = Field(default=[])

    @property
    def has_labels(self) -> bool:
        return self.painted or bool(self.answers)


class Absent(Settings):
    """An image that is gone or has been changed. Its mask waits for it."""

    name: str
    record: Record
    dismissed: bool = False  # The user has said that the file of that name is another image.


class Trained(Settings):
    run: str  # relative to the painter's folder, or absolute
    values: list[int]  # of its classes
    checksum: str | None = None  # of its manifest
    passed_over: str | None = None  # the checksum of `run` while another is shown, or "" if none


class State(Settings):
    format_version: int = FORMAT_VERSION
    id: str  # A browser keeps unsaved edits under it.
    classes: list[PaintClass] = Field(default=[])
    background: int | None = None  # the value of the class that has no objects
    settings: dict[str, Any] = Field(default={})  # keys of a config
    source: Source = "quick"
    trained: Trained | None = None
    given: str | None = None  # what `--model` last gave
    label_classes: dict[str, int] = Field(default={})  # the values of the folder's labels' names
    label_files: list[str] = Field(default=[])  # pictures that are no images to paint
    listing: str | None = None  # the digest of the folder's files when its labels were all copied
    records: dict[str, Record] = Field(default={})  # by the image's name, the latest last
    absent: list[Absent] = Field(default=[])

    @property
    def active(self) -> list[PaintClass]:
        return [entry for entry in self.classes if not entry.deleted]

    @property
    def renamed_background(self) -> str | None:
        """The background's name, unless that name says so itself."""
        names = (entry.name for entry in self.active if entry.value == self.background)
        return next((name for name in names if not _is_background(name)), None)

    @property
    def labelled(self) -> dict[str, Record]:
        return {name: record for name, record in self.records.items() if record.painted}

    @property
    def answered(self) -> dict[str, Record]:
        return {name: record for name, record in self.records.items() if record.answers}

    @property
    def deleted(self) -> list[PaintClass]:
        """The latest last."""
        return sorted((c for c in self.classes if c.deleted), key=lambda c: c.deleted_at)

    def class_of(self, value: int) -> PaintClass:
        for entry in self.classes:
            if entry.value == value:
                return entry
        raise InputError(f"There is no class with the value {value}.")

    def with_class(self, name: str) -> Self:
        """The new class is the last. Its name is changed as far as training needs."""
        value = 1 + max((entry.value for entry in self.classes), default=0)
        if value > MAX_VALUE:
            raise InputError(f"The painter's masks hold {MAX_VALUE} classes at most.")
        colour = "#" + palette(value)[-1].tobytes().hex()
        added = PaintClass(value=value, name=self.free_name(name), colour=colour)
        return self.changed(classes=[*self.classes, added])._following_name(added)

    def with_named(self, names: list[str], unlike: Sequence[int] = ()) -> tuple[Self, list[int]]:
        """With those of the classes that it lacks, and the value of each. No two share one."""
        state, values = self, list(unlike)
        for name in names:
            alike = (
                entry.value
                for entry in state.active
                if class_key(entry.name) == class_key(_usable(name)) and entry.value not in values
            )
            if (value := next(alike, None)) is None:
                state = state.with_class(name)
                value = state.classes[-1].value
            values.append(value)
        return state, values[len(unlike) :]

    def with_changed(self, value: int, **changes: Any) -> Self:
        new = self.class_of(value).changed(**changes)
        state = self.changed(classes=[new if c.value == value else c for c in self.classes])
        return state._following_name(new) if "name" in changes else state

    def with_deleted(self, value: int, deleted: bool) -> Self:
        if (old := self.class_of(value)).deleted == deleted:
            return self
        if deleted:
            return self.with_changed(value, deleted=True, deleted_at=time.time())
        return self.with_changed(value, deleted=False, deleted_at=0, name=self.free_name(old.name))

    def with_trained(self, trained: Trained) -> Self:
        """A new model comes with its own calibration."""
        plain = [entry.changed(offsets=entry.offsets | {"trained": 0.0}) for entry in self.classes]
        return self.changed(trained=trained, classes=plain)

    def checked_name(self, name: str, value: int | None = None) -> str:
        """A typed name, for a new class or for the one of that value."""
        name = tidy(name)
        if not name or len(name) > MAX_NAME or any(map(_is_unwritable, name)):
            raise InputError(f"Give the class a name of 1 to {MAX_NAME} visible characters.")
        if class_key(name) in VOID_NAMES:
            raise InputError(f"Training reads '{name}' as unlabelled. Choose another name.")
        if class_key(name) in {class_key(c.name) for c in self.active if c.value != value}:
            raise InputError(f"There is a class '{name}' already.")
        return name

    def free_name(self, wanted: str) -> str:
        taken, usable = {class_key(entry.name) for entry in self.active}, _usable(wanted)
        names = chain([usable], (f"{usable} {number}" for number in count(2)))
        return next(name for name in names if class_key(name) not in taken)

    def _following_name(self, named: PaintClass) -> Self:
        """A class that is called background becomes it, and stays so under any later name."""
        return self.changed(background=named.value) if _is_background(named.name) else self


def new_id(name: str = "painter") -> str:
    return f"{PurePosixPath(name).stem[:40]}-{secrets.token_hex(6)}"


def read_state(path: Path) -> State:
    with parsing(path, "as the painter's record"):
        content = read_json(path, None)
        check_version(content["format_version"], FORMAT_VERSION, path)
        content = _upgraded(content) if content["format_version"] == 1 else content
        if content["format_version"] == 2:  # The folder's labels are read again, for their objects.
            content = content | {"format_version": 3, "listing": None}
        (content.get("trained") or {}).pop("figure", None)  # Verify has taken its place.
    state = validate(State, content, f"{path}: ")
    values = [entry.value for entry in state.classes]
    records = [*state.records.values(), *(entry.record for entry in state.absent)]
    used = {answer.value for record in records for answer in record.answers} - {0}
    used |= set(state.trained.values if state.trained else [])
    if len(set(values)) < len(values) or not used <= set(values):
        raise InputError(f"{path}: its classes' values contradict each other. Restore the file.")
    return state


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """From version 1. Its records learn their images' contents when the folder is opened."""
    records = {
        name: record | {"id": _id_of_version_1(record["mask"]), "imported": UNKNOWN}
        for name, record in content.get("records", {}).items()
    }
    named = [c["value"] for c in content.get("classes", []) if _is_background(c["name"])]
    # Unless labels or a model gave the classes, the first began as the background.
    run = Path(content.get("trained", {}).get("run", ""))
    is_given = content.get("label_files") or (run.anchor and run.name != "saved")
    importing = content.pop("importing", None) or []
    return content | {
        "format_version": 2,
        "id": new_id(),
        "background": named[-1] if named else None if is_given else 1,
        "label_classes": {name: value for value, name in enumerate(importing, 1)},
        "records": records,
    }


def _id_of_version_1(mask: str) -> str:
    """The same each time, in case the upgrade is interrupted."""
    return f"{PurePosixPath(mask).stem[:40]}-{digest(mask)[:12]}"


def _is_background(name: str) -> bool:
    return class_key(name) == BACKGROUND


def _usable(name: str) -> str:
    name = tidy("".join(filterfalse(_is_unwritable, name))) or "class"
    return f"{name} class" if class_key(name) in VOID_NAMES else name


def _is_unwritable(character: str) -> bool:
    return character < " " or "\ud800" <= character <= "\udfff"
