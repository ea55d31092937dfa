"""Mask files of every common kind -> class indices."""

import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.config.text import read_text
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.matlab import read_matlab
from jcseg_jax.data.pictures.decoding import PictureFile
from jcseg_jax.data.pictures.raster import check_size
from jcseg_jax.errors import InputError, abridged

_MATLAB_NAMES = ("S", "LabelMap", "labels", "mask")


@dataclass(frozen=True)
class MaskReader:
    """Reads masks whose values or colours mean what `meanings` says: a class index, or VOID."""

    meanings: dict[Code, int]
    # Classes were only listed, so a mask of 0 and 255 can stand for the first two.
    may_be_binary: bool = False

    def read(self, path: Path, shape: tuple[int, int]) -> np.ndarray:
        values, palette = _read_values(path)
        if values.shape[:2] != shape:
            turned = " If the image has an EXIF rotation, the mask must match it upright."
            raise InputError(
                f"{path}: is {values.shape[1]}x{values.shape[0]} but its image is "
                f"{shape[1]}x{shape[0]}. Export both at one size."
                + (turned if values.shape[:2] == shape[::-1] else "")
            )
        coloured = values.ndim == 3
        if coloured:
            values = values[..., 0].astype(np.int32) << 16 | (
                values[..., 1].astype(np.int32) << 8 | values[..., 2]
            )
        found, counts, places = _distinct(values)
        codes: list[Code] = [
            (value >> 16, value >> 8 & 255, value & 255) if coloured else value
            for value in found.tolist()
        ]
        # Beside a 1, a 255 is more likely void that was not declared.
        binary = self.may_be_binary and not {1, (1, 1, 1)} & set(codes)
        meanings = [self._meaning(code, palette, binary) for code in codes]
        unknown = [
            f"{list(code) if isinstance(code, tuple) else code} ({count:,} pixels)"
            for code, count, meaning in zip(codes, counts, meanings, strict=True)
            if meaning is None
        ]
        if unknown:
            raise InputError(
                f"{path}: has {'colours' if coloured else 'values'} that belong to no class: "
                f"{abridged(unknown, 8)}. Add them to data.classes or data.void"
                + (", and export masks without smoothing." if len(unknown) > 8 else ".")
            )
        return np.array(meanings, np.int16)[places]

    @cached_property
    def _by_colour(self) -> bool:
        return any(isinstance(code, tuple) for code, of in self.meanings.items() if of != VOID)

    def _meaning(self, code: Code, palette: np.ndarray | None, binary: bool) -> int | None:
        if isinstance(code, tuple):
            if code in self.meanings or len(set(code)) > 1:
                return self.meanings.get(code)
            code = code[0]
        colour = (code, code, code)
        if palette is not None and code < len(palette):
            colour = tuple(palette[code].tolist())
            if self._by_colour and colour in self.meanings:
                return self.meanings[colour]
        if code in self.meanings:
            return self.meanings[code]
        if code < 0:
            return VOID
        if len(set(colour)) == 1 and palette is not None and len(palette) == 2:
            # A two-colour file has no other way to store a grey value such as 255.
            return self.meanings.get(colour[0], self.meanings.get(colour))
        return self.meanings.get(colour, 1 if code == 255 and binary else None)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct values, their counts and each pixel's place among them; no sort, where possible."""
    if values.min() < 0 or values.max() >= 1 << 24:
        found, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        return found, counts, places.reshape(values.shape)
    if values.max() >= 1 << 16:
        found, counts = np.unique(values, return_counts=True)
        return found, counts, np.searchsorted(found, values)
    counts = np.bincount(values.ravel())
    return np.flatnonzero(counts), counts[counts > 0], (np.cumsum(counts > 0) - 1)[values]


def _read_values(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """(H, W) integers or (H, W, 3) colours, and the palette if the file has one."""
    readers = {".npy": _read_npy, ".mat": _read_mat, ".txt": _read_txt}
    if path.suffix.lower() not in readers:
        return _read_picture(path)
    values = readers[path.suffix.lower()](path)
    if values.ndim == 3 and 1 in (values.shape[0], values.shape[2]):
        values = values[..., 0] if values.shape[2] == 1 else values[0]
    colours = values.ndim == 3 and values.shape[2] in (3, 4) and values.dtype == np.uint8
    if (values.ndim != 2 and not colours) or values.dtype.kind not in "buif":
        raise InputError(
            f"{path}: holds {values.dtype} {values.shape}. Save integers of shape (H, W)."
        )
    check_size(path, *values.shape[:2])
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        raise InputError(f"{path}: holds fractions or NaN. Save whole class values.")
    return (values if colours else values.astype(np.int64)), None


def _read_picture(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    raster = PictureFile(path).decode()
    if raster.lossy:
        raise InputError(
            f"{path}: is a {raster.lossy}, whose compression changes label values. "
            "Export the masks again as PNG; converting these files does not repair them."
        )
    values = raster.values[..., :3] if raster.bands >= 3 else raster.values[..., 0]
    if values.dtype == bool:
        return values.astype(np.int32), np.array([[0, 0, 0], [255, 255, 255]])
    if values.dtype.kind == "f" and not (values == values.round()).all():
        raise InputError(f"{path}: holds fractions or NaN. Save whole class values.")
    return (values if values.ndim == 3 else values.astype(np.int64)), raster.palette


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: is no plain NumPy array ({error}). Save it again.") from None


def _read_mat(path: Path) -> np.ndarray:
    matrices, _ = read_matlab(path)
    names = [name for name in _MATLAB_NAMES if name in matrices][:1] or list(matrices)
    if len(names) > 1:
        names = [name for name in names if matrices[name].size > 1]
    if len(names) != 1:
        raise InputError(
            f"{path}: has the matrices [{abridged(matrices)}]. Name the labels' matrix 'S'."
        )
    return matrices[names[0]]


def _read_txt(path: Path) -> np.ndarray:
    text = read_text(path).replace("\N{MINUS SIGN}", "-")
    try:
        if not text.strip():
            raise ValueError("it is empty")
        return np.loadtxt(io.StringIO(text), ndmin=2)
    except ValueError as error:
        raise InputError(
            f"{path}: is not rows of integers separated by spaces ({error}). Export it again."
        ) from None
