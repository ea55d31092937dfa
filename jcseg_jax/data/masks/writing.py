"""Labels as mask files like those that a model was trained on."""

import numpy as np
import scipy
from PIL import Image

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import Code
from jcseg_jax.data.files import without_type
from jcseg_jax.data.pairing.affixes import Affixes
from jcseg_jax.errors import InputError

_MAX_VALUE = 65535
_PICTURE_TYPES = (".png", ".bmp", ".tif", ".tiff", ".gif")
_OME = ".ome"


class MaskStyle(Settings):
    """How a data set's masks hold their classes, and how they are named."""

    codes: tuple[Code, ...]  # for each class: all values, or all colours
    void: tuple[Code, ...] = ()
    palette: tuple[tuple[int, int, int], ...] | None = None  # the values are its indices
    instances: bool = False  # each connected part of the second class has its own value
    prefix: str = ""
    suffix: str = ""
    # What an image's name has, and its mask's has not.
    image_prefix: str = ""
    image_suffix: str = ""


def fits_png(code: Code) -> bool:
    return max(code) <= 255 if isinstance(code, tuple) else 0 <= code <= _MAX_VALUE


def mask_picture(
    labels: np.ndarray, style: MaskStyle, numbers: np.ndarray | None = None
) -> Image.Image:
    """(H, W) class indices, with -1 for void, as a picture to save as PNG.

    `numbers` are the objects', where those are not the connected parts.
    """
    codes = [*style.codes, *style.void[:1]] if labels.min() < 0 else list(style.codes)
    if labels.min() < 0 and not style.void:
        raise InputError("The labels have void pixels, and data.void has no value for them.")
    if len(set(map(type, codes))) > 1 or not all(map(fits_png, codes)):
        raise InputError(
            f"A PNG holds colours, or values from 0 to {_MAX_VALUE}, and not those of the "
            "training masks. Choose another --format."
        )
    table = np.array(codes)
    if style.instances:
        values = np.where(labels == 1, _numbered(labels == 1, numbers, style), table[labels])
        return Image.fromarray(values.astype(np.uint16))
    picture = Image.fromarray(table.astype(np.uint8 if table.max() < 256 else np.uint16)[labels])
    if style.palette:
        picture.putpalette(np.array(style.palette, np.uint8).tobytes())
    return picture


def mask_name(stem: str, style: MaskStyle, kind: str | None = None) -> str:
    """The file name that pairs with an image of that stem.

    Its type is the `kind` that a stack needs, or else the label suffix's, or else PNG.
    """
    core = Affixes(style.image_prefix, style.image_suffix).strip(stem) or stem
    suffix = without_type(f"x{style.suffix}")[1:]
    stated = style.suffix.removeprefix(suffix)
    kind = kind or (stated if stated.lower() in _PICTURE_TYPES else ".png")
    if suffix.endswith(_OME) or kind.startswith(_OME):  # It is part of the type, and comes once.
        core = core.removesuffix(_OME) if suffix in ("", _OME) else core
        suffix, kind = suffix.removesuffix(_OME), _OME + kind.removeprefix(_OME)
    return f"{style.prefix}{core}{suffix}{kind}"


def _numbered(objects: np.ndarray, numbers: np.ndarray | None, style: MaskStyle) -> np.ndarray:
    free = np.setdiff1d(np.arange(1, _MAX_VALUE + 1), np.array(style.void, int))
    parts = scipy.ndimage.label(objects, np.ones((3, 3)))[0] if numbers is None else numbers
    return free.take(parts - 1, mode="wrap")
