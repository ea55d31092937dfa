"""From SAM's logits to a few different outlines that agree with the prompt, best first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from PIL import Image

from jcseg_jax.data.rasters.window import Size, Window

MOST = 8
_ALIKE = 0.97  # the IoU from which two outlines are the same offer
_SURE, _BARELY = 8.0, 0.5  # logits
_REACH, _LONE_REACH = 0.3, 2  # a share of the way to the nearest opposite click, or else cells
_CRUMB_SHARE = 0.1  # of an outline's largest part
_PINHOLE_SHARE, _PINHOLE_CELLS = 0.02, (4, 16)  # of an outline's area, within these limits

Box = tuple[float, float, float, float]  # top, left, bottom and right, with the ends excluded


class Prompt(NamedTuple):
    """What the user says of an object.

    Attributes:
        inside: Rows and columns of pixels that are part of it.
        outside: And of those that are not.
        box: Around it.
        earlier: The `coarse` logits of the outline that the latest click corrects.
    """

    inside: Sequence[Sequence[float]] = ()
    outside: Sequence[Sequence[float]] = ()
    box: Box | None = None
    earlier: np.ndarray | None = None

    @property
    def clicks(self) -> np.ndarray:
        """(N, 2): the centres of the pixels, with those inside first."""
        return np.reshape([*self.inside, *self.outside], (-1, 2)) + 0.5

    @property
    def corners(self) -> np.ndarray:
        return np.reshape(() if self.box is None else self.box, (-1, 2))

    @property
    def limit(self) -> Window | None:
        """The pixels that the box touches, unless a click says that the object goes beyond it."""
        inside, corners = self.clicks[: len(self.inside)], self.corners
        if self.box is None or ((inside < corners[0]) | (inside > corners[1])).any():
            return None
        return _covering(corners)


class Outlines(NamedTuple):
    """The alternatives for one prompt, best first.

    Attributes:
        shape: The view's.
        coarse: (alternatives, 256, 256) logits over the whole view, positive inside the object.
        quality: The IoU that SAM expects of each, or less where it had to be changed.
        limit: The pixels that they are cut to.
    """

    shape: Size
    coarse: np.ndarray
    quality: np.ndarray
    limit: Window | None = None

    def logits(self, index: int = 0, window: Sequence[int] | None = None) -> np.ndarray:
        """One alternative's, in the view's pixels.

        Args:
            index: The alternative's rank.
            window: The top, left, bottom and right of the part to give, within the view.

        Example:
            is_inside = outlines.logits(0, box) > 0
        """
        whole = Window.whole(self.shape) if window is None else Window.between(*map(int, window))
        part = whole.overlap(self.limit or whole)
        logits = np.full(whole.shape, -_SURE, np.float32)
        if all(part.shape):
            down, across = np.divide(self.coarse.shape[1:], self.shape)
            cells = part.left * across, part.top * down, part.right * across, part.bottom * down
            coarse, bilinear = Image.fromarray(self.coarse[index]), Image.Resampling.BILINEAR
            logits[part.slices(whole)] = np.array(coarse.resize(part.shape[::-1], bilinear, cells))
        return logits

    def extent(self, index: int = 0) -> Window:
        """A window that holds one alternative, with a margin of at most two cells."""
        is_inside = self.coarse[index] > 0
        if not is_inside.any():
            return Window(0, 0, 0, 0)
        ends = [np.flatnonzero(is_inside.any(axis))[[0, -1]] for axis in (1, 0)]
        corners = (np.transpose(ends) + np.array([[-0.5], [1.5]])) / is_inside.shape * self.shape
        return _covering(corners).overlap(Window.whole(self.shape))

    def masks(self, out: np.ndarray | None = None) -> np.ndarray:
        """Boolean, (alternatives, H, W). They are written into `out`, which is all False."""
        masks = np.zeros((len(self.coarse), *self.shape), bool) if out is None else out
        for index, mask in enumerate(masks):
            part = self.extent(index)
            mask[part.slices()] = self.logits(index, (*part[:2], part.bottom, part.right)) > 0
        return masks


def smoothed(logits: np.ndarray) -> np.ndarray:
    """Without the checkerboard of SAM's upsampling, which speckles whatever it doubts."""
    padded = np.pad(logits, [(0, 0), (1, 1), (1, 1)], "edge")
    for _ in range(2):
        padded = padded[:, 1:] + padded[:, :-1]
        padded = padded[..., 1:] + padded[..., :-1]
    return padded / 16


