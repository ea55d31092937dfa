"""Finds by their fingerprints the images that show the same: copies, crops and frames."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise, product
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from natsort import index_natsorted

from jcseg_jax.data.fingerprints import PATCH, SAMPLED, SIDE, SKETCH, WAVES, detail_of, extent_of
from jcseg_jax.data.graphs import components
from jcseg_jax.data.grouping import grouped

# Correlations. benchmarks/races/copies.py measures these thresholds on training pictures.
_SAME_LAYOUT, _SAME_VIEW, _SAME_DETAIL, _SAME_PLACE, _ABOVE_USUAL = 0.65, 0.89, 0.75, 0.9, 0.3
_COPY_SHIFT, _FRAME_SHIFT = 6, 20  # in a thumbnail's pixels
_CANDIDATES, _FEWEST_ANCHORS, _FEWEST_BLOBS, _LAG = 8, 4, 8, 4
_LEAST_OVERLAP = 0.45  # as a share of the smaller image
_TURNS = [*product((0, 1), (1, -1), (1, -1))]  # whether the axes swap, and the sign of each
# Roboflow names every augmented copy after its source.
_ROBOFLOW = re.compile(r"(.+)\.rf\.[0-9a-f]{8}")
_SAVED_PARTNERS, _TRIED_WARPS = 12, 8


class Match(NamedTuple):
    image: int
    other: int
    corner: tuple[int, int] | None = None  # of the other in the image, if their pixels are equal
    in_place: bool = False  # whether both show the same, with no shift or turn


def matches(
    images: np.ndarray, others: np.ndarray, groups: np.ndarray | None = None
) -> list[Match]:
    """Each image is compared with a few others only, and a blank one matches none.

    Where the others are the same images, the slowest search skips pairs within one of `groups`.
    """
    searches = _turned_crops, _near_copies, _crops, _equal  # The later one counts.
    every = [*_warped_copies(images, others, groups)]
    every += [match for search in searches for match in search(images, others)]
    return list({(match.image, match.other): match for match in every}.values())


def is_blank(images: np.ndarray) -> np.ndarray:
    return np.logical_not(images["detail"].any(axis=(-2, -1)))


def _equal(images: np.ndarray, others: np.ndarray) -> Iterator[Match]:
    places = {key: index for index, key in enumerate(others["digest"].tolist())}
    for index in np.flatnonzero(~is_blank(images)).tolist():
        if (other := places.get(int(images["digest"][index]))) is not None:
            yield Match(index, other, (0, 0), True)


def _near_copies(images: np.ndarray, others: np.ndarray) -> Iterator[Match]:
    """The layouts name candidates, also mirrored or turned ones, and the details decide."""
    tree, powers = scipy.spatial.KDTree(others["layout"].reshape(-1, WAVES**2)), np.arange(WAVES)
    signs = np.array([np.outer(down**powers, across**powers) for _, down, across in _TURNS[:4]])
    for index in np.flatnonzero(~is_blank(images)).tolist():
        layout, detail = images["layout"][index], images["detail"][index]
        turned = (np.array([layout, layout.T])[:, None] * signs).reshape(len(_TURNS), -1)
        gaps, near = tree.query(turned, _CANDIDATES, 1, 2, np.sqrt(2 - 2 * _SAME_LAYOUT))
        # The nearest come last, and so count for a symmetric image.
        for at in np.argsort(gaps, None, kind="stable")[:_CANDIDATES][::-1]:
            (swap, down, across), other = _TURNS[at // _CANDIDATES], int(near.flat[at])
            if other == len(others) or (images is others and other == index):
                continue
            aligned = (detail.T if swap else detail)[::down, ::across]
            fits = _fits(aligned, others["detail"][other], saved=True)
            if _is_telling(fits.max(), detail):
                in_place = at < _CANDIDATES and fits.flat[fits.size // 2] >= _SAME_PLACE
                yield Match(index, other, None, bool(in_place))


def _fits(detail: np.ndarray, other: np.ndarray, saved: bool = False) -> np.ndarray:
    """The correlation of two details for each shift by half pixels, or that of the saved points."""
    points, shift = (SAMPLED, _COPY_SHIFT) if saved else (np.ones_like(SAMPLED), _FRAME_SHIFT)
    known, side = other * points, SIDE + shift
    first = np.array([detail, detail**2, np.ones_like(detail)], np.float32)
    second = np.array([known, points, known**2], np.float32)
    spectra = scipy.fft.rfft2(first, (side, side)) * scipy.fft.rfft2(second, (side, side)).conj()
    # Zeros among the frequencies double the resolution.
    finer = np.insert(spectra, [side // 2] * side, 0, axis=1)
    steps = np.arange(-2 * shift, 2 * shift + 1)
    rows = scipy.fft.ifft(finer, axis=1)[:, steps]
    products, *energies = 4 * scipy.fft.irfft(rows, 2 * side)[..., steps]
    return products / np.sqrt(np.maximum(energies, 1).prod(axis=0))


def _is_telling(fit: float, detail: np.ndarray) -> bool:
    """Any two pictures of a lattice fit, so a copy must fit better than the image's own repeats."""
    if fit < _SAME_DETAIL:
        return False
    repeats, centre = _fits(detail, detail), slice(2 * _FRAME_SHIFT - 6, 2 * _FRAME_SHIFT + 7)
    repeats[centre, centre] = 0
    return bool(fit >= 0.65 + 0.4 * repeats.max())


