"""Any common picture -> upright uint8 RGB."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.errors import InputError

_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM", "GIF")
# MAX_PIXELS is the limit that applies, and it is above Pillow's warning.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Pillow's image. Any failure to decode it inside the block becomes an `InputError`."""
    try:
        with Image.open(path, formats=_FORMATS) as image:
            check_size(path, image.height, image.width)
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{path}: has over {MAX_PIXELS:,} pixels. Shrink or tile it.") from None
    except Exception as error:  # Decoders raise many types for a damaged file.
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read as an image ({cause}). Replace it or remove it."
        ) from None


def check_size(source: object, height: int, width: int) -> None:
    if not 0 < height * width <= MAX_PIXELS:
        raise InputError(
            f"{source}: is {width}x{height}, and must have from 1 to {MAX_PIXELS:,} pixels. "
            "Shrink or tile it."
        )


def read_image(path: Path) -> np.ndarray:
    with opened(path) as image:
        return to_rgb(image, str(path))


def to_rgb(image: Image.Image | np.ndarray, source: str = "The image") -> np.ndarray:
    """(H, W, 3) uint8. Alpha is dropped; floats from 0 to 1 and 16-bit values are rescaled."""
    if isinstance(image, Image.Image):
        image = ImageOps.exif_transpose(image)
        if not image.mode.startswith(("I", "F")):
            image = image.convert("RGBA" if image.mode in ("P", "PA") else "RGB")
    array = np.asarray(image)
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or array.shape[2] > 4 or array.dtype.kind not in "buif":
        raise InputError(
            f"{source}: expected numbers of shape (H, W) or (H, W, channels), with channels last; "
            f"got {array.dtype} {array.shape}."
        )
    check_size(source, *array.shape[:2])
    array = array[..., :3] if array.shape[2] >= 3 else array[..., :1].repeat(3, axis=2)
    if array.dtype != np.uint8:
        low, high = array.min(), array.max()
        if not 0 <= low <= high <= 65535:
            raise InputError(f"{source}: has values from {low} to {high}. Scale them to 0-255.")
        if array.dtype.kind in "bf" and high <= 1:
            white = 1
        else:
            white = 65535 if high > 255 or array.dtype.str.endswith("u2") else 255
        array = np.rint(array * np.float32(255 / white)).astype(np.uint8)
    return np.ascontiguousarray(array)


def shrunk_shape(shape: tuple[int, ...], max_side: int) -> tuple[int, int]:
    factor = min(1, max_side / max(shape[:2]))
    return max(1, round(shape[0] * factor)), max(1, round(shape[1] * factor))


def shrink_image(image: np.ndarray, max_side: int) -> np.ndarray:
    """The image with its longer side at most `max_side`."""
    height, width = shrunk_shape(image.shape, max_side)
    return np.array(Image.fromarray(image).resize((width, height), Image.Resampling.BICUBIC))


def resize_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Nearest-neighbour resizing, which cannot invent a label."""
    if labels.shape == shape[:2]:
        return labels
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape[:2], labels.shape, strict=True)
    )
    return labels[rows].take(columns, axis=1)
