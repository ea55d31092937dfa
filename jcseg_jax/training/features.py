"""Each image's region vectors, through the cache."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jcseg_jax.config.settings import REGION_ZOOM
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.backbone import Backbone
from jcseg_jax.features.encoder import RegionEncoder, batch_size
from jcseg_jax.features.projection import Projection, fit_projection
from jcseg_jax.regions import Forest
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.cache import Arrays, digest
from jcseg_jax.svm.samples import ground_truth_regions
from jcseg_jax.training.regions import HasRegions
from jcseg_jax.training.run import Run

_SAMPLE_IMAGES = 400
_SAMPLE_REGIONS = 64
# Limits on the automatic canvas: the backbone's last grid needs a few points, and time is finite.
_SMALLEST, _LARGEST = 128, 832


@dataclass(frozen=True, eq=False)
class VectorCache:
    encoder: RegionEncoder

    @cached_property
    def key(self) -> str:
        encoder = self.encoder
        arrays = (*encoder.backbone.arrays().values(), *(encoder.projection or ()))
        return digest(encoder.size, *arrays)

    @property
    def dimensions(self) -> int:
        assert self.encoder.projection is not None
        return self.encoder.projection.dimensions

    def fill_cache(self, items: Sequence[HasRegions], title: str) -> None:
        missing = [i for i in items if not i.cache.path("features", self._key_of(i)).exists()]
        for item, vectors in _describe_all(self.encoder, missing, title):
            item.cache.put("features", self._key_of(item), {"vectors": vectors})

    def vectors(self, item: HasRegions) -> np.ndarray:
        return self._fetch(item, self._key_of(item), item.forest)

    def fill_truth_cache(self, items: Sequence[HasRegions]) -> None:
        keys = dict(zip(items, map_in_threads(self._truth_key, items), strict=True))
        missing = [item for item in items if not item.cache.path("features", keys[item]).exists()]
        for item, vectors in _describe_all(self.encoder, missing, "true regions", truth=True):
            item.cache.put("features", keys[item], {"vectors": vectors})

    def truth_vectors(self, item: HasRegions) -> np.ndarray:
        """The vectors of the image's ground-truth regions, for the paper's samples."""
        forest, count = _truth_forest(item)
        return self._fetch(item, self._truth_key(item, forest), lambda: forest)[:count]

    def _truth_key(self, item: HasRegions, forest: Forest | None = None) -> str:
        return digest(self._key_of(item), (forest or _truth_forest(item)[0]).superpixels)

    def _key_of(self, item: HasRegions) -> str:
        return digest(item.key, self.key)

    def _fetch(self, item: HasRegions, key: str, forest: Callable[[], Forest]) -> np.ndarray:
        def compute() -> Arrays:
            (vectors,) = self.encoder.describe([item.source()], [forest()], pad_to=batch_size())
            return {"vectors": vectors}

        return item.cache.fetch("features", key, compute)["vectors"]


def _truth_forest(item: HasRegions) -> tuple[Forest, int]:
    """The ground-truth regions and their number. Void pixels form one more."""
    labels = item.labels()
    assert labels is not None
    regions, classes = ground_truth_regions(resize_labels(labels, item.shape))
    regions[regions < 0] = len(classes)
    return Forest(regions, np.arange(regions.max() + 1, dtype=np.int32)[None]), len(classes)


def canvas_size(run: Run, items: Sequence[HasRegions]) -> int:
    """For whole images, from the training images alone."""
    settings, shapes = run.config.features, run.devices.gather(np.array([i.shape for i in items]))
    side = (settings.zoom or REGION_ZOOM) * np.median(np.sqrt(shapes.prod(axis=1)))
    return settings.size or min(max(32 * round(side / 32), _SMALLEST), _LARGEST)


def fit_encoder(
    run: Run, backbone: Backbone, size: int | None, items: Sequence[HasRegions]
) -> RegionEncoder:
    """Fits the projection to a sample of the training images."""
    settings, devices = run.config.features, run.devices
    raw = RegionEncoder(backbone, size)
    # Chosen by content, so that adding an image seldom changes the sample, and so every feature.
    keys = sorted(set(run.all_texts([item.key for item in items])))[:_SAMPLE_IMAGES]

    def compute() -> Arrays:
        own = {item.key: item for item in items if item.key in keys}
        found = dict(_describe_all(raw, list(own.values()), "projection", _SAMPLE_REGIONS))
        width = _width(raw, next(iter(found.values()), None), items[0])
        sample = np.concatenate([np.zeros((0, width), np.float32), *found.values()])
        order = np.array([keys.index(i.key) for i, rows in found.items() for _ in rows], np.int32)
        sample = devices.gather_in_order(sample, order)
        fitted = fit_projection(sample, settings.dimensions, backbone.geometry_features)
        return {name: devices.of_first_host(array) for name, array in fitted._asdict().items()}

    key = digest(keys, VectorCache(raw).key, settings.dimensions)
    return replace(raw, projection=Projection(**run.fetch_jointly("projections", key, compute)))


def _width(raw: RegionEncoder, vectors: np.ndarray | None, item: HasRegions) -> int:
    """The length of a pooled vector, even on a host that has none of the sample."""
    if vectors is None:
        (vectors,) = raw.describe([item.source()], [item.forest()], most=1)
    return vectors.shape[1]


def _describe_all(
    encoder: RegionEncoder,
    items: Sequence[HasRegions],
    title: str,
    most: int | None = None,
    truth: bool = False,
) -> Iterator[tuple[HasRegions, np.ndarray]]:
    """Batches images by canvas shape. Threads find regions while the devices run the backbone."""
    size, buckets = batch_size(), defaultdict(list)
    for item in items:
        buckets[item.canvas(encoder.size)].append(item)
    batches = [
        group[i : i + size] for group in buckets.values() for i in range(0, len(group), size)
    ]

    def describe(batch: list[HasRegions]) -> list[tuple[HasRegions, np.ndarray]]:
        images = [item.source() for item in batch]
        forests = [
            _truth_forest(item)[0] if truth else item.forest(image)
            for item, image in zip(batch, images, strict=True)
        ]
        return list(zip(batch, encoder.describe(images, forests, most, size), strict=True))

    done = (pair for pairs in map_in_threads(describe, batches, cores() + 1) for pair in pairs)
    yield from track(done, title, len(items))
