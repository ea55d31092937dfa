"""What a model knows of its training images, and how it takes others."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode

import numpy as np
from PIL import Image

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.conversion import INSIST, Conversion, conversion_for
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import raster_of, render
from jcseg_jax.data.looks import TRAITS, Appearance, look_of
from jcseg_jax.data.rasters.axes import ArrayStack, Stack
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.depth import STATED, volumes_in
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import LARGE_MAP, Scene
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.slides import at_resolution, scene_at
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.volume import Volume, places_in
from jcseg_jax.errors import InputError
from jcseg_jax.model.large_map import OVERVIEW_CELLS, LargeMap
from jcseg_jax.runtime.extras import has
from jcseg_jax.runtime.progress import log

Source = np.ndarray | Image.Image | Raster | str | os.PathLike[str]
_OTHER_SIZE, _COARSER, _UNSIZED = 1.75, 1.5, "of unknown pixel size"
_SAMPLED_SLICES, _SAMPLED_ROWS = 3, 256


@dataclass(frozen=True)
class Inputs:
    reading: ImageReading
    appearance: Appearance
    sides: tuple[float, float] | None = None  # of small and large training images, as squares
    resizes: bool = False  # whether the model brings all images to one area
    sees_depth: bool = False  # whether it looks beyond a slice
    insist: bool = False  # on images that cannot be meant as the training images are
    pixel_size: PixelSize | None = None  # that the user gives in place of the files'
    stack: str = STATED  # what the user says of stacks, as with `--stack`

    def stack_in(self, source: Source, axes: str | None = None) -> Stack | None:
        """None for a single image."""
        if not isinstance(source, str | os.PathLike):
            return None if axes is None else ArrayStack(source, axes)
        if axes is not None:
            raise InputError(f"{source}: a file names its own axes. Leave out `axes`.")
        return stack_in(Path(source), pages_are_bands=bool(self.reading.bands))

    def scene_in(self, path: Path) -> Scene | None:
        """None unless it is a map or a slide, and the extra `geo` is there to read it."""
        is_scene = header_of(Part.of(path).file).is_scene and has("rasterio")
        return scene_at(self.at_level(path), self.pixel_size) if is_scene else None

    def at_level(self, path: Path) -> Path:
        """A slide's path at the downsample that suits the model. Any other path stays."""
        if (level := at_resolution(path, self.reading.resolution, self.pixel_size)) == path:
            return path
        is_sized = self.pixel_size or scene_at(level).pixel_size
        if self.reading.resolution and not (is_sized or self.insist):
            raise InputError(
                f"{path}: states no pixel size, so its level for this model is unknown. Give the "
                "size at full resolution with --pixel-size."
            )
        return level

    def images(self, path: Path) -> Iterator[tuple[Raster | Scene, Rendering | LargeMap]]:
        """Each slice of a stack or the one image, as stored and as prepared. Any map fits."""
        if not is_part(path) and (stack := self.stack_in(path)):
            yield from self.prepare_slices(stack, str(path))
            return
        scene = self.scene_in(path := self.at_level(path))
        inputs = replace(self, pixel_size=Part.of(path).pixel_size(self.pixel_size))
        pixels = math.prod(scene.shape) if scene else 0
        if self.resizes and pixels > MAX_PIXELS:
            raise InputError(
                f"{path}: has over {MAX_PIXELS:,} pixels, and this model would shrink it to the "
                "size of its training images. Train with pixels.scale set, and not with "
                "model: regions."
            )
        if scene and not self.resizes and pixels > LARGE_MAP:
            yield scene, inputs.prepare_map(scene)
        else:
            yield (raster := self.open(path)), inputs.prepare(raster, str(path))

    def open(self, source: Source) -> Raster:
        """A single image, as it is stored."""
        if isinstance(source, str | os.PathLike):
            file = PictureFile(Path(source), stated=self.pixel_size)
            return file.decode(pages_are_bands=bool(self.reading.bands))
        return raster_of(source, name_of(source), self.reading)

    def prepare(self, source: Source, name: str = "") -> Rendering:
        """The image as in training, and marked if it is unlike those. Raises if it cannot be."""
        name = name or name_of(source)
        image = self.survey(self.open(source), name)[1]
        announce(name, image.unlike)
        return image

    def volumes_in(self, stack: Stack) -> np.ndarray | None:
        """The slices of each. None unless the file or the user says that it has a depth."""
        return volumes_in(stack, "", self.stack, self.pixel_size)

    def places_in(
        self, stack: Stack, name: str, conversion: Conversion | None = None
    ) -> dict[int, tuple[Volume, int]]:
        """Each slice's `Rendering.place`, if the model looks along depth."""
        if not self.sees_depth:
            return {}
        conversion = conversion or self.survey(_sample_of(stack), name)[0]

        def read_slice(index: int) -> Rendering:
            return render(stack.read(index), name, self.reading, conversion=conversion)

        return places_in(lambda: stack, read_slice, self.stack, self.pixel_size, name)

    def prepare_slices(self, stack: Stack, name: str) -> Iterator[tuple[Raster, Rendering]]:
        """All are converted alike, and refused only as a whole."""
        conversion, marks = self.survey(_sample_of(stack), name)[0], list[str]()
        lenient, places = replace(self, insist=True), self.places_in(stack, name, conversion)
        is_open = self.stack == STATED and stack.doubtful_axis is not None
        if self.sees_depth and is_open and not places:
            log.warning(
                f"{name}: does not say whether its slices lie along depth, so the model sees each "
                "alone. If they do, save it with the axes ZYX, or give `predict` --stack volume."
            )
        for index, raster in enumerate(stack):
            image = lenient._rendered(raster, name, conversion)
            image = replace(image, place=places.pop(index, None))
            marks.append(image.unlike)
            yield raster, image
        announce(name, usual_mark(marks, self.volumes_in(stack)))

    def prepare_map(self, scene: Scene) -> LargeMap:
        """Reads no more than an overview, by which the whole is converted and judged."""
        sample, name = scene.read(Window.whole(scene.shape, OVERVIEW_CELLS)), str(scene.path)
        sample = replace(sample, pixel_size=scene.pixel_size)
        conversion, overview = self.survey(sample, name, has_all_pixels=False)
        announce(name, overview.unlike)
        return LargeMap(scene, self.reading, conversion, overview)

    def survey(
        self, raster: Raster, name: str, has_all_pixels: bool = True
    ) -> tuple[Conversion, Rendering]:
        """The conversion holds for all parts of a stack or a map that `raster` stands for."""
        raster = replace(raster, pixel_size=self.pixel_size or raster.pixel_size)
        conversion = conversion_for(raster, name, self.reading, self.insist)
        gaps = conversion.gaps or {}
        if empty := [band for band, share in gaps.items() if share == 1]:
            if not self.insist:
                raise InputError(f"{name}: has no data in band {empty[0] + 1}. Fill it. {INSIST}")
            conversion = conversion._replace(gaps={b: gaps[b] for b in gaps.keys() - empty})
        return conversion, self._rendered(raster, name, conversion, has_all_pixels)

    def _rendered(
        self, raster: Raster, name: str, conversion: Conversion, has_all_pixels: bool = True
    ) -> Rendering:
        image = render(raster, name, self.reading, conversion=conversion)
        look, side = look_of(image), math.sqrt(math.prod(image.extent))
        if (misfit := self.appearance.misfit(look)) and not self.insist:
            raise InputError(f"{name}: {misfit} {INSIST}")
        small, large = self.sides if self.sides and self.resizes else (side, side)
        ratio, coarser = max(side / large, small / side), math.sqrt(math.prod(image.zoom or [1]))
        if ratio > 1.1 or not has_all_pixels:
            look = look.without_grain()
        words = ["in other units"] if misfit else self.appearance.drift(look)
        words += [f"{coarser:.1f} times coarser"] * (coarser >= _COARSER)
        way = "larger" if side > large else "smaller"
        words += [f"{ratio:.1f} times {way} across"] * (ratio >= _OTHER_SIZE)
        is_unsized = self.reading.pixel_metres and not (image.zoom or raster.is_array)
        words += [_UNSIZED] * bool(is_unsized and {"blurrier", "noisier"} & {*words})
        return replace(image, unlike=", ".join(filter(None, [*words, image.unlike])))


