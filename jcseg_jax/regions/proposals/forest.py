"""Region hierarchies as parent arrays, and sums over their regions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use.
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
        outward, spans = np.array([-1, -1, 1, 1]), scipy.ndimage.find_objects(self.superpixels + 1)
        leaves = np.array(
            [(down.start, across.start, down.stop, across.stop) for down, across in spans]
        )
        return outward * _merge_up(outward * leaves, self._numbering[1], True)

    @cached_property
    def sizes(self) -> Integer[np.ndarray, " regions"]:
        return self.sum_up(np.bincount(self.superpixels.ravel())[:, None])[:, 0]

    def sum_up(self, values: Shaped[np.ndarray, "leaves k"]) -> Shaped[np.ndarray, "regions k"]:
        """For each region, the sum of its superpixels' rows."""
        return _merge_up(values, self._numbering[1], False)

    def count(
        self, labels: Integer[np.ndarray, "h w"], num_labels: int
    ) -> Integer[np.ndarray, "leaves labels"]:
        """Pixels of each label in each superpixel, which `joint` takes as `counts`.

        Args:
            labels: Of the shape of `superpixels`. Negative ones are not counted.
            num_labels: The number of classes.

        Example:
            counts = selective_search(image).count(mask, len(classes))
        """
        shape = self.num_superpixels, 1 + num_labels
        cells = np.ravel_multi_index(
            (self.superpixels, labels.clip(-1) + np.int32(1)), shape
        ).ravel()
        return (
            np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)[:, 1:].astype(np.int32)
        )

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        # Sums of random 64-bit marks tell sets of superpixels apart.
        marks = np.random.default_rng(0).integers(2**64, size=self.num_superpixels, dtype=np.uint64)
        return _number_regions(self.parents, marks)


@njit()
def _number_regions(parents: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The region of each node, and the two parts of each region that is no superpixel."""
    leaves = len(marks)
    regions = np.empty(parents.shape, np.int32)
    parts = np.empty((parents.size, 2), np.int32)
    known = {marks[leaf]: leaf for leaf in range(leaves)}
    for tree in range(len(parents)):
        mark = np.zeros(parents.shape[1], np.uint64)
        for leaf in range(leaves):
            mark[leaf] = marks[leaf]
        children = np.full((parents.shape[1], 2), -1, np.int32)
        for node, parent in enumerate(parents[tree]):
            if mark[node] not in known:
                for side in range(2):
                    parts[len(known) - leaves, side] = children[node, side]
                known[mark[node]] = len(known)
            regions[tree, node] = known[mark[node]]
            if parent != node:
                mark[parent] += mark[node]
                children[parent, int(children[parent, 0] >= 0)] = regions[tree, node]
    return regions, parts[: len(known) - leaves].copy()


def _merge_up(values: np.ndarray, parts: np.ndarray, by_maximum: bool) -> np.ndarray:
    """The superpixels' rows, and for each other region the sum or the maximum of its two parts."""
    merged = np.concatenate((values, np.empty((len(parts), values.shape[1]), values.dtype)))
    _merge_parts(merged, parts, by_maximum)
    return merged


@njit()
def _merge_parts(merged: np.ndarray, parts: np.ndarray, by_maximum: bool) -> None:
    for index, (first, second) in enumerate(parts):
        whole, left, right = merged[index - len(parts)], merged[first], merged[second]
        for at in range(len(whole)):
            whole[at] = max(left[at], right[at]) if by_maximum else left[at] + right[at]