def _warped_copies(
    images: np.ndarray, others: np.ndarray, groups: np.ndarray | None
) -> Iterator[Match]:
    """Rotated, zoomed or sheared ones. Pairs of blobs propose a warp, and the details decide."""
    owners, pairs = np.nonzero(others["views"].any(axis=2))
    tree = scipy.spatial.KDTree(others["views"][owners, pairs])
    for index, image in enumerate(images):
        near = tree.query(image["views"], 4, 3, 2, 127 * np.sqrt(2 - 2 * _SAME_VIEW))[1]
        ours, hits = np.nonzero(near < tree.n)[0], near[near < tree.n]
        votes = Counter(owners[hits].tolist())
        del votes[index if images is others else -1]
        for other in (other for other, count in votes.most_common(4) if count > 2):
            if groups is not None and groups[index] == groups[other]:
                continue
            chosen = owners[hits] == other
            warps = _warps(others[other], pairs[hits[chosen]], image, ours[chosen])
            fits = (_fit(others[other], warp, image) for warp in warps)
            if any(_is_telling(fit, image["detail"]) for fit in fits):
                yield Match(index, other)


def _warps(
    source: np.ndarray, views: np.ndarray, target: np.ndarray, partners: np.ndarray
) -> Iterator[np.ndarray]:
    """Factors of `_terms` that lay the source's blobs on the target's, the likeliest first."""
    blobs, goals = (image["ends"] @ np.array([1, 1j]) for image in (source, target))
    flips, pairs = source["mirrored"][views] != target["mirrored"][partners], views
    if not source["sketch"].any():  # In a saved model, a view may be that of any pair.
        places = np.flatnonzero(np.diff(blobs))
        few = np.unique(partners, return_index=True)[1][:_SAVED_PARTNERS].repeat(len(places))
        pairs, partners, flips = np.resize(places, len(few)), partners[few], flips[few]
    starts, ends = blobs[pairs], goals[partners]
    upright = np.where(flips[:, None], starts.conj(), starts)
    # Each pair tells a zoom and a rotation. The one with which most others roughly agree wins.
    factors, offsets = np.diff(ends) / np.diff(upright), ends[:, 0] - ends[:, :1]
    agree = abs(offsets - factors * (upright[:, 0] - upright[:, :1])) < 2 + 0.15 * abs(offsets)
    agree &= (abs(factors.T / factors - 1) < 0.175) & (flips == flips[:, None])
    blobs, goals, support = np.unique(blobs[blobs != 0]), np.unique(goals[goals != 0]), agree.sum(1)
    for best in np.argsort(-support, kind="stable")[: min(_TRIED_WARPS, np.sum(support > 1))]:
        warp = np.array([~flips[best], flips[best], 0]) * factors[best]
        met = starts[agree[best]].ravel(), ends[agree[best]].ravel()
        # Damped least squares, each time on the blobs that now meet.
        for reach in (3, 2, 1.5, 1.5):
            terms = _terms(met[0])
            normal = terms.conj().T @ terms + np.diag([20, 20, 1e-3])
            warp += np.linalg.solve(normal, terms.conj().T @ (met[1] - terms @ warp))
            gaps = abs((_terms(blobs) @ warp)[:, None] - goals)
            is_met = gaps.min(axis=0) < reach
            met = blobs[gaps.argmin(axis=0)[is_met]], goals[is_met]
        if len(met[1]) >= _FEWEST_BLOBS:
            yield warp


