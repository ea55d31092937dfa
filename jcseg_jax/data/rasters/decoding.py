"""Chooses, by a file's first bytes, the decoder that loses none of its bits or pages."""

import io
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from PIL.TiffImagePlugin import PHOTOMETRIC_INTERPRETATION, TiffImageFile

from jcseg_jax.data.files import is_volume
from jcseg_jax.data.rasters.ground import Ground
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.local import HEAD_BYTES, ONLY_BY_GDAL, TIFF, driver_of, side_file
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster, check_size, decoding, grey_ramp, upright
from jcseg_jax.data.rasters.slides import scene_at
from jcseg_jax.data.rasters.stacks import slices_of, stack_in
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import has

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM", "GIF")
_HEIC = re.compile(rb".{4}ftyp(?:he[iv][cxms]|m[is]f1)", re.DOTALL)
_DEEP_PNG = re.compile(rb"\x89PNG.{20}\x10", re.DOTALL)
_GAP = rb"(?:\s|#[^\n]*\n)+"
_COLOUR_PPM = re.compile(rb"P6%s\d+%s\d+%s(\d+)\s" % (_GAP, _GAP, _GAP))
_GREY_PGM = re.compile(rb"P[25]%s\d+%s\d+%s(\d+)\s" % (_GAP, _GAP, _GAP))
_SHALLOW_PNG = re.compile(rb"\x89PNG.{20}([\x02\x04])\0", re.DOTALL)
_NO_DATA = re.compile(rb"<NoDataValue[^>]*>([^<]+)")


@dataclass(frozen=True)
class PictureFile:
    path: Path
    embedded: Callable[[], bytes] | None = None  # if `path` is an annotation that holds it
    stated: PixelSize | None = None  # by the user, which tells whether a slide has glass

    def decode(self, pages_are_bands: bool = False, as_labels: bool = False) -> Raster:
        """As a viewer shows it or, `as_labels`, the stored numbers."""
        if (part := Part.of(self.path)).slice is not None:
            if not (stack := stack_in(part.file)) or not 0 <= part.slice < len(stack):
                raise InputError(f"{part.file}: has no slice {part.slice + 1}. Put it back.")
            return stack.read(part.slice, as_labels)
        if is_volume(self.path) and (stack := stack_in(self.path)):
            if len(stack) > 1:
                raise InputError(
                    f"{self.path}: is a stack of {len(stack)} slices, where one image is expected. "
                    "Pair it with a stack of as many."
                )
            return stack.read(0, as_labels)
        is_slide = not (as_labels or self.embedded) and header_of(self.path).is_slide
        if part.file != self.path or (is_slide and has("rasterio")):
            return scene_at(self.path, self.stated).read(part.window)
        raster = self._whole(pages_are_bands, as_labels)
        return raster if self.embedded else self._with_side_files(raster, as_labels)

    def _with_side_files(self, raster: Raster, as_labels: bool) -> Raster:
        """GDAL keeps beside a file what its format cannot hold, such as a mask of valid pixels."""
        notes = side_file(self.path, ".aux.xml")
        header = None if as_labels else header_of(self.path)
        if header and header.driver and (header.is_map or notes) and has("rasterio"):
            said = Scene(self.path).description
            said = said._replace(pixel_size=said.pixel_size or raster.pixel_size)
            raster = raster if raster.paged else raster.described(said)
            raster = replace(raster, is_map=raster.is_map or header.is_map)
        if notes:
            with decoding(notes, "GDAL's notes"):
                marks = {*_NO_DATA.findall(notes.read_bytes())}
                if len(marks) > 1 and not as_labels:  # Each band has its own.
                    return Scene(self.path).read()
                raster = replace(raster, no_data=float(min(marks))) if marks else raster
        if mask := side_file(self.path, ".msk"):
            missing = PictureFile(mask)._whole(True, True).values.max(axis=2) == 0
            if missing.shape != raster.values.shape[:2]:
                raise InputError(f"{mask}: is not of its image's size. Replace it or remove it.")
            return replace(raster, missing=missing)
        return raster

    def _whole(self, pages_are_bands: bool, as_labels: bool) -> Raster:
        with self._opened() as (stream, head):
            if not self.embedded and driver_of(head) in ONLY_BY_GDAL:
                return Scene(self.path).read()
            by_pillow = partial(self._by_pillow, stream, head, as_labels)
            if not TIFF.match(head):
                return by_pillow()
            from jcseg_jax.data.rasters.tiff import read_tiff  # Slow to import.

            return read_tiff(stream, str(self.path), pages_are_bands, as_labels, by_pillow)

    def has_unnamed_planes(self) -> bool:
        """Whether it may be a stack as well as an image with channels."""
        with suppress(InputError):  # Reading it will tell.
            return bool((stack := stack_in(self.path)) and stack.unnamed_planes)
        return False

    def may_be_deep(self) -> bool:
        """False where the header alone shows an ordinary 8-bit picture."""
        if is_part(self.path) or is_volume(self.path):
            return True
        with self._opened() as (_, head):
            is_deep = driver_of(head) in ("GTiff", *ONLY_BY_GDAL) or _DEEP_PNG.match(head)
            return bool(is_deep or head.startswith(b"P"))

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], bytes]]:
        """The stream and its first bytes. Any failure inside the block becomes an `InputError`."""
        with (
            decoding(self.path),
            io.BytesIO(self.embedded()) if self.embedded else self.path.open("rb") as stream,
        ):
            head = stream.read(HEAD_BYTES)
            stream.seek(0)
            yield stream, head

    def _by_pillow(self, stream: IO[bytes], head: bytes, as_labels: bool) -> Raster:
        stream.seek(0)
        with self._pillow(stream, head) as image:
            # Further frames in other formats are previews and depth maps.
            if image.format in ("PNG", "GIF", "WEBP") and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{self.path}: has several frames. Save each as its own file.")
            # Pillow keeps only eight bits of each colour.
            if _DEEP_PNG.match(head) and not image.mode.startswith("I"):
                return _deep_png(stream, image)
            if (header := _COLOUR_PPM.match(head)) and int(header[1]) > 255:
                stream.seek(header.end())
                values = np.frombuffer(stream.read(6 * image.height * image.width), ">u2")
                return Raster(values.reshape(image.height, image.width, 3))
            raster = replace(from_pillow(image), lossy=_lossy(image))
            return _as_stored(raster, image, head) if as_labels else raster

    def _pillow(self, stream: IO[bytes], head: bytes) -> Image.Image:
        if not _HEIC.match(head):
            return open_picture(stream, self.path)
        try:
            import pillow_heif
        except ImportError:
            raise InputError(
                f"{self.path}: is a HEIC photo. Run `pip install pillow-heif`, or save it as JPEG."
            ) from None
        image: Image.Image = pillow_heif.HeifImageFile(stream)
        check_size(self.path, image.height, image.width)
        return image


