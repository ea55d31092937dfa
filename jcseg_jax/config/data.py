"""The `data` section: where the images and labels are, and what their values mean."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeInt,
    PositiveInt,
    Tag,
    field_validator,
    model_validator,
)

from jcseg_jax.config.base import Settings
from jcseg_jax.errors import abridged

Code = int | tuple[int, int, int]  # a mask's value or colour
VOID = -1  # the label of a pixel without a class
UNNUMBERED = -2  # in place of an object's number, where an object may be that nobody has outlined
_CLASS_FILE_TYPES = (".txt", ".csv", ".tsv", ".names", ".labels", ".json", ".yaml", ".yml")


def parse_codes(value: Any) -> list[Code]:
    """`7`, `[7, 8]`, `[128, 64, 128]`, `"#804080"` or a list of those -> values and colours."""
    if isinstance(value, str) and value.startswith("#") and len(value) == 7:
        value = list(bytes.fromhex(value[1:]))
    try:
        if not isinstance(value, list | tuple):
            return [int(str(value))]
        parts = [code for part in value for code in parse_codes(part)]
    except ValueError:
        raise ValueError(
            "expected a whole number, an [R, G, B] colour or a list of those"
        ) from None
    flat = not any(isinstance(part, list | tuple) for part in value)
    numbers = [part for part in parts if isinstance(part, int) and 0 <= part <= 255]
    is_colour = flat and len(numbers) == len(parts) == 3
    return [(numbers[0], numbers[1], numbers[2])] if is_colour else parts


def _void_codes(value: Any) -> list[Code]:
    """`void` is a list, so three numbers in it are three values; a colour has its own brackets."""
    return [] if value is None else [code for part in _as_list(value) for code in parse_codes(part)]


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def with_slashes(path: Any) -> Any:
    """A typed path may have Windows' separators."""
    return path.replace("\\", "/") if isinstance(path, str) else path


def _as_names(value: Any) -> list[str]:
    return [with_slashes(str(name)) for name in _as_list(value or [])]


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("expected [black, white] with black the lower, as in [0, 4095]")
    return ends


Bands = Annotated[
    tuple[PositiveInt, ...], Field(min_length=1, max_length=3), BeforeValidator(_as_list)
]
IntensityRange = Annotated[tuple[float, float], AfterValidator(_rising)]
_TypedPath = Annotated[Path, BeforeValidator(with_slashes)]
Format = Literal[
    "folder",
    "siftflow",
    "demo",
    "voc",
    "vocxml",
    "labelme",
    "coco",
    "yolo",
    "cvat",
    "labelstudio",
    "geo",
]


class SplitSettings(Settings):
    """One folder of images with its labels. A split has one such part, or a list of them."""

    format: Format | None = None  # where it is not `data.format`
    images: _TypedPath = Path()
    labels: _TypedPath | None = None
    objects: _TypedPath | None = None  # numbers some or all objects, in files named as the masks
    list: _TypedPath | None = None
    tags: _TypedPath | None = None
    answers: _TypedPath | None = None  # a table of single pixels' classes


def _as_parts(value: Any) -> Any:
    """`{images: [a, b], labels: [c, d]}` is short for a list of two parts."""
    items = value.items() if isinstance(value, dict) else ()
    if not (lists := {key: entry for key, entry in items if isinstance(entry, list | tuple)}):
        return value
    if len(set(map(len, lists.values()))) > 1:
        raise ValueError("its lists must have the same length, with one entry for each folder")
    rows = zip(*lists.values(), strict=True)
    return [value | dict(zip(lists, row, strict=True)) for row in rows]


# Tags in brackets are left out of error messages.
Split = Annotated[
    Annotated[SplitSettings, Tag("[one]")]
    | Annotated[list[SplitSettings], Field(min_length=1), Tag("[several]")],
    Discriminator(lambda value: "[several]" if isinstance(value, list | tuple) else "[one]"),
    BeforeValidator(_as_parts),
]


