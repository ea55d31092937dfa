"""What is known of each training image: a mask, strokes, answers or tags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import softmax

from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.tiles import Tile

# Masks with fewer labelled pixels than this are scribbles.
SPARSE_SHARE = 0.25
# If no class has strokes on so many images, a decoder adds nothing to the linear head.
_MANY_PAINTED = 8
_POINTS_SHARE = 0.05
# The chance from which a guess is a label, and the logit that a class without a stroke loses.
_CONFIDENT, _UNSEEN = 0.6, 3.0


@dataclass(frozen=True, eq=False)
class Supervision:
    """With a row for each image."""

    pixels: np.ndarray  # (images, classes)
    areas: np.ndarray
    tags: np.ndarray  # (images, classes)
    tagged: np.ndarray  # whether its tags were given, and so are complete
    groups: np.ndarray  # equal for copies, and for the frames of a sequence
    answered: np.ndarray  # (images, classes): whether there is an answer
    outlined: np.ndarray  # the labelled pixels that lie in outlined objects
    open_edges: np.ndarray  # whether it is left open what lies around those

    @cached_property
    def tags_only(self) -> np.ndarray:
        return self.tags.any(axis=1) & ~self.pixels.any(axis=1) & ~self.answers_only

    @cached_property
    def answers_only(self) -> np.ndarray:
        return self.answered.any(axis=1) & ~self.pixels.any(axis=1) & ~self.tagged

    @cached_property
    def present(self) -> np.ndarray:
        """(images, classes): the classes that each image will teach."""
        return np.where(self.tags_only[:, None], self.tags, self.answered | (self.pixels > 0))

    @cached_property
    def possible(self) -> np.ndarray:
        """(images, classes): what an unlabelled pixel may be. Strokes rule no class out."""
        complete = (self.tagged | self.tags_only)[:, None]
        return np.where(complete, self.tags | self.present, True) & self.present.any(axis=0)

    @cached_property
    def full(self) -> np.ndarray:
        """Outlines do not tell what lies between them, and nor does a background far from them."""
        others = self.pixels.sum(axis=1) - self.outlined
        return (others >= SPARSE_SHARE * (self.areas - self.outlined)) & ~self.open_edges

    @cached_property
    def sparsely_outlined(self) -> np.ndarray:
        """Such labels have the objects' edges from within alone, and so reward too large ones."""
        return (self.outlined > 0) & ~self.full

    @cached_property
    def scribbled(self) -> bool:
        """Whether the labels are mostly strokes or outlines, and no image has tags alone."""
        labelled = self.present.any(axis=1)
        are_few = self.pixels.sum() < SPARSE_SHARE * self.areas[labelled].sum()
        are_outlines = self.sparsely_outlined.sum() >= max(SPARSE_SHARE * labelled.sum(), 1)
        return not self.tags_only.any() and (are_few or are_outlines)

    @cached_property
    def few_strokes(self) -> bool:
        # Polygons that lie far apart make many images, with one class in each.
        painted = (self.pixels > 0).sum(axis=0).max()
        return self.scribbled and not self.full.any() and painted < _MANY_PAINTED


def with_any_label(examples: Sequence[CheckedExample]) -> list[CheckedExample]:
    """Numbered anew. Learning a head's own guesses on the other images made it no better."""
    kept = [example for example in examples if example.tags.any()]
    return [replace(example, number=number) for number, example in enumerate(kept)]


def supervision_of(
    examples: Sequence[CheckedExample], gather: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Supervision:
    """`gather` adds the rows of images that lie elsewhere."""

    def row_of(image: CheckedExample) -> tuple[Any, ...]:
        tags = image.tags, image.example.tags is not None
        outlines = image.outlined, image.has_open_edges
        return image.pixels, image.area, *tags, image.group, image.answered, *outlines

    rows = map(row_of, examples)
    return Supervision(*(gather(np.array(column)) for column in zip(*rows, strict=True)))


def labels_on_grid(labels: np.ndarray | None, shape: tuple[int, int]) -> np.ndarray:
    if labels is None:
        return np.full(shape, VOID, np.int16)
    grid = resize_labels(labels, shape).copy()
    before = np.bincount(labels.ravel() + 1)
    after = np.bincount(grid.ravel() + 1, minlength=len(before))

    def cells_of(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.nonzero(marks)
        return rows * shape[0] // labels.shape[0], columns * shape[1] // labels.shape[1]

    # A point, or a class of a few pixels, can fall between the cells, and must still be learned.
    if labels.size - before[0] < _POINTS_SHARE * labels.size:
        cells = cells_of(known := labels >= 0)
        lost = ndimage.maximum_filter(grid, 3)[cells] == VOID
        grid[cells[0][lost], cells[1][lost]] = labels[known][lost]
    for label in np.flatnonzero(((before > 0) & (after == 0))[1:]):
        grid[cells_of(labels == label)] = label
    return grid


def around(objects: np.ndarray) -> np.ndarray:
    """Each object's class in the cells within two of it, given their classes on a grid."""
    return np.where(objects == VOID, ndimage.maximum_filter(objects, 5), VOID)


def rims_on_grid(outlined: np.ndarray, grid: np.ndarray, missing: Runs | None) -> np.ndarray:
    """The class of an outlined object, in the cells around it that have data and no label.

    `outlined` has the objects' classes, and VOID elsewhere. `grid` has all of the image's labels.
    """
    objects = resize_labels(outlined, grid.shape)
    # Outlines err by a pixel, and the cells that they cut are half inside.
    near = np.where(ndimage.binary_dilation(objects >= 0), VOID, around(objects))
    is_open = (grid == VOID) & (missing.on_grid(grid.shape) == 0 if missing else True)
    return np.where(is_open, near, VOID)


def cut_out(tile: Tile, grid: np.ndarray) -> Runs:
    """The tile's part of labels on its image's grid."""
    return Runs.of(tile.filled_up(grid[tile.cells], VOID))


def confident_labels(scores: np.ndarray, known: Supervision, image: int) -> np.ndarray:
    """-1 where the head doubts."""
    # People paint most of an image's classes, but a few answers meet few of them.
    unseen = ~known.present[image] & ~known.tags[image] & ~known.answers_only[image]
    shift = np.where(known.possible[image], -_UNSEEN * unseen, -np.inf)
    chances = softmax(scores + shift.astype(np.float32), axis=2)
    return np.where(chances.max(axis=2) >= _CONFIDENT, chances.argmax(axis=2), -1)


def pixels_of(shares: np.ndarray) -> np.ndarray:
    """Counts in those proportions."""
    return np.ceil(shares * 1e8).astype(np.int64)


def reweighted(sample: PixelSample, shares: np.ndarray) -> PixelSample:
    """Strokes' pixels, weighted so that each class has its share of all pixels."""
    counts = np.bincount(sample.labels, sample.weights, len(shares))
    factors = pixels_of(shares) / np.maximum(counts, 1)
    weights = np.ceil(sample.weights * factors[sample.labels])
    return sample._replace(weights=weights.astype(np.int32))