def pixel_size_of(path: Path) -> PixelSize:
    header = header_of(Part.of(path).file)
    if header.is_scene and has("rasterio"):
        scene = scene_at(path)
        ground = Ground(*scene.grid, scene.gcps, scene.rpcs)
        return (scene.pixel_size or PixelSize())._replace(ground=ground)
    is_sized = header.driver == "GTiff" or is_volume(Part.of(path).file)
    return (is_sized and PictureFile(slices_of(path)[0]).decode(True).pixel_size) or PixelSize()


def open_picture(
    stream: IO[bytes], source: object, formats: Sequence[str] = _FORMATS
) -> Image.Image:
    """As `Image.open`, with MAX_PIXELS in place of Pillow's limit and its warning.

    Both that limit and the warning filters belong to the whole process, so neither is changed.
    """
    head = stream.read(16)
    Image.preinit()
    for name in formats:
        if name not in Image.OPEN:
            Image.init()
        factory, accepts = Image.OPEN[name]
        if accepts and accepts(head) is True:
            stream.seek(0)
            with suppress(SyntaxError, IndexError, TypeError, struct.error):
                image = factory(stream, "")
                break
    else:
        raise UnidentifiedImageError("its type is unknown")
    check_size(source, image.height, image.width)
    if isinstance(image, TiffImageFile):  # It would check its size again, to allocate this.
        size = image.tag_v2[ExifTags.Base.ImageWidth], image.tag_v2[ExifTags.Base.ImageLength]
        image.im = Image.new(image.mode, size).im
    return image


def from_pillow(image: Image.Image) -> Raster:
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode in ("P", "PA"):
        palette = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)
        return Raster(np.asarray(image.getchannel(0))[..., None], palette=palette)
    if image.mode not in ("1", "L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    return Raster(np.atleast_3d(np.asarray(image)), has_alpha=image.mode in ("LA", "RGBA"))


def _as_stored(raster: Raster, image: Image.Image, head: bytes) -> Raster:
    """Undoes Pillow's inverting and stretching. What a viewer shows becomes the palette."""
    values = raster.values
    if isinstance(image, TiffImageFile) and image.mode == "1":
        is_inverted = image.tag_v2.get(PHOTOMETRIC_INTERPRETATION, 0) == 0
        return replace(raster, values=~values) if is_inverted else raster
    if header := _SHALLOW_PNG.match(head):
        top = (1 << header[1][0]) - 1
    elif (header := _GREY_PGM.match(head)) and int(header[1]) not in (255, 65535):
        top = int(header[1])
    else:
        return raster
    stored = np.rint(values * (top / (255 if top < 255 else 65535))).astype(values.dtype)
    return replace(raster, values=stored, palette=grey_ramp(top) if top < 255 else None)


def _deep_png(stream: IO[bytes], image: Image.Image) -> Raster:
    import imagecodecs  # Slow to import.

    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    stream.seek(0)
    values = imagecodecs.png_decode(stream.read())
    return Raster(upright(values, orientation), has_alpha=values.shape[2] in (2, 4))


def _lossy(image: Image.Image) -> str | None:
    if image.format in ("JPEG", "MPO") or "jpeg" in str(image.info.get("compression")):
        return "JPEG"
    return "HEIC" if image.format == "HEIF" else None
