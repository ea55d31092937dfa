"""Tells masks from pictures by their pixels, and counts the values or colours that they hold."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.masks import views
from jcseg_jax.data.masks.audit import varying_entries
from jcseg_jax.data.masks.reader import SAFE_GAP, as_colours
from jcseg_jax.data.masks.stored import StoredMask, as_codes, read_stored
from jcseg_jax.data.rasters.stacks import slices_of
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads

_MAX_TEXTURE = 0.05  # the share of a mask that may lie in textured areas
_MAX_SIDE = 1024  # of the grid of pixels that are looked at
_MAX_CODES = 5000  # kept of each mask, the commonest first
_IS_PICTURE = (
    "looks like a picture, and not like a mask with one value or colour for each class. Move it "
    "away, or if labels are painted on it, save their layer alone."
)


class Census(NamedTuple):
    files: Sequence[Path]
    pixels: Counter[Code]
    per_mask: dict[Path, set[Code]]
    smoothed: bool
    faults: list[str]  # one for each file that cannot be read, or is no mask
    odd: list[Path]  # a few coloured files among masks of values


class _Contents(NamedTuple):
    path: Path
    codes: list[Code]  # as they are shown, with greys as values
    counts: list[int]
    inner: list[int]  # pixels whose neighbours are the same
    indices: list[int]  # behind a palette's colours
    is_lossy: bool
    is_picture: bool
    holds_values: bool  # in one channel, without a palette


def take_census(files: Sequence[Path]) -> Census:
    read = list(track(map_in_threads(_contents, files), "read masks", len(files)))
    faults = [fault for fault in read if isinstance(fault, str)]
    masks = [mask for mask in read if isinstance(mask, _Contents)]
    # Of compressed masks, the most detailed can pass for pictures.
    if 2 * sum(mask.is_lossy and not mask.is_picture for mask in masks) <= len(masks):
        faults += [f"{mask.path}: {_IS_PICTURE}" for mask in masks if mask.is_picture]
        masks = [mask for mask in masks if not mask.is_picture]
    coloured = [mask for mask in masks if tuple in map(type, mask.codes)]
    shown = (pair for m in masks for pair in zip(m.indices, map(_as_rgb, m.codes), strict=False))
    # Palettes that agree are only for show.
    by_index = coloured and all(mask.indices for mask in coloured) and not varying_entries(shown)
    pixels, inner, per_mask = Counter[Code](), Counter[Code](), {}
    for mask in masks:
        codes = [*map(_as_rgb, mask.codes)] if coloured else mask.codes
        codes = [*(mask.indices or mask.codes)] if by_index else codes
        for code, count, within in zip(codes, mask.counts, mask.inner, strict=True):
            pixels[code] += count
            inner[code] += within
        per_mask[mask.path] = set(codes)
    mostly_values = 4 * sum(mask.holds_values for mask in masks) >= 3 * len(masks)
    odd = [mask.path for mask in coloured if mostly_values and not by_index]
    wide = not by_index and len(pixels) > 1 and as_colours(list(pixels)).max() > 127
    thin = sum(inner[code] < pixels[code] / 20 for code in pixels)
    smoothed = wide and (any(mask.is_lossy for mask in masks) or thin > max(4, len(pixels) / 2))
    pixels = _solid(pixels, inner) if smoothed else pixels
    return Census(files, pixels, per_mask, smoothed, faults, odd)


def _as_rgb(code: Code) -> Code:
    return code if isinstance(code, tuple) else (code, code, code)


def _solid(pixels: Counter[Code], inner: Counter[Code]) -> Counter[Code]:
    """Of smoothed masks, the codes that were painted."""
    codes, values = list(pixels), as_colours(list(pixels))
    counts, within = np.array([(pixels[code], inner[code]) for code in codes]).T
    solid = _peaks(values, within * (within > counts / 5), SAFE_GAP, 256) or [counts.argmax()]
    if len(solid) == 1:
        # Thin lines have no inside, and are purest where they differ most from the ground.
        solid.append(np.abs(values - values[solid[0]]).sum(axis=1).argmax())
    return Counter({codes[place]: pixels[codes[place]] for place in solid})


def _peaks(values: np.ndarray, areas: np.ndarray, gap: int, most: int) -> list[np.intp]:
    """The places of the values that fill the largest areas, without their near copies."""
    left, peaks = np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)], list[np.intp]()
    while len(left) and len(peaks) < most:
        peaks.append(left[0])
        left = left[np.abs(values[left] - values[left[0]]).max(axis=1) >= gap]
    return peaks


def _contents(path: Path) -> _Contents | str | None:
    """An error's text for an unreadable file, and None where only a reader can tell."""
    try:
        mask = read_stored(path)
    except InputError as error:
        return str(error)
    if (shown := _shown(mask)) is None:
        return None
    values, places = np.unique(shown, axis=0, return_inverse=True)
    counts = inner = np.bincount(places, mask.counts).astype(int)
    is_picture = False
    if len(values) > 4:
        image = mask.paint(places.astype(np.int32))
        is_picture = not looks_like_labels(values, image, bool(mask.lossy))
        centre = image[1:-1, 1:-1]
        sides = (image[:-2, 1:-1], image[2:, 1:-1], image[1:-1, :-2], image[1:-1, 2:])
        is_inner = np.all([centre == side for side in sides], axis=0)
        inner = np.bincount(centre[is_inner], minlength=len(counts))
    if mask.palette is None:
        kept = [at for at in np.argsort(-counts, stable=True)[:_MAX_CODES] if values[at, 0] >= 0]
        counts, indices = counts[kept], []
    else:
        kept = places.tolist()  # Two indices may have one colour, and stay apart.
        counts, indices = mask.counts, mask.pixels[:, 0].tolist()
    codes = [c[0] if isinstance(c, tuple) and len({*c}) == 1 else c for c in as_codes(values[kept])]
    traits = bool(mask.lossy), is_picture, mask.pixels.shape[1] == 1 and not indices
    return _Contents(path, codes, counts.tolist(), inner[kept].tolist(), indices, *traits)