def name_of(source: Source) -> str:
    """For messages."""
    return str(source) if isinstance(source, str | os.PathLike) else "The image"


def usual_mark(marks: list[str], volumes: np.ndarray | None) -> str:
    """Of a stack whose slices are unlike the training images in those ways.

    Each of the `volumes`, a row of indices, is judged as a whole. Without them, any slice counts.
    """
    groups = np.arange(len(marks))[:, None] if volumes is None else volumes
    ways, count = list[str](), 0
    for group in ([marks[index] for index in indices] for indices in groups):
        # Slices beyond the specimen are flat, and sparse labels leave them out of the training.
        filled = [mark for mark in group if TRAITS["contrast"].below not in mark] or group
        if 2 * len(unlike := [*filter(None, filled)]) >= len(filled):
            ways += unlike
            count += sum(map(bool, group))
    return f"{mode(ways)} in {count} of {groups.size} slices" if ways else ""


def announce(source: str, unlike: str) -> None:
    advice = (
        " It is resized to their area, which suits the same view at another resolution. For more "
        "or less ground at the same resolution, train with pixels.scale set."
    )
    if unlike:
        message = f"{source}: is unlike the training images ({unlike}), so check its labels."
        message += " If that size is not theirs, give --pixel-size." * (_UNSIZED in unlike)
        log.warning(message + advice * (" across" in unlike))


def _sample_of(stack: Stack) -> Raster:
    """Rows of a few slices, since any one of them may be empty."""
    places = {len(stack) * (2 * k + 1) // (2 * _SAMPLED_SLICES) for k in range(_SAMPLED_SLICES)}
    slices = [stack.read(place) for place in sorted(places)]
    step = -(-len(slices[0].values) // _SAMPLED_ROWS)
    values = np.concatenate([raster.values[::step] for raster in slices])
    return replace(slices[0], values=values, missing=None)