def offered(shape: Size, prompt: Prompt, logits: np.ndarray, quality: np.ndarray) -> Outlines:
    """Makes the candidates' `logits` agree with the prompt, cleans them, and chooses some."""
    scale = np.divide(logits.shape[1:], shape)
    clicks, proposed = prompt.clicks * scale, _areas(logits > 0)
    ignored = _obey(logits, clicks, np.arange(len(clicks)) < len(prompt.inside))
    if limit := prompt.limit:
        # A cell more on each side leaves the logits within the box as they are.
        near = _covering((prompt.corners * scale + np.array([[-1], [1]])).clip(0))
        boxed = np.full_like(logits, -_SURE)
        boxed[:, *near.slices()] = logits[:, *near.slices()]
        logits, quality = boxed, quality * (_areas(boxed > 0) / proposed.clip(1)).clip(max=1)
    quality, least = quality * 0.5**ignored, [_CRUMB_SHARE] * len(logits)
    if len(prompt.inside) and not limit:
        # Parts that nobody has clicked are mostly look-alikes. One offer keeps the large ones,
        # for an object that is partly hidden.
        best, least = quality.argmax(), [np.inf] * len(logits) + [_CRUMB_SHARE]
        logits, quality = np.r_[logits, logits[[best]]], np.r_[quality, quality[best] / 2]
    inside, outside = np.split(clicks, [len(prompt.inside)])
    for candidate, share in zip(logits, least, strict=True):
        _clean(candidate, inside, outside, share)
    chosen = _varied(logits > 0, quality)
    return Outlines(shape, logits[chosen], quality[chosen], limit)


def _obey(logits: np.ndarray, clicks: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """Adds a hill or a hollow where SAM has ignored a click. Returns how often, for each."""
    ignored, centres = np.zeros(len(logits)), np.arange(logits.shape[1]) + 0.5
    for click, sign in zip(clicks, np.where(is_inside, 1, -1), strict=True):
        gaps = centres[None] - click.clip(centres[0], centres[-1])[:, None]
        down, across = (1 - np.abs(gaps)).clip(0).astype(np.float32)  # bilinear weights
        agreement = sign * (logits @ across @ down)
        ways = np.linalg.norm(clicks[is_inside != (sign > 0)] - click, axis=1)
        reach = max(0.5, _REACH * ways.min()) if len(ways) else _LONE_REACH
        hill = np.outer(*np.exp(-((gaps / reach) ** 2) / 2))
        for index in np.flatnonzero(agreement < _BARELY):
            logits[index] += sign * (_BARELY - agreement[index]) / (down @ hill @ across) * hill
        ignored += agreement < 0
    return ignored


def _clean(logits: np.ndarray, inside: np.ndarray, outside: np.ndarray, least: float) -> None:
    """Removes the parts with less than `least` of the largest one's area, and fills pinholes.

    What was clicked stays as it is.
    """
    ends = [np.flatnonzero((logits > 0).any(axis)) for axis in (1, 0)]
    if not len(ends[0]):
        return
    # Most objects are small, and labelling the whole view would slow the pointer down.
    corner = np.array([ends[0][0], ends[1][0]])
    logits = logits[corner[0] : ends[0][-1] + 1, corner[1] : ends[1][-1] + 1]
    parts, areas, is_free = _parts(logits > 0, inside - corner, False)
    if (is_crumb := is_free & (areas < least * areas[1:].max())).any():
        logits[is_crumb[parts]] = -_SURE
    gaps, areas, is_free = _parts(logits <= 0, outside - corner, True)
    is_pinhole = is_free & (areas <= np.clip(_PINHOLE_SHARE * areas[0], *_PINHOLE_CELLS))
    is_pinhole[1] = False  # the surroundings
    if is_pinhole.any():
        logits[is_pinhole[gaps]] = _BARELY


def _parts(mask: np.ndarray, clicks: np.ndarray, beyond: bool) -> tuple[np.ndarray, ...]:
    """A mask's numbered parts, each number's area, and whether it is a part with no click."""
    parts, count = scipy.ndimage.label(np.pad(mask, 1, constant_values=beyond))
    is_free = np.arange(count + 1) > 0
    for row, column in (clicks + 0.5).clip(0).astype(int):
        is_free[parts[row : row + 2, column : column + 2]] = False
    return parts[1:-1, 1:-1], np.bincount(parts.ravel()), is_free


def _varied(masks: np.ndarray, quality: np.ndarray) -> list[int]:
    """Takes the best, and then in turn what is both good and unlike all that have been taken."""
    bits = np.packbits(masks.reshape(len(masks), -1), axis=1).view(np.uint64)
    shared = np.bitwise_count(bits[:, None] & bits[None]).sum(axis=2)
    areas = shared.diagonal()
    overlaps = shared / (areas[:, None] + areas[None] - shared).clip(1)
    chosen = [int(np.argmax(quality * (areas > 0)))]
    while len(chosen) < MOST:
        likeness = overlaps[chosen].max(axis=0)
        worth = (1 - likeness) * quality * (likeness < _ALIKE) * (areas > 0)
        if not worth.any():
            break
        chosen.append(int(worth.argmax()))
    return sorted(chosen, key=lambda index: -quality[index])


def _areas(masks: np.ndarray) -> np.ndarray:
    return np.array([np.count_nonzero(mask) for mask in masks])


def _covering(corners: np.ndarray) -> Window:
    return Window.between(*map(int, [*np.floor(corners[0]), *np.ceil(corners[1])]))