def _shown(mask: StoredMask) -> np.ndarray | None:
    """(distinct, 1 or 3), from wherever the labels seem to be."""
    if mask.palette is not None:
        return mask.shown
    hot, depth = views.one_hot(mask), mask.colours.shape[1]
    if hot is not None and (mask.pixels.max() == 1 or depth != 3 or mask.paged):
        return hot[:, None]
    if views.only_alpha_varies(mask) or views.is_cut_out(mask):
        return mask.pixels[:, -1:]
    if mask.paged or depth not in (1, 3) or (mask.has_alpha and len(mask.pixels) == 1):
        return None
    return mask.colours >> 8 if depth == 3 and views.is_widened(mask.colours) else mask.colours


def hold_labels(files: Sequence[Path]) -> bool:
    """Whether most of a few of the files look like labels."""
    votes, sampled = list[bool](), spaced(files, 5)
    for path in sampled:
        if 2 * max(votes.count(True), votes.count(False)) > len(sampled):
            break
        with suppress(InputError):
            slices = slices_of(path)
            mask = read_stored(slices[len(slices) // 2], thinned=_in_pairs)
            image = mask.paint(np.arange(len(mask.pixels), dtype=np.int32))
            votes.append(looks_like_labels(mask.pixels, image, bool(mask.lossy)))
    return 2 * sum(votes) > len(votes)


def _in_pairs(values: np.ndarray) -> np.ndarray:
    """Only the rows and columns that `looks_like_labels` compares."""
    step = -(-max(values.shape[:2]) // _MAX_SIDE)
    return values[np.ix_(*(np.arange(side) % step < 2 for side in values.shape[:2]))]


def looks_like_labels(values: np.ndarray, image: np.ndarray, is_lossy: bool = False) -> bool:
    """Labels are flat but for their edges, or but for the noise of a compression.

    `values` are the distinct pixels, (distinct, channels), and the `image` (H, W) indexes them.
    """
    if len(values) <= 8 or min(image.shape) < 2:  # No picture has so few.
        return True
    step = -(-max(image.shape) // _MAX_SIDE)
    grid = image[:-1:step, :-1:step]
    flat = (grid == image[1::step, :-1:step]) & (grid == image[:-1:step, 1::step])
    if _is_black_and_white(values[grid].mean(axis=-1)) if is_lossy else _is_smooth(~flat):
        return True
    if np.ptp(values, axis=0).max() < 100 or flat.mean() < 0.25:
        return False
    counts, inner = (np.bincount(at, minlength=len(values)) for at in (grid.ravel(), grid[flat]))
    peaks = values[_peaks(values, inner * (inner > counts / 4), 3 * SAFE_GAP, 32)]
    near = [np.abs(values - peak).max(axis=1) <= SAFE_GAP for peak in peaks]
    return bool(near) and _is_smooth(~np.any(near, axis=0)[grid])


def _is_black_and_white(greys: np.ndarray) -> bool:
    """In a small JPEG, ringing leaves nothing flat."""
    dark, middle, bright = np.histogram(greys, (0, 64, 192, 256))[0]
    return bool(4 * middle < min(dark, bright) and not 32 < np.median(greys) < 224)


def _is_smooth(busy: np.ndarray) -> bool:
    """In a textured area nearly all pixels are busy, as they are not along an edge."""
    from scipy import ndimage  # Slow to import.

    return bool((ndimage.uniform_filter(busy.astype(np.float32), 9) > 0.75).mean() < _MAX_TEXTURE)
