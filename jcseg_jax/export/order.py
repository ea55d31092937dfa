"""What the user asked `predict` for, and what follows from that for all images."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jcseg_jax import __version__
from jcseg_jax.data.files import real_path
from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.depth import STATED, volumes_in
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.errors import InputError
from jcseg_jax.export.corrections import Corrections
from jcseg_jax.export.legend import Legend
from jcseg_jax.model.sample_calibration import load_calibrated
from jcseg_jax.model.saving import content_checksum
from jcseg_jax.runtime.extras import require
from jcseg_jax.store.checksums import digest


@dataclass
class Order:
    """The fields from `calibration` to `overwrite` are the options of `jcseg predict`.

    Attributes:
        run: The folder of a saved model.
        root: The folder for the results.
        legend: Other names, values and colours than the model's. It is saved as `classes.json`.
        corrections: For an image, slice or window, a mask of the legend's values that goes on top.
        drawn: For some of those, a picture that numbers objects. They are counted as they are.
        top: A folder below which the results keep their images' subfolders.
        only: Whether to remove the results of all other images.
        asks_of_stacks: Whether a stack must say what its axis is, even if it is not measured.
        advice: What to tell a user whose own files are in the way.
    """

    run: Path
    root: Path
    calibration: str = "joint"
    format: str = "png"
    confidence: bool = False
    min_area: int | None = None
    split: bool | None = None
    measure: bool = False
    pixel_size: str | None = None
    stack: str | None = None
    keep_strays: bool = False
    insist: bool = False
    overwrite: bool = False
    legend: Legend | None = None
    corrections: Mapping[Path, Path] = field(default_factory=dict)
    drawn: Mapping[Path, Path] = field(default_factory=dict)
    top: Path | None = None
    only: bool = False
    asks_of_stacks: bool = True
    advice: str = "Choose another --out, or add --overwrite."

    def __post_init__(self) -> None:
        """Refuses wrong options before any work."""
        self.size = size = None if self.pixel_size is None else parse_pixel_size(self.pixel_size)
        if size and not (size.metres or self.measure):
            raise InputError(f"The pixel size '{self.pixel_size}' needs a unit, as in 0.25um.")
        if self.format == "geojson":
            require("geo", "--format geojson", "rasterio", "shapely")
        # A size without a unit of length only scales the tables.
        length = size if size and size.metres else None
        model = load_calibrated(self.run, self.calibration)
        model = model.keeping_strays() if self.keep_strays else model
        stack = self.stack or ("volume" if size and size.depth else STATED)
        self.model = model = model.given(insist=self.insist, pixel_size=length, stack=stack)
        self.style = model.mask_style if self.format == "masks" else None
        if self.format == "masks" and not self.style:
            raise InputError(
                f"{self.run}: was saved without the values of its training masks. Train it again, "
                "or use --format png."
            )
        finder = model.finder(self.split, self.min_area)
        self.shown = self.legend or Legend.counting(model.classes, finder.background)
        self.finder = finder._replace(background=self.shown.background)

        # The recipe is a checksum of all that decides the labels. Other options only add files.
        options = (
            self.calibration,
            self.finder,
            size,
            self.stack,
            self.keep_strays,
            self.insist,
            self.shown,
            self.style,
        )
        offsets = model.calibration(self.calibration).b  # A sample's change with its answers.
        self.recipe = digest(__version__, content_checksum(self.run), offsets, *options)
        values = map(str, self.style.codes if self.style else self.shown.values)
        self.classes = [[*pair] for pair in zip(values, self.shown.names, strict=True)]
        # In some formats each file names its classes, and needs no note of them in the ledger.
        names_classes = self.format in ("labelme", "geojson")
        self.legend_key = "" if names_classes else f"classes {digest(self.classes)}"

        self._masks, self._objects = _by_files(self.corrections), _by_files(self.drawn)

    @property
    def needs_confidence(self) -> bool:
        return self.confidence or self.measure

    @property
    def numbers_objects(self) -> bool:
        return self.measure or self.finder.splitting is not None

    def volumes_in(self, stack: Stack, source: Path) -> np.ndarray | None:
        """The slices of each, if it matters to the objects that the stack has volumes."""
        is_excused = stack.doubtful_axis is not None and not (self.measure or self.asks_of_stacks)
        if is_excused or not (self.numbers_objects or self.finder.min_area > 1):
            return None
        return volumes_in(stack, source, self.stack, self.size)

    def corrections_of(self, source: Path) -> Corrections:
        file = real_path(Part.of(source).file)
        return Corrections(self._masks[file], self._objects[file], self.shown)


def _by_files(pictures: Mapping[Path, Path]) -> dict[Path, dict[Part, Path]]:
    grouped = defaultdict[Path, dict[Part, Path]](dict)
    for image, picture in pictures.items():
        grouped[real_path((part := Part.of(image)).file)][part] = picture
    return grouped
