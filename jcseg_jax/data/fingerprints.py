"""What an image is known again by, whatever its file is called.

Saved models hold fingerprints, so how they are computed is part of the model's format.
"""

import base64
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # Its parts load on first use.
from numpy.typing import ArrayLike
from PIL import Image

from jcseg_jax.store.checksums import digest

SIDE, WAVES, PATCH, SKETCH = 64, 6, 8, 96
_ANCHORS, _FEWEST_VALUES, _FEWEST_CHANGES, _STRIP_PIXELS = 128, 6, 10, 1 << 20
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_BLOBS, _PAIRS = 40, 76
_BILINEAR = Image.Resampling.BILINEAR
FINGERPRINT = np.dtype(
    [
        ("digest", "<u8"),
        ("shape", "<i4", 2),
        ("layout", "<f4", (WAVES, WAVES)),  # the thumbnail's longest cosine waves, of length 1
        ("detail", "i1", (SIDE, SIDE)),  # its fine structure, at one contrast all over
        # The patches of the lowest hashes, which a crop keeps. A hash of 0 is padding.
        ("hashes", "<u8", _ANCHORS),
        ("places", "<i4", (_ANCHORS, 2)),
        # The same by a hash that is blind to mirroring and to quarter turns.
        ("symmetric_hashes", "<u8", _ANCHORS),
        ("symmetric_places", "<i4", (_ANCHORS, 2)),
        # Pairs of blobs, which a rotated or zoomed copy keeps. A view of 0 is padding.
        ("ends", "<f2", (_PAIRS, 2, 2)),  # x and y from the centre, in the unit of `extent_of`
        ("views", "i1", (_PAIRS, 24)),  # cosine waves of the picture around them, of length 127
        ("mirrored", "i1", _PAIRS),  # whether the view was mirrored into its standard form
        ("sketch", "u1", (SKETCH, SKETCH)),  # a grey thumbnail, which is never saved
    ]
)
# Models get shared, so they keep the detail only at these 320 points, too few to show a picture.
# They keep the views apart from their places, since both together would show its outlines.
SAMPLED = np.zeros((SIDE, SIDE), bool)
SAMPLED.flat[np.arange(320) * 1597 % SIDE**2] = True
_SAVED = {f"seen_{name}": name for name in FINGERPRINT.names or () if name != "sketch"}


def fingerprint_of(rgb: np.ndarray) -> np.ndarray:
    """One `FINGERPRINT` of a uint8 (H, W, 3) image."""
    grey = Image.fromarray(rgb).convert("F")
    small, sketch = np.asarray(grey.resize((SIDE, SIDE), _BILINEAR)), _sketch(grey, SKETCH, SKETCH)
    sketch = np.rint((sketch - sketch.min()) * 255 / max(np.ptp(sketch), 1))
    layout = scipy.fft.dctn(small - small.mean(), norm="ortho")[:WAVES, :WAVES]
    layout /= np.linalg.norm(layout) + 1e-3
    values = rgb[..., 0].astype(np.uint16) + rgb[..., 1] + rgb[..., 2]  # quicker than `sum`
    anchors = *_anchors(values, _hashes), *_anchors(values, _symmetric_hashes)
    whole = int(digest(rgb)[:16], 16), rgb.shape[:2], layout, np.rint(2 * detail_of(small))
    return np.array((*whole, *anchors, *_landmarks(grey), sketch), FINGERPRINT)


def detail_of(thumbnail: np.ndarray) -> np.ndarray:
    """Texture must count as much as a horizon that many images share, but faint noise must not."""
    blurred = scipy.ndimage.gaussian_filter
    detail = blurred(thumbnail, 0.6) - blurred(thumbnail, 1.6)
    energy = blurred(detail**2, 2.5)
    return detail / np.sqrt(energy + 0.02 * energy.mean() + 0.02)


def extent_of(sides: ArrayLike) -> np.ndarray:
    """An image's sides, scaled to the area of a sketch."""
    return SKETCH * np.divide(sides, np.sqrt(np.prod(np.asarray(sides, float))))


