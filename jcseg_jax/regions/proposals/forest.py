"""Region hierarchies as parent arrays, and sums over their regions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Integer, Shaped

from jcseg_jax.runtime.kernels import njit


@dataclass(frozen=True, eq=False)
class Forest:
    """Hierarchies over one set of S superpixels.

    Attributes:
        superpixels: (H, W), from 0 to S-1.
        parents: (T, N) for T hierarchies. Leaves come first, a parent's index is above its
            children's, and a root is its own parent. Selective Search gives N = 2S-1.

    A *region* is a distinct set of superpixels: hierarchies often share one, and it is described
    only once. Regions 0 to S-1 are the superpixels.
    """

    superpixels: Integer[np.ndarray, "h w"]
    parents: Integer[np.ndarray, "trees nodes"]

    @cached_property
    def num_superpixels(self) -> int:
        return int(self.superpixels.max()) + 1

    @property
    def num_regions(self) -> int:
        return self.num_superpixels + len(self._numbering[1])

    @property
    def node_regions(self) -> Integer[np.ndarray, "trees nodes"]:
        """The region that each node stands for."""
        return self._numbering[0]

    @cached_property
    def boxes(self) -> Integer[np.ndarray, "regions 4"]:
        """Top, left, bottom, right; the last two are exclusive."""
        leaves = superpixel_boxes(self.superpixels, self.num_superpixels)
        return _merge_boxes(leaves, self._numbering[1])

    @cached_property
    def sizes(self) -> Integer[np.ndarray, " regions"]:
        return self.sum_up(np.bincount(self.superpixels.ravel())[:, None])[:, 0]

    def sum_up(self, values: Shaped[np.ndarray, "leaves k"]) -> Shaped[np.ndarray, "regions k"]:
        """For each region, the sum of its superpixels' rows."""
        return _sum_up(values, self._numbering[1])

    def count(
        self, labels: Integer[np.ndarray, "h w"], num_labels: int
    ) -> Integer[np.ndarray, "leaves labels"]:
        """Pixels of each label in each superpixel. Negative labels are not counted."""
        return _count(self.superpixels, labels.astype(np.int32), self.num_superpixels, num_labels)

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        # Sums of random 64-bit marks tell sets of superpixels apart.
        marks = np.random.default_rng(0).integers(2**64, size=self.num_superpixels, dtype=np.uint64)
        return _number_regions(self.parents, marks)


@njit()
def superpixel_boxes(superpixels: np.ndarray, count: int) -> np.ndarray:
    boxes = np.zeros((count, 4), np.int64)
    boxes[:, :2] = max(superpixels.shape)
    for y in range(superpixels.shape[0]):
        for x in range(superpixels.shape[1]):
            index = superpixels[y, x]
            boxes[index, 0], boxes[index, 1] = min(boxes[index, 0], y), min(boxes[index, 1], x)
            boxes[index, 2], boxes[index, 3] = y + 1, max(boxes[index, 3], x + 1)
    return boxes


@njit()
def _number_regions(parents: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The region of each node, and the two parts of each region that is no superpixel."""
    leaves = len(marks)
    regions = np.empty(parents.shape, np.int32)
    parts = np.empty((parents.size, 2), np.int32)
    known = {marks[leaf]: leaf for leaf in range(leaves)}
    for tree in range(len(parents)):
        mark = np.zeros(parents.shape[1], np.uint64)
        mark[:leaves] = marks
        children = np.full((parents.shape[1], 2), -1, np.int32)
        for node, parent in enumerate(parents[tree]):
            if mark[node] not in known:
                parts[len(known) - leaves] = children[node]
                known[mark[node]] = len(known)
            regions[tree, node] = known[mark[node]]
            if parent != node:
                mark[parent] += mark[node]
                children[parent, int(children[parent, 0] >= 0)] = regions[tree, node]
    return regions, parts[: len(known) - leaves].copy()


@njit()
def _sum_up(values: np.ndarray, parts: np.ndarray) -> np.ndarray:
    sums = np.empty((len(values) + len(parts), values.shape[1]), values.dtype)
    for leaf in range(len(values)):
        for column in range(values.shape[1]):
            sums[leaf, column] = values[leaf, column]
    for index in range(len(parts)):
        whole, first, second = (
            sums[len(values) + index],
            sums[parts[index, 0]],
            sums[parts[index, 1]],
        )
        for column in range(values.shape[1]):
            whole[column] = first[column] + second[column]
    return sums


@njit()
def _merge_boxes(leaves: np.ndarray, parts: np.ndarray) -> np.ndarray:
    boxes = np.concatenate((leaves, np.empty((len(parts), 4), np.int64)))
    for index, (first, second) in enumerate(parts):
        for axis in range(2):
            boxes[len(leaves) + index, axis] = min(boxes[first, axis], boxes[second, axis])
            boxes[len(leaves) + index, axis + 2] = max(
                boxes[first, axis + 2], boxes[second, axis + 2]
            )
    return boxes


@njit()
def _count(superpixels: np.ndarray, labels: np.ndarray, rows: int, columns: int) -> np.ndarray:
    if labels.shape != superpixels.shape or labels.max() >= columns:
        raise ValueError("labels must have the superpixels' shape and lie below num_labels")
    counts = np.zeros((rows, columns), np.int32)
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x] >= 0:
                counts[superpixels[y, x], labels[y, x]] += 1
    return counts
