"""A mask file as its few distinct pixels and where they lie, whatever its number type."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.config.text import read_text
from jcseg_jax.data.masks.matlab import read_matlab
from jcseg_jax.data.pictures.decoding import PictureFile
from jcseg_jax.data.pictures.raster import Raster, check_size
from jcseg_jax.errors import InputError, abridged

_MATLAB_NAMES = ("S", "LabelMap", "labels", "mask")
_BLACK_AND_WHITE = np.array([[0, 0, 0], [255, 255, 255]])


@dataclass(frozen=True)
class StoredMask:
    shape: tuple[int, int]
    pixels: np.ndarray  # (distinct, channels)
    counts: np.ndarray  # (distinct,)
    runs: np.ndarray  # for each run of equal pixels in row order, its place in `pixels`
    lengths: np.ndarray
    has_alpha: bool
    palette: np.ndarray | None  # (entries, 3), with an entry for every index
    is_array: bool  # its channels need not be colours
    paged: bool
    lossy: str | None

    @property
    def colours(self) -> np.ndarray:
        """`pixels` without alpha."""
        return self.pixels[:, : self.pixels.shape[1] - self.has_alpha]

    def paint(self, meanings: np.ndarray) -> np.ndarray:
        """The image in which each distinct pixel has become its meaning."""
        return np.repeat(meanings[self.runs], self.lengths).reshape(self.shape)


def as_codes(pixels: np.ndarray) -> list[Code]:
    """(N,) or (N, 1) as values, and (N, 3) as colours."""
    if pixels.ndim == 1 or pixels.shape[1] == 1:
        return pixels.ravel().tolist()
    return [(red, green, blue) for red, green, blue in pixels.tolist()]


def read_stored(
    path: Path, shape: tuple[int, int] | None = None, rounding: bool = False
) -> StoredMask:
    """`shape` is the image's, and tells whether an array's channels come first."""
    read = {".npy": _read_npy, ".mat": _read_mat, ".txt": _read_txt}.get(path.suffix.lower())
    raster = (
        _as_raster(path, read(path), shape)
        if read
        else PictureFile(path).decode(pages_are_bands=True)
    )
    is_array = read is not None or path.suffix.lower() in (".tif", ".tiff")
    return stored_of(raster, path, is_array, rounding)


def stored_of(
    raster: Raster, path: Path | str, is_array: bool = False, rounding: bool = False
) -> StoredMask:
    values, palette = raster.values, raster.palette
    if values.dtype.kind not in "buif":
        raise InputError(f"{path}: holds {values.dtype}. Save integers of shape (H, W).")
    if values.dtype == bool and values.shape[2] == 1:
        palette = _BLACK_AND_WHITE
    flat = values.reshape(-1, values.shape[2])
    if flat.dtype.kind == "f":
        flat = np.where(np.isnan(flat), -1, flat)
    changes = np.zeros(len(flat), bool)
    changes[0] = True
    for channel in flat.T:
        changes[1:] |= channel[1:] != channel[:-1]
    starts = np.flatnonzero(changes)
    lengths = np.diff(starts, append=len(flat))
    pixels, runs = _distinct(_whole(path, flat[starts], rounding))
    if palette is not None:
        palette = np.pad(palette, ((0, max(0, int(pixels.max()) + 1 - len(palette))), (0, 0)))
    return StoredMask(
        (values.shape[0], values.shape[1]),
        pixels.astype(np.int64),
        np.bincount(runs, lengths).astype(np.int64),
        runs,
        lengths,
        raster.has_alpha
        or (values.shape[2] == 4 and values.dtype == np.uint8 and not raster.paged),
        palette,
        is_array,
        paged=raster.paged,
        lossy=raster.lossy,
    )


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` along the first axis with the inverse, and many times faster."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    places = np.empty(len(rows), np.intp)
    places[order] = np.cumsum(first) - 1
    return ordered[first], places


def _whole(path: Path | str, values: np.ndarray, rounding: bool) -> np.ndarray:
    if values.dtype.kind != "f":
        return values.astype(np.uint8) if values.dtype == bool else values
    whole = np.rint(np.maximum(values.astype(np.float64), -1))
    if whole.max() >= 2**63 or not (rounding or (values == np.rint(values)).all()):
        raise InputError(
            f"{path}: holds fractions or infinities. Save whole class values, or set "
            "data.snap_masks: true if its edges are smoothed."
        )
    return whole.astype(np.int64)


def _as_raster(path: Path, values: np.ndarray, shape: tuple[int, int] | None) -> Raster:
    while values.ndim > 3 and values.shape[0] == 1:
        values = values[0]
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"{path}: holds {values.dtype} {values.shape}. Save integers of shape (H, W)."
        )
    if values.ndim == 3 and values.shape[:2] != shape:
        first = values.shape[1:] == shape or values.shape[0] < values.shape[2]
        values = np.moveaxis(values, 0, 2) if first else values
    check_size(path, *values.shape[:2])
    return Raster(np.atleast_3d(values))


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
        names = [name for name in names if matrices[name].ndim == 2] or names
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