def _terms(points: np.ndarray) -> np.ndarray:
    """Any affine map of the points x + iy is a sum of these."""
    return np.stack([points, points.conj(), np.ones_like(points)], axis=-1)


def _fit(source: np.ndarray, warp: np.ndarray, target: np.ndarray) -> float:
    """The correlation of their details, with the target's sketch laid on the source."""
    height, width = extent_of(source["shape"])
    steps = (np.arange(SIDE) + 0.5) / SIDE - 0.5
    points = _terms(width * steps + 1j * height * steps[:, None]) @ warp
    places = np.array([points.imag, points.real]) / extent_of(target["shape"])[:, None, None]
    area = abs(abs(warp[0]) ** 2 - abs(warp[1]) ** 2)
    known = SAMPLED & (abs(places) < 0.47).all(axis=0)
    overlap = (abs(places) < 0.5).all(axis=0).mean() * max(area, 1)
    if known.sum() < 50 or overlap < _LEAST_OVERLAP:
        return 0
    sketch = scipy.ndimage.gaussian_filter(target["sketch"].astype(np.float32), np.sqrt(area) / 2)
    laid = scipy.ndimage.map_coordinates(sketch, (places + 0.5) * SKETCH - 0.5, None, 1, "nearest")
    ours, theirs = detail_of(laid)[known], source["detail"][known].astype(float)
    fit = float(ours @ theirs / np.sqrt((ours @ ours) * (theirs @ theirs) + 1))
    # Composed pictures often share a shifted backdrop, so a mere shift must fit nearly whole.
    is_shift = abs(warp[0] - 1) + abs(warp[1]) < 0.04
    return 0 if is_shift and (overlap < 0.8 or fit < _SAME_PLACE) else fit


def _crops(images: np.ndarray, others: np.ndarray) -> Iterator[Match]:
    for index, other, corner, shape in _shared_parts(images, others, "", _TURNS[:1]):
        is_whole = corner == (0, 0) and (shape == others["shape"][other]).all()
        yield Match(index, other, corner, bool(is_whole))


def _turned_crops(images: np.ndarray, others: np.ndarray) -> Iterator[Match]:
    for index, other, corner, shape in _shared_parts(images, others, "symmetric_", _TURNS[1:]):
        if _overlap(shape, others["shape"][other], corner) >= _LEAST_OVERLAP:
            yield Match(index, other)


def _shared_parts(
    images: np.ndarray, others: np.ndarray, kind: str, turns: Sequence[tuple[int, int, int]]
) -> Iterator[tuple[int, int, tuple[int, int], np.ndarray]]:
    """Images that share a part, pixel for pixel. All of their overlap must agree, unlike a logo.

    Yields both indices, the other's corner in the turned image, and the turned image's shape.
    """
    their_hashes, their_places = others[f"{kind}hashes"], others[f"{kind}places"]
    order = np.argsort(their_hashes, None, kind="stable")
    known, (owners, anchors) = their_hashes.take(order), divmod(order, their_hashes.shape[1])
    for index, image in enumerate(images):
        usable = image[f"{kind}hashes"] > 0
        hashes, unturned = image[f"{kind}hashes"][usable], image[f"{kind}places"][usable]
        hits = np.minimum(known.searchsorted(hashes)[:, None] + range(_CANDIDATES), len(known) - 1)
        is_new = (owners[hits] != index) | (images is not others)
        rows, columns = np.nonzero((known[hits] == hashes[:, None]) & is_new)
        owner, theirs = owners[hits[rows, columns]], anchors[hits[rows, columns]]
        for swap, *signs in turns if len(rows) else ():
            axes = np.s_[..., :: -1 if swap else 1]
            shape, places = image["shape"][axes], unturned[axes]
            places = np.where(np.less(signs, 0), shape - PATCH - places, places)
            corners = places[rows] - their_places[owner, theirs]
            votes = Counter(map(tuple, np.column_stack([owner, corners]).tolist()))
            for (other, top, left), count in votes.items():
                if count < _FEWEST_ANCHORS:
                    continue
                within = places - (top, left)
                inside = ((within >= 0) & (within <= others["shape"][other] - PATCH)).all(axis=1)
                if count >= 0.8 * np.sum(inside & (hashes <= their_hashes[other].max())):
                    yield index, other, (top, left), shape


