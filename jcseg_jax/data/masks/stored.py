"""A mask file as its few distinct pixels and where they lie, whatever its number type."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.config.text import read_text
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.documents import parsing
from jcseg_jax.data.masks.matlab import read_labels
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.raster import Raster, check_size, grey_ramp
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import Report, silent

ARRAY_TYPES = (".mat", ".npy", ".txt")
_MOST_NUMBERS = 1 << 20  # Objects' numbers index tables.


@dataclass(frozen=True)
class StoredMask:
    source: Path | str
    shape: tuple[int, int]
    pixels: np.ndarray  # (distinct, channels)
    counts: np.ndarray  # (distinct,)
    runs: np.ndarray  # for each run of equal pixels, its row in `pixels`, or -1 if it has no data
    lengths: np.ndarray
    has_alpha: bool
    palette: np.ndarray | None  # (entries, 3), with an entry for every index
    paged: bool
    lossy: str | None
    no_data: float | None  # the value that the file declares

    @property
    def colours(self) -> np.ndarray:
        """`pixels` without alpha."""
        return self.pixels[:, : self.pixels.shape[1] - self.has_alpha]

    @property
    def shown(self) -> np.ndarray:
        """As `colours`, with a palette's colours in place of its indices."""
        return self.colours if self.palette is None else self.palette[self.pixels[:, 0]]

    def paint(self, meanings: np.ndarray) -> np.ndarray:
        """The image in which each distinct pixel has become its meaning."""
        return np.repeat(meanings[self.runs], self.lengths).reshape(self.shape)

    def labels(self, meanings: np.ndarray) -> np.ndarray:
        """As `paint`, with void where there is no data."""
        return self.paint(np.append(meanings, np.int8(VOID)))

    def numbered(self) -> np.ndarray:
        """With a number above 0 for each distinct pixel. A grey one's is the same in all slices."""
        values = self.pixels[:, 0].astype(np.int64)
        if self.pixels.shape[1] == 1 and 0 <= values.min() <= values.max() < _MOST_NUMBERS:
            return self.paint(values.astype(np.int32) + 1)
        return self.paint(np.arange(1, len(self.pixels) + 1, dtype=np.int32))


def as_codes(pixels: np.ndarray) -> list[Code]:
    """(N,) or (N, 1) as values, and more channels as colours."""
    if pixels.ndim == 1 or pixels.shape[1] == 1:
        return pixels.ravel().tolist()
    return list(map(tuple, pixels.tolist()))


def is_grey(colours: np.ndarray) -> bool:
    return bool((colours == colours[:, :1]).all())


def read_stored(
    path: Path,
    shape: tuple[int, int] | None = None,
    rounding: bool = False,
    is_label: Callable[[list[Code]], bool] = lambda codes: codes[0] == 0,
    remark: Report = silent,
    thinned: Callable[[np.ndarray], np.ndarray] = lambda values: values,
) -> StoredMask:
    """`shape` is the image's, and tells whether an array's channels come first.

    `is_label` says whether the file's no-data value is a label all the same, given that value and
    its colour in a palette. `remark` is told the choices that are made.
    """
    if path.suffix.lower() in ARRAY_TYPES:
        raster = _read_array(path, shape, remark)
    else:
        raster = PictureFile(path).decode(pages_are_bands=True, as_labels=True)
    values, no_data = thinned(raster.values), raster.no_data
    marked = np.zeros(values.shape[:2], bool)
    with np.errstate(over="ignore"):
        marked |= no_data is not None and (values == no_data).all(axis=2)
    if no_data is not None and no_data.is_integer() and marked.any():
        colour = [] if raster.palette is None else as_codes(raster.palette[int(no_data) :][:1])
        if is_label([int(no_data), *colour]):
            marked[:] = False
            remark(
                f"The no-data value of these masks, {no_data:.10g}, is also a class's value, and "
                "is read as that class unless data.void has it"
            )
    missing = marked if raster.missing is None else marked | thinned(raster.missing)
    if missing.any():
        remark("What these masks mark as no-data is void")
    return stored_of(replace(raster, values=values, missing=missing), path, rounding)


