"""Each image's regions, its labels counted on them, and the SVMs' targets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.images import resize_labels, shrink_image, shrunk_shape
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.errors import about
from jcseg_jax.features.tiles import canvas_shape
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.scorer import find_regions
from jcseg_jax.regions.svm import samples
from jcseg_jax.store.cache import Arrays, Cache
from jcseg_jax.store.checksums import digest


class HasRegions(Protocol):
    """A whole image, or for the fused model one tile."""

    @property
    def cache(self) -> Cache: ...

    @property
    def key(self) -> str: ...

    @property
    def shape(self) -> tuple[int, int]:
        """The size at which regions are found."""

    @property
    def checked(self) -> CheckedExample: ...

    def canvas(self, size: int | None) -> tuple[int, int]: ...

    def source(self) -> Any:
        """What the `RegionEncoder` takes."""

    def forest(self, source: Any = None) -> Forest: ...

    def labels(self) -> np.ndarray | None: ...


def fetch_forest(cache: Cache, key: str, source: str, find: Callable[[], Forest]) -> Forest:
    def compute() -> Arrays:
        with about(source):
            forest = find()
        return {"superpixels": forest.superpixels.astype(np.int16), "parents": forest.parents}

    arrays = cache.fetch("regions", key, compute)
    return Forest(arrays["superpixels"].astype(np.int32), arrays["parents"])


@dataclass(frozen=True, eq=False)
class RegionImage:
    """One image. Its pixels and regions are read when needed, and not kept."""

    checked: CheckedExample
    settings: RegionSettings
    cache: Cache

    @property
    def key(self) -> str:
        return digest(self.checked.digest, self.settings.model_dump())

    @property
    def shape(self) -> tuple[int, int]:
        """The working size."""
        return shrunk_shape(self.checked.extent, self.settings.max_side)

    def canvas(self, size: int | None) -> tuple[int, int]:
        assert size
        return canvas_shape(*self.shape, size)

    def source(self) -> np.ndarray:
        """At the working size."""
        image = self.checked.example.rendering()
        return shrink_image(image.filled().rgb, self.settings.max_side, image.extent)

    def labels(self) -> np.ndarray | None:
        """At the full size."""
        return self.checked.labels()

    def forest(self, source: np.ndarray | None = None) -> Forest:
        def find() -> Forest:
            return find_regions(self.source() if source is None else source, self.settings)

        return fetch_forest(self.cache, self.key, self.checked.example.source, find)


class ForestCounts(NamedTuple):
    """What training keeps in memory of one image's forest and labels."""

    trees: Forest  # with one pixel for each superpixel
    sizes: np.ndarray  # of each superpixel, in the full-size image
    pixels: np.ndarray | None  # (superpixels, classes), if there is a mask


def count_forest(item: HasRegions) -> ForestCounts:
    forest, labels = item.forest(), item.labels()
    # Counting at the mask's size makes the metrics those of the predicted files.
    shape = item.checked.shape if labels is None else labels.shape
    full = Forest(resize_labels(forest.superpixels, shape), forest.parents)
    pixels = None if labels is None else full.count(labels, len(item.checked.tags))
    trees = Forest(np.arange(forest.num_superpixels)[None], forest.parents)
    return ForestCounts(trees, np.bincount(full.superpixels.ravel()), pixels)


def targets_of(item: HasRegions, counted: ForestCounts, rule: str) -> np.ndarray:
    """A row for each region; the paper's rule adds one for each ground-truth region."""
    if counted.pixels is None:
        return samples.by_tags(item.checked.tags, counted.trees.num_regions)
    if rule == "purity":
        return samples.by_purity(counted.trees, counted.pixels, counted.sizes)
    labels = item.labels()
    assert labels is not None
    return samples.by_overlap(
        item.forest(), resize_labels(labels, item.shape), len(item.checked.tags)
    )