class DataSettings(Settings):
    format: Format = "folder"
    root: Path | None = None
    classes: Any = None  # a list of names, {name: [Code]}, or the name of a file
    void: Annotated[list[Code], BeforeValidator(_void_codes)] = Field(default=[])
    background: str | None = None  # the class that has no objects, if it has another name
    class_field: str | None = None  # the column of a map's shapes that holds their classes
    # Files or layers whose shapes bound the part of a map that is fully labelled.
    aoi: Annotated[list[str], BeforeValidator(_as_names)] = Field(default=[])
    resolution: str | None = None  # the size of the pixels that slides are read at, as in 0.5um
    label_prefix: str | None = None
    label_suffix: str | None = None
    snap_masks: bool = False
    fill_boxes: bool = False  # whether boxes are areas, and not the bounds of objects
    instances: bool | None = None  # whether masks number their objects; None asks the masks
    # What the slices of a stack are whose masks are all 0, where 0 is a class.
    empty_slices: Literal["background", "unlabelled"] | None = None
    bands: Bands | None = None
    intensity_range: IntensityRange | None = None
    score_repeats: bool | None = None  # of training images in `test`; by default in SIFT Flow
    insist: bool = False  # whether to take images that the model cannot have meant
    encoding: str | None = None
    train: Split | None = None
    test: Split | None = None
    holdout: float = Field(default=0.2, ge=0, lt=1)
    validation_fold: NonNegativeInt | None = None
    folds: int | None = Field(default=None, ge=2)
    scenes: int = Field(default=120, ge=2)
    thin_things: bool = False

    @property
    def folder(self) -> Path:
        return self.root or Path()

    @property
    def cuts(self) -> bool:
        """Whether images may be held out, for a test split or for a validation fold."""
        return bool(self.holdout) or self.validation_fold is not None

    @property
    def fold_count(self) -> int:
        return self.folds or (max(2, round(1 / self.holdout)) if self.holdout else 5)

    def parts(self) -> list[tuple[str, SplitSettings]]:
        """Every part that has more than answers, with the name of its split."""
        splits = {"train": self.train, "test": self.test}
        every = ((name, part) for name in splits for part in _as_list(splits[name] or []))
        return [(name, p) for name, p in every if p.labels or p.tags or not p.answers]

    def answered_parts(self) -> list[SplitSettings]:
        return [part for part in _as_list(self.train or []) if part.answers]

    def splits(self) -> dict[str, SplitSettings]:
        """For a format's reader, which is given one part of each split at most."""
        return dict(self.parts())

    @field_validator("classes")
    @classmethod
    def _check_classes(cls, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, str | Path) and Path(value).suffix.lower() in _CLASS_FILE_TYPES:
            return with_slashes(str(value))
        if not isinstance(value, list | tuple | dict) or not all(
            isinstance(name, str | int) and str(name).strip() for name in value
        ):
            raise ValueError(
                "expected names, as in [sky, road] or {sky: 7, road: [128, 64, 128]}, or a file "
                "such as classes.txt"
            )
        names = [str(name).strip() for name in value]
        _refuse_repeats(names, "names")
        if not isinstance(value, dict):
            return names
        codes = [parse_codes(entry) for entry in value.values()]
        _refuse_repeats([code for entry in codes for code in set(entry)], "values")
        return dict(zip(names, codes, strict=True))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if isinstance(self.classes, dict):
            codes = [code for entry in self.classes.values() for code in set(entry)]
            _refuse_repeats([*codes, *set(self.void)], "values of classes and void")
        if any(part.answers for part in _as_list(self.test or [])):
            raise ValueError(
                "test.answers can test nothing, as questions are the hardest pixels and no fair "
                "sample. Move them to train, and measure with `jcseg sample`"
            )
        for name, part in self.parts():
            if part.objects and (part.format or self.format) not in ("folder", "voc"):
                raise ValueError(f"{name}.objects goes with masks, and not with shapes; remove it")
        return self


def _refuse_repeats(items: list[Any], kind: str) -> None:
    repeated = [item for item, count in Counter(items).items() if count > 1]
    if repeated:
        raise ValueError(f"these {kind} occur twice, and must occur once: {abridged(repeated)}")