def _sketch(grey: Image.Image, width: int, height: int) -> np.ndarray:
    """With any black corners filled, as the edges that rotating leaves outshine a faint texture."""
    small = np.asarray(grey.resize((width, height), _BILINEAR))
    parts = scipy.ndimage.label(small < min(3, 0.1 * small.mean()))[0]
    is_blank = np.isin(parts, parts[[0, 0, -1, -1], [0, -1, 0, -1]]) & (parts > 0)
    if not 0 < (is_blank := scipy.ndimage.maximum_filter(is_blank, 5)).mean() < 0.7:
        return small
    return small[*scipy.ndimage.distance_transform_edt(is_blank, None, False, True)]


def _landmarks(grey: Image.Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each blob is paired with the two nearest stronger ones. A pair fixes a size and an angle."""
    size = np.ceil(extent := extent_of(grey.size)).astype(int)
    small, blurs = _sketch(grey, *size), 1.3 * np.sqrt(2) ** np.arange(4)
    levels = np.array([scipy.ndimage.gaussian_filter(small, blur, truncate=3) for blur in blurs])
    blobs = _blobs(levels, blurs)
    gaps = abs(blobs[:, None] - blobs)
    gaps[np.tri(len(blobs), dtype=bool).T | (gaps < 5)] = np.inf
    nearest = gaps.argsort(axis=1, kind="stable")[:, :2]
    weak, rank = np.nonzero(np.isfinite(np.take_along_axis(gaps, nearest, 1)))
    pairs = np.column_stack([blobs[nearest[weak, rank]], blobs[weak]])[:_PAIRS]
    # A square of 8 x 8 points around each pair, from the level that is blurred to their spacing.
    steps, spacing = np.arange(8) - 3.5, (pairs[:, 1] - pairs[:, 0])[:, None, None] / 3.5
    points = pairs.mean(axis=1)[:, None, None] + spacing * (steps + 1j * steps[:, None])
    level = np.interp(abs(spacing) / 2, blurs, range(len(blurs))) + np.zeros(points.shape)
    places = [level, points.imag, points.real]
    seen = scipy.ndimage.map_coordinates(levels, places, order=1, mode="nearest")
    waves = scipy.fft.dctn(seen, axes=(1, 2), norm="ortho")[:, :5, :5]
    waves *= np.hypot(*np.indices((5, 5)))  # Short waves are weaker, and tell as much.
    mirrored = waves[:, 1, 0] < 0
    waves[mirrored, 1::2] *= -1
    views = waves.reshape(-1, 25)[:, 1:]
    views = np.rint(127 * views / np.linalg.norm(views, axis=1, keepdims=True))
    ends = (np.stack([pairs.real, pairs.imag], axis=2) - (size - 1) / 2) * extent / size
    return _padded(ends, _PAIRS), _padded(views, _PAIRS), _padded(mirrored, _PAIRS)


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]), rows.dtype)])


def _blobs(levels: np.ndarray, blurs: np.ndarray) -> np.ndarray:
    """The peaks of the Hessian's determinant, as x + iy, and the strongest first."""
    across, down = np.diff(levels, 2, axis=2)[:, 1:-1], np.diff(levels, 2, axis=1)[..., 1:-1]
    slopes = levels[:, 2:] - levels[:, :-2]
    twist = (slopes[..., 2:] - slopes[..., :-2]) / 4
    roundness = across * down - twist**2 - 0.06 * (across + down) ** 2  # Edges count against it.
    strength = (roundness * blurs.astype(np.float32)[:, None, None] ** 4).max(axis=0)
    is_peak = (strength == scipy.ndimage.maximum_filter(strength, 5)) & (strength > 0.002)
    y, x = np.add(np.nonzero(is_peak[1:-1, 1:-1]), 1)
    peaks, beside = strength[y, x], strength[[[y, y], [y - 1, y + 1]], [[x - 1, x + 1], [x, x]]]
    dx, dy = (beside[:, 1] - beside[:, 0]) / (4 * peaks - 2 * beside.sum(axis=1) + 1e-3)
    return (x + 1 + dx + 1j * (y + 1 + dy))[np.argsort(-peaks, kind="stable")[:_BLOBS]]


def _anchors(
    values: np.ndarray, hashes_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    patches, rows = list[tuple[int, int, int]](), max(PATCH, _STRIP_PIXELS // values.shape[1])
    for top in range(0, len(values), rows):
        strip = values[top : top + rows + PATCH - 1].astype(np.uint64) + np.uint64(1)
        hashes = hashes_of(strip) * _MULTIPLIER
        if not hashes.size:
            continue
        # Of equal hashes the first are kept. `argpartition` would choose by the kind of processor.
        last = np.partition(hashes, count := min(_ANCHORS, hashes.size) - 1, None)[count]
        lowest = np.append(np.flatnonzero(hashes < last), np.flatnonzero(hashes == last)[:_ANCHORS])
        down, across = np.divmod(lowest, hashes.shape[1])
        patches += zip(hashes.ravel()[lowest].tolist(), top + down, across, strict=True)
    anchors = np.array(sorted(patches)[:_ANCHORS], np.uint64).reshape(-1, 3)
    y, x = anchors.T[1:, :, None].astype(int) + np.arange(PATCH)
    anchors[_are_flat(values[y[:, :, None], x[:, None]])] = 0
    return _padded(anchors[:, 0], _ANCHORS), _padded(anchors[:, 1:], _ANCHORS)


def _are_flat(patches: np.ndarray) -> np.ndarray:
    """Unrelated images share flat patches. A dark ground's noise has few values, but is its own."""
    changes = [np.count_nonzero(np.diff(patches, axis=axis), (1, 2)) for axis in (1, 2)]
    values = 1 + np.count_nonzero(np.diff(np.sort(patches.reshape(-1, PATCH**2))), 1)
    return (np.minimum(*changes) < _FEWEST_CHANGES) & (values < _FEWEST_VALUES)


def _hashes(values: np.ndarray) -> np.ndarray:
    for step in (1, 2, 4):
        values = _mixed(values[:, :-step]) + values[:, step:]
        values = _mixed(values[:-step]) + values[step:]
    return values


def _symmetric_hashes(values: np.ndarray) -> np.ndarray:
    for step in (1, 2, 4):
        values = _mixed(values)
        values = values[:, :-step] + values[:, step:]
        values = values[:-step] + values[step:]
    return values


def _mixed(values: np.ndarray) -> np.ndarray:
    product = values * _MULTIPLIER
    product ^= product >> np.uint64(29)
    return product


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """Those of a model's training images."""

    images: np.ndarray  # of `FINGERPRINT`
    # Empty, but for a map's chips: `packed` marks of the learned pixels, a space, and the place.
    learned: list[str]

    @classmethod
    def of(cls, fingerprints: Iterable[np.ndarray]) -> Self:
        """Of images that are learned whole."""
        images = np.array([*fingerprints], FINGERPRINT)
        return cls(images, [""] * len(images))

    @property
    def places(self) -> list[str]:
        return [line.partition(" ")[2] for line in self.learned]

    def learned_pixels(self, index: int) -> np.ndarray:
        shape, marks = self.images["shape"][index], self.learned[index].partition(" ")[0]
        if not marks:
            return np.broadcast_to(True, shape)
        bits = np.frombuffer(zlib.decompress(base64.b64decode(marks)), np.uint8)
        return np.unpackbits(bits, count=shape.prod()).reshape(shape).view(bool)

    def arrays(self) -> dict[str, np.ndarray]:
        lines = "".join(f"{line}\n" for line in self.learned).encode()
        arrays = {key: self.images[name] for key, name in _SAVED.items()}
        arrays["seen_detail"] = arrays["seen_detail"][:, SAMPLED]
        order = np.lexsort(np.moveaxis(self.images["views"], 2, 0))
        for key in ("seen_views", "seen_mirrored"):
            arrays[key] = arrays[key][np.arange(len(order))[:, None], order]
        arrays["seen_learned"] = np.frombuffer(lines, np.uint8)
        return {key: np.ascontiguousarray(array) for key, array in arrays.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        """None for a model that was saved without any. Fields that it lacks match nothing."""
        if "seen_learned" not in arrays:
            return None
        learned = arrays["seen_learned"].tobytes().decode().splitlines()
        images = np.zeros(len(learned), FINGERPRINT)
        for key, name in _SAVED.items():
            images[name][:, SAMPLED if name == "detail" else ...] = arrays.get(key, 0)
        return cls(images, learned)


def packed(marks: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(marks).data)).decode()
