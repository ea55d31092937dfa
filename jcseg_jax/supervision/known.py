"""What is known of each training image: a mask, strokes or tags."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.survey import CheckedExample

# Masks with fewer labelled pixels than this are scribbles.
SPARSE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Supervision:
    """With a row for each image."""

    pixels: np.ndarray  # (images, classes)
    areas: np.ndarray
    tags: np.ndarray  # (images, classes)
    tagged: np.ndarray  # whether its tags were given, and so are complete

    @cached_property
    def tags_only(self) -> np.ndarray:
        return (self.tags.sum(axis=1) > 0) & (self.pixels.sum(axis=1) == 0)

    @cached_property
    def present(self) -> np.ndarray:
        """(images, classes): the classes that each image will teach."""
        return np.where(self.tags_only[:, None], self.tags, self.pixels > 0)

    @cached_property
    def possible(self) -> np.ndarray:
        """(images, classes): what an unlabelled pixel may be. Strokes rule no class out."""
        complete = (self.tagged | self.tags_only)[:, None]
        return np.where(complete, self.tags | self.present, True) & self.present.any(axis=0)

    @cached_property
    def full(self) -> np.ndarray:
        return self.pixels.sum(axis=1) >= SPARSE_SHARE * self.areas

    @cached_property
    def scribbled(self) -> bool:
        """Whether most pixels are unlabelled, and no tags say what they are."""
        return not self.tags_only.any() and self.pixels.sum() < SPARSE_SHARE * self.areas.sum()


def supervision_of(
    examples: Sequence[CheckedExample], gather: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Supervision:
    """`gather` adds the rows of images that lie elsewhere."""
    rows = [(e.pixels, math.prod(e.shape), e.tags, e.example.tags is not None) for e in examples]
    return Supervision(*(gather(np.array(column)) for column in zip(*rows, strict=True)))


def labels_on_grid(checked: CheckedExample, shape: tuple[int, int]) -> np.ndarray:
    labels = checked.labels()
    if labels is None:
        return np.full(shape, VOID, np.int16)
    grid = resize_labels(labels, shape).copy()
    kept = np.bincount(grid.ravel() + 1, minlength=len(checked.pixels) + 1)[1:] > 0
    # A class of a few pixels can fall between the cells, and must still be learned.
    for label in np.flatnonzero((checked.pixels > 0) & ~kept):
        rows, columns = np.nonzero(labels == label)
        grid[rows * shape[0] // labels.shape[0], columns * shape[1] // labels.shape[1]] = label
    return grid
