"""Proposes classes and void from the values or colours that masks hold."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.classes import BACKGROUND, background_of
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.masks import channels
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.palettes import conflicts
from jcseg_jax.data.masks.snapping import SAFE_GAP, as_colours
from jcseg_jax.data.masks.stored import StoredMask, as_codes, read_stored
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads

_BLACK, _WHITE, _VOC_VOID = (0, 0, 0), (255, 255, 255), (224, 224, 192)
_MAX_CODES = 5000  # kept of each mask, the commonest first
_GAPS = 0.02  # below this share of all pixels, black is more likely unpainted than a class


class _Contents(NamedTuple):
    codes: list[Code]  # as they are shown
    counts: list[int]
    inner: list[int]  # pixels whose neighbours are the same
    indices: list[int] | None  # behind a palette's colours
    lossy: bool


class Census(NamedTuple):
    pixels: Counter[Code]
    per_mask: list[set[Code]]
    smoothed: bool


def take_census(files: Sequence[Path]) -> Census:
    read = track(map_in_threads(_contents, files), "read masks", len(files))
    masks = [mask for mask in read if mask]
    coloured = [mask for mask in masks if any(isinstance(code, tuple) for code in mask.codes)]
    pairs = [
        (index, _as_rgb(code))
        for mask in masks
        for index, code in zip(mask.indices or (), mask.codes, strict=False)
    ]
    # Palettes that agree are only for show.
    by_index = coloured and all(mask.indices for mask in coloured) and not conflicts(pairs)[0]
    pixels, inner, per_mask = Counter[Code](), Counter[Code](), []
    for mask in masks:
        codes: list[Code] = [*(mask.indices or mask.codes)] if by_index else mask.codes
        if coloured and not by_index:
            codes = [*map(_as_rgb, codes)]
        for code, count, within in zip(codes, mask.counts, mask.inner, strict=True):
            pixels[code] += count
            inner[code] += within
        per_mask.append(set(codes))
    wide = not by_index and len(pixels) > 1 and as_colours(list(pixels)).max() > 127
    thin = [code for code in pixels if inner[code] < pixels[code] / 20]
    if wide and (any(mask.lossy for mask in masks) or len(thin) > max(4, len(pixels) / 2)):
        solid = _solid(pixels, inner)
        return Census(Counter({code: pixels[code] for code in solid}), [set(solid)], True)
    return Census(pixels, per_mask, False)


def complete_legend(census: Census, legend: Legend, file: str) -> Proposal:
    """For classes that a file names, though perhaps not all that the masks hold."""
    codes, count = list(census.pixels), len(legend.classes)
    unknown = {code for code, of in zip(codes, legend.lookup(codes), strict=True) if of is None}
    proposal = _with_snapping(census)
    proposal.data["classes"] = file
    in_order = legend.meanings == {index: index for index in range(count)}
    if in_order and background_of(legend.classes) == VOID and (count in unknown or count == 1):
        names = [BACKGROUND, *legend.classes]
        values: dict[str, list[Code]] = {name: [value] for value, name in enumerate(names)}
        if count == 1 and 1 not in codes:
            values[names[1]] = [255]
            unknown.discard(255)
        proposal.data["classes"] = values
        proposal.guesses.append(f"{file} is one name short, so 0 is taken for the background.")
    if void := [code for code in (0, 255, _BLACK, _WHITE) if code in unknown]:
        proposal.data["void"] = void
        proposal.guesses.append(f"Taken for void, as no class has it: {abridged(void)}.")
    return proposal


def propose_classes(census: Census) -> Proposal:
    proposal, codes = _with_snapping(census), sorted(census.pixels)
    if codes == [0, 1, 255] and not any({1, 255} <= own for own in census.per_mask):
        classes: dict[str, list[Code]] = {BACKGROUND: [0], "foreground": [1, 255]}
    else:
        if void := [code for code in codes if len(codes) > 2 and _looks_void(code, census.pixels)]:
            proposal.data["void"] = void
            proposal.guesses.append(f"Taken for void, and not for a class: {abridged(void)}.")
        codes = [code for code in codes if code not in void]
        classes = {_placeholder(code): [code] for code in codes}
        if len(codes) == 2 and codes[0] in (0, _BLACK):
            classes = {BACKGROUND: codes[:1], "foreground": codes[1:]}
    proposal.data["classes"] = classes
    proposal.guesses.append(
        "No file names the classes, so their names are made up. Rename them, and move any value "
        "that means 'unlabelled' to data.void."
    )
    return proposal


def _with_snapping(census: Census) -> Proposal:
    if not census.smoothed:
        return Proposal()
    guess = "The masks' edges look smoothed, so their pixels take the nearest listed value."
    return Proposal({"snap_masks": True}, [guess])


def _looks_void(code: Code, pixels: Counter[Code]) -> bool:
    if isinstance(code, tuple):
        return code == _VOC_VOID or (code == _BLACK and pixels[code] < _GAPS * pixels.total())
    # After 0, 1 and 2 it is a marker. After 0, 85 and 170 it is the last class.
    below = max((other for other in pixels if isinstance(other, int) and other < code), default=0)
    return code in (255, 65535) and below < max(64, 2 * len(pixels))


def _placeholder(code: Code) -> str:
    return (
        f"colour_{bytes(code).hex()}"
        if isinstance(code, tuple) and max(code) < 256
        else f"class_{code}"
    )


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
    if len(solid) == 1:
        # Thin lines have no inside, and are purest where they differ most from the ground.
        solid.append(max(pixels, key=lambda code: np.abs(np.subtract(code, solid[0])).sum()))
    return solid


def _contents(path: Path) -> _Contents | None:
    """None for an unreadable mask, which the check reports."""
    try:
        mask = read_stored(path)
    except InputError:
        return None
    shown = _shown(mask)
    if shown is None:
        return None
    distinct, places = np.unique(shown, axis=0, return_inverse=True)
    counts = np.bincount(places, mask.counts).astype(int)
    inner = counts
    if len(distinct) > 4:
        image = mask.paint(places.astype(np.int32))
        centre = image[1:-1, 1:-1]
        sides = (image[:-2, 1:-1], image[2:, 1:-1], image[1:-1, :-2], image[1:-1, 2:])
        inner = np.bincount(
            centre[np.all([centre == side for side in sides], axis=0)], minlength=len(counts)
        )
    if mask.palette is not None:
        codes, indices = as_codes(shown), mask.pixels[:, 0].tolist()
        return _Contents(
            _simplest(codes), mask.counts.tolist(), inner[places].tolist(), indices, False
        )
    kept = [at for at in np.argsort(-counts)[:_MAX_CODES] if distinct[at, 0] >= 0]
    codes = _simplest(as_codes(distinct[kept]))
    return _Contents(codes, counts[kept].tolist(), inner[kept].tolist(), None, bool(mask.lossy))


def _shown(mask: StoredMask) -> np.ndarray | None:
    """(distinct, 1 or 3), from wherever the labels seem to be."""
    if mask.palette is not None:
        return mask.palette[mask.pixels[:, 0]]
    hot = channels.one_hot(mask)
    if hot is not None and (mask.pixels.max() == 1 or mask.colours.shape[1] != 3 or mask.paged):
        return hot[:, None]
    if channels.only_alpha_varies(mask) or channels.is_cut_out(mask):
        return mask.pixels[:, -1:]
    if (
        mask.paged
        or mask.colours.shape[1] not in (1, 3)
        or (mask.has_alpha and len(mask.pixels) == 1)
    ):
        return None
    return (
        mask.colours >> 8
        if mask.colours.shape[1] == 3 and channels.is_widened(mask.colours)
        else mask.colours
    )


def _simplest(codes: list[Code]) -> list[Code]:
    """Greys as values."""
    return [c[0] if isinstance(c, tuple) and len(set(c)) == 1 else c for c in codes]