def readable(
    paths: Iterable[Path], read: Callable[[Path], StoredMask] = read_stored
) -> Iterator[StoredMask]:
    """The masks that can be read. The survey reports the others."""
    for path in paths:
        with suppress(InputError):
            yield read(path)


def stored_of(raster: Raster, source: Path | str, rounding: bool = False) -> StoredMask:
    height, width, channels = raster.values.shape
    flat, palette = raster.values.reshape(-1, channels), raster.palette
    if flat.dtype.kind not in "buif":
        raise InputError(f"{source}: holds {flat.dtype}. Save integers of shape (H, W).")
    # ImageJ shows masks inverted, which changes no label.
    if palette is None or np.array_equal(palette, grey_ramp(255)[::-1]):
        palette = grey_ramp(1) if flat.dtype == bool and channels == 1 else None
    if flat.dtype.kind == "f":
        flat = np.where(np.isnan(flat), -1, flat)
    missing = np.zeros(len(flat), bool) if raster.missing is None else raster.missing.ravel()
    starts = np.flatnonzero(_changes(missing, *flat.T))
    lengths, has_data = np.diff(starts, append=len(flat)), ~missing[starts]
    runs, pixels = np.full(len(starts), -1), np.zeros((1, channels), np.int64)
    if has_data.any():
        pixels, runs[has_data] = _distinct(_whole(source, flat[starts[has_data]], rounding))
    counts = np.bincount(runs + 1, lengths, minlength=2)[1:].astype(np.int64)
    if palette is not None:
        palette = np.pad(palette, ((0, max(0, pixels.max() + 1 - len(palette))), (0, 0)))
    has_alpha = raster.has_alpha or (channels == 4 and flat.dtype == np.uint8 and not raster.paged)
    return StoredMask(
        source,
        (height, width),
        pixels,
        counts,
        runs,
        lengths,
        has_alpha,
        palette,
        raster.paged,
        raster.lossy,
        raster.no_data,
    )


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Marks the first row, and each that differs from the one before."""
    return np.append(True, reduce(np.logical_or, (column[1:] != column[:-1] for column in columns)))


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` along the first axis with the inverse, and many times faster."""
    order = np.lexsort(rows.T[::-1])
    is_first, places = _changes(*rows[order].T), np.empty(len(rows), np.intp)
    places[order] = np.cumsum(is_first) - 1
    return rows[order[is_first]].astype(np.int64), places


def _whole(source: Path | str, values: np.ndarray, rounding: bool) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    whole = np.rint(np.maximum(values.astype(np.float64), -1))
    if whole.max() >= 2**63 or not (rounding or (values == np.rint(values)).all()):
        raise InputError(
            f"{source}: holds fractions or infinities. Save whole class values, or set "
            "data.snap_masks: true if its edges are smoothed."
        )
    return whole


def _read_array(path: Path, shape: tuple[int, int] | None, remark: Report) -> Raster:
    if path.suffix.lower() == ".mat":
        values = read_labels(path, shape, remark)
    elif path.suffix.lower() == ".npy":
        try:
            values = np.lib.format.open_memmap(path, mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path}: is no plain NumPy array ({error}). Save it again.") from None
    else:
        text = read_text(path).replace("\N{MINUS SIGN}", "-").strip()
        with parsing(path, "as rows of integers separated by spaces"):
            values = np.loadtxt(text.split("\n"), ndmin=2) if text else np.zeros(0)
    while values.ndim > 3 and values.shape[0] == 1:
        values = values[0]
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"{path}: holds {values.dtype} {values.shape}. Save integers of shape (H, W)."
        )
    if values.ndim == 3 and values.shape[:2] != shape:
        channels_first = values.shape[1:] == shape or values.shape[0] < values.shape[2]
        values = np.moveaxis(values, 0, 2) if channels_first else values
    check_size(path, *values.shape[:2])
    return Raster(np.atleast_3d(values))