def _overlap(shape: np.ndarray, other: np.ndarray, corner: tuple[int, int]) -> float:
    """As a share of the smaller image."""
    sides = np.minimum(shape, corner + other) - np.maximum(corner, 0)
    return float(sides.prod() / min(shape.prod(), other.prod()))


def groups_of(images: np.ndarray, names: Sequence[str], files: Sequence[str]) -> np.ndarray:
    """A number for each image, which its copies and the other frames of its sequence share.

    Args:
        images: Their fingerprints.
        names: Their names, whose numbers tell which frame follows which, and whose stems may tell
            which are copies.
        files: Equal for the slices of a stack and for the chips of a map.
    """
    first, shapes = dict[str, int](), images["shape"]
    links = [(index, first.setdefault(file, index)) for index, file in enumerate(files)]
    links += [(match.image, match.other) for match in _equal(images, images)]
    links += _frames(images, names)
    sources = dict[str, int]()
    for index, name in enumerate(names):
        if augmented := _ROBOFLOW.match(name):
            links.append((index, sources.setdefault(augmented[1], index)))
    places = np.sort(np.unique(images["digest"], return_index=True)[1]).tolist()
    distinct = images[places]
    for match in matches(distinct, distinct, components(np.transpose(links), len(images))[places]):
        index, other, corner = places[match.image], places[match.other], match.corner
        if not corner or _overlap(shapes[index], shapes[other], corner) >= _LEAST_OVERLAP:
            links.append((index, other))
    return components(np.transpose(links), len(images))


def _frames(images: np.ndarray, names: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Neighbours in a series of names that differ in their last number, if they look it too."""
    details, blank = images["detail"], is_blank(images)

    def fit(index: int, other: int) -> float:
        # All are blank in a cut that reads no image.
        return 0 if blank[index] or blank[other] else _fits(details[index], details[other]).max()

    order = index_natsorted(names)
    series = grouped(order, lambda index: re.sub(r"[0-9]+(?=[^0-9]*$)", "#", names[index]))
    far = [*zip(order, order[-(-len(order) // 2) :], strict=False)]
    usual = np.median([fit(*pair) for pair in far[:: 1 + len(far) // 32]] or [0])
    least = max(_SAME_DETAIL, usual + _ABOVE_USUAL)
    for frames in series.values():
        layouts = images["layout"][frames]
        near, later = (
            np.array([fit(*pair) for pair in zip(frames, frames[lag:], strict=False)])
            for lag in (1, _LAG)
        )
        # Among frames that mostly overlap, a weaker likeness is no cut.
        is_clip = 2 * np.sum(near >= least) > len(near)
        linked, count = near >= least - _ABOVE_USUAL * is_clip, len(later)
        # Frames too far apart to overlap still resemble the next more than a later one. Unrelated
        # images, and the ends of clips, do so half of the time.
        lead = (layouts[:count] * (layouts[1 : count + 1] - layouts[_LAG:])).sum(axis=(1, 2))
        wins = (lead + near[:count] > later)[~linked[:count]]
        drifts = wins.sum() - len(wins) / 2 > max(len(wins) / 4, 1.75 * np.sqrt(len(wins)))
        yield from compress(pairwise(frames), linked | drifts)
