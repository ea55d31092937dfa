"""Counts the values or colours that masks hold."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.discovery.looks import looks_like_labels
from jcseg_jax.data.masks import views
from jcseg_jax.data.masks.audit import varying_entries
from jcseg_jax.data.masks.reader import SAFE_GAP, as_colours
from jcseg_jax.data.masks.stored import StoredMask, as_codes, read_stored
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads

_MAX_CODES = 5000  # kept of each mask, the commonest first
_MAX_SOLID = 256
_NO_MASK = (
    "looks like a picture, and not like a mask with one value or colour for each class. Move it "
    "away, or if labels are painted on it, save their layer alone."
)


class _Contents(NamedTuple):
    path: Path
    codes: list[Code]  # as they are shown
    counts: list[int]
    inner: list[int]  # pixels whose neighbours are the same
    indices: list[int] | None  # behind a palette's colours
    lossy: bool
    is_picture: bool
    channels: int

    @property
    def is_coloured(self) -> bool:
        return any(isinstance(code, tuple) for code in self.codes)


class Census(NamedTuple):
    files: Sequence[Path]
    pixels: Counter[Code]
    per_mask: list[set[Code]]
    smoothed: bool
    witnesses: dict[Code, Path]  # a mask that has the code
    faults: list[str]  # one for each file that cannot be read, or is no mask
    odd: list[Path]  # a few coloured files among masks of values


def take_census(files: Sequence[Path]) -> Census:
    read = list(track(map_in_threads(_contents, files), "read masks", len(files)))
    faults = [own for own in read if isinstance(own, str)]
    masks = [own for own in read if isinstance(own, _Contents)]
    # Of compressed masks, the most detailed can pass for pictures.
    pictures = [mask for mask in masks if mask.is_picture]
    if 2 * sum(mask.lossy and not mask.is_picture for mask in masks) <= len(masks):
        faults += [f"{mask.path}: {_NO_MASK}" for mask in pictures]
        masks = [mask for mask in masks if not mask.is_picture]
    coloured = [mask for mask in masks if mask.is_coloured]
    pairs = [
        (index, _as_rgb(code))
        for mask in masks
        for index, code in zip(mask.indices or (), mask.codes, strict=False)
    ]
    # Palettes that agree are only for show.
    by_index = coloured and all(mask.indices for mask in coloured) and not varying_entries(pairs)
    pixels, inner, per_mask = Counter[Code](), Counter[Code](), []
    witnesses: dict[Code, Path] = {}
    for mask in masks:
        codes: list[Code] = [*(mask.indices or mask.codes)] if by_index else mask.codes
        if coloured and not by_index:
            codes = [*map(_as_rgb, codes)]
        for code, count, within in zip(codes, mask.counts, mask.inner, strict=True):
            pixels[code] += count
            inner[code] += within
            witnesses.setdefault(code, mask.path)
        per_mask.append(set(codes))
    in_values = sum(mask.channels == 1 and not mask.indices for mask in masks)
    odd = [mask.path for mask in coloured if not by_index and 4 * in_values >= 3 * len(masks)]
    wide = not by_index and len(pixels) > 1 and as_colours(list(pixels)).max() > 127
    thin = [code for code in pixels if inner[code] < pixels[code] / 20]
    smoothed = wide and (any(mask.lossy for mask in masks) or len(thin) > max(4, len(pixels) / 2))
    if smoothed:
        pixels = Counter({code: pixels[code] for code in _solid(pixels, inner)})
        per_mask = [set(pixels)]
    return Census(files, pixels, per_mask, smoothed, witnesses, faults, odd)


def _as_rgb(code: Code) -> Code:
    return code if isinstance(code, tuple) else (code, code, code)


def _solid(pixels: Counter[Code], inner: Counter[Code]) -> list[Code]:
    """The codes that fill areas, without their near copies."""
    solid: list[Code] = []
    for code, count in inner.most_common():
        if count > pixels[code] / 5 and all(
            np.abs(np.subtract(code, one)).max() >= SAFE_GAP for one in solid
        ):
            solid.append(code)
            if len(solid) == _MAX_SOLID:
                break
    solid = solid or [pixels.most_common(1)[0][0]]
    if len(solid) == 1:
        # Thin lines have no inside, and are purest where they differ most from the ground.
        solid.append(max(pixels, key=lambda code: np.abs(np.subtract(code, solid[0])).sum()))
    return solid


def _contents(path: Path) -> _Contents | str | None:
    """An error's text for an unreadable file, and None where only a reader can tell."""
    try:
        mask = read_stored(path)
    except InputError as error:
        return str(error)
    shown = _shown(mask)
    if shown is None:
        return None
    distinct, places = np.unique(shown, axis=0, return_inverse=True)
    counts = np.bincount(places, mask.counts).astype(int)
    inner, is_picture = counts, False
    if len(distinct) > 4:
        image = mask.paint(places.astype(np.int32))
        is_picture = not looks_like_labels(distinct, image, bool(mask.lossy))
        centre = image[1:-1, 1:-1]
        sides = (image[:-2, 1:-1], image[2:, 1:-1], image[1:-1, :-2], image[1:-1, 2:])
        inner = np.bincount(
            centre[np.all([centre == side for side in sides], axis=0)], minlength=len(counts)
        )
    traits = bool(mask.lossy), is_picture, mask.pixels.shape[1]
    if mask.palette is not None:
        codes, indices = as_codes(shown), mask.pixels[:, 0].tolist()
        return _Contents(
            path, _simplest(codes), mask.counts.tolist(), inner[places].tolist(), indices, *traits
        )
    kept = [at for at in np.argsort(-counts)[:_MAX_CODES] if distinct[at, 0] >= 0]
    codes = _simplest(as_codes(distinct[kept]))
    return _Contents(path, codes, counts[kept].tolist(), inner[kept].tolist(), None, *traits)


def _shown(mask: StoredMask) -> np.ndarray | None:
    """(distinct, 1 or 3), from wherever the labels seem to be."""
    if mask.palette is not None:
        return mask.palette[mask.pixels[:, 0]]
    hot = views.one_hot(mask)
    if hot is not None and (mask.pixels.max() == 1 or mask.colours.shape[1] != 3 or mask.paged):
        return hot[:, None]
    if views.only_alpha_varies(mask) or views.is_cut_out(mask):
        return mask.pixels[:, -1:]
    if (
        mask.paged
        or mask.colours.shape[1] not in (1, 3)
        or (mask.has_alpha and len(mask.pixels) == 1)
    ):
        return None
    return (
        mask.colours >> 8
        if mask.colours.shape[1] == 3 and views.is_widened(mask.colours)
        else mask.colours
    )


def _simplest(codes: list[Code]) -> list[Code]:
    """Greys as values."""
    return [c[0] if isinstance(c, tuple) and len(set(c)) == 1 else c for c in codes]
