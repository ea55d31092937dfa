"""Each image's region vectors, through the cache."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.config.recipes import REGION_ZOOM
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.encoder import batch_size
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.projection import Projection, fit_projection
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.svm.samples import truth_forest
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import scratch_file
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.regions.images import HasRegions
from jcseg_jax.training.run import Run

_SAMPLE_IMAGES = 400
_SAMPLE_REGIONS = 64
# Limits on the automatic canvas: the backbone's last grid needs a few points, and time is finite.
_SMALLEST, _LARGEST = 128, 832
_Described = tuple[HasRegions, dict[bool, np.ndarray]]  # by whether the regions are the truth's


@dataclass(frozen=True, eq=False)
class VectorCache:
    encoder: RegionEncoder

    @cached_property
    def key(self) -> str:
        encoder = self.encoder
        arrays = (*encoder.backbone.arrays().values(), *(encoder.projection or ()))
        return digest((encoder.size, encoder.crop) if encoder.crop else encoder.size, *arrays)

    @property
    def dimensions(self) -> int:
        assert self.encoder.projection is not None
        return self.encoder.projection.dimensions

    def fill_cache(self, items: Sequence[HasRegions], title: str, with_truth: bool = False) -> None:
        """`with_truth` describes the ground-truth regions too, in the same pass of the backbone."""

        def lacking(item: HasRegions) -> list[bool]:
            keys = {kind: self._key_of(item, kind) for kind in _kinds(item, with_truth)}
            return [k for k, key in keys.items() if not item.cache.path("features", key).exists()]

        found = map_in_threads(lacking, items) if with_truth else map(lacking, items)
        wanted = {item: kinds for item, kinds in zip(items, found, strict=True) if kinds}
        for item, parts in _describe_all(self.encoder, wanted, title):
            for truth, vectors in parts.items():
                self.put(item, truth, vectors)

    def put(self, item: HasRegions, truth: bool, vectors: np.ndarray) -> None:
        item.cache.put("features", self._key_of(item, truth), {"vectors": vectors})

    def vectors(self, item: HasRegions, truth: bool = False) -> np.ndarray:
        """Of the image's regions, or of its ground-truth regions with the void as one more."""

        def compute() -> Arrays:
            forest = _truth_forest(item) if truth else item.forest()
            return {"vectors": self.encoder.describe([item.source()], [[forest]], batch_size())[0]}

        return item.cache.fetch("features", self._key_of(item, truth), compute)["vectors"]

    def _key_of(self, item: HasRegions, truth: bool) -> str:
        key = digest(item.key, self.key)
        return digest(key, _truth_forest(item).superpixels) if truth else key


def _kinds(item: HasRegions, with_truth: bool) -> list[bool]:
    """For each forest to describe, whether it is the ground truth's."""
    return [False, True] if with_truth and item.labels() is not None else [False]


def _truth_forest(item: HasRegions) -> Forest:
    labels = item.labels()
    assert labels is not None
    return truth_forest(resize_labels(labels, item.shape))[0]


def canvas_size(run: Run, items: Sequence[HasRegions]) -> int:
    """For whole images, from the training images alone."""
    settings, shapes = run.config.features, run.devices.gather(np.array([i.shape for i in items]))
    side = (settings.zoom or REGION_ZOOM) * np.median(np.sqrt(shapes.prod(axis=1)))
    return settings.size or min(max(32 * round(side / 32), _SMALLEST), _LARGEST)


def fit_encoder(
    run: Run, backbone: Backbone, size: int | None, items: Sequence[HasRegions]
) -> RegionEncoder:
    """Fits the projection to a sample of the training images, and caches their vectors."""
    settings, devices = run.config.features, run.devices
    raw = RegionEncoder(backbone, size, crop=settings.crop)
    # Chosen by content, so that adding an image seldom changes the sample, and so every feature.
    keys = sorted(set(run.devices.gather_texts([item.key for item in items])))[:_SAMPLE_IMAGES]
    own = {item.key: item for item in items if item.key in keys}
    with_truth = size is not None and run.config.svm.samples == "paper"

    def fit(samples: dict[HasRegions, np.ndarray]) -> Arrays:
        width = _width(raw, next(iter(samples.values()), None), items[0])
        sample = np.concatenate([np.zeros((0, width), np.float32), *samples.values()])
        order = np.array([keys.index(i.key) for i, rows in samples.items() for _ in rows], np.int32)
        sample = devices.gather_in_order(sample, order)
        fitted = fit_projection(sample, settings.dimensions, raw.descriptor.geometry_features)
        return {name: devices.of_first_host(array) for name, array in fitted._asdict().items()}

    def compute() -> Arrays:
        wanted, samples, waiting = {i: _kinds(i, with_truth) for i in own.values()}, {}, []
        with scratch_file(run.cache.root) as file:
            for item, parts in _describe_all(raw, wanted, "projection"):
                samples[item] = _thin(parts[False])
                for truth, pooled in parts.items():
                    waiting.append((item, truth))
                    np.save(file, pooled)
            fitted = fit(samples)
            vectors = VectorCache(replace(raw, projection=Projection(**fitted)))
            file.seek(0)
            for item, truth in waiting:
                vectors.put(item, truth, vectors.encoder.project(np.load(file)))
        return fitted

    key = digest(keys, VectorCache(raw).key, settings.dimensions)
    return replace(raw, projection=Projection(**run.fetch_jointly("projections", key, compute)))


def _thin(rows: np.ndarray) -> np.ndarray:
    count = min(len(rows), _SAMPLE_REGIONS)
    return rows[np.arange(count) * len(rows) // count]


def _width(raw: RegionEncoder, vectors: np.ndarray | None, item: HasRegions) -> int:
    """The length of a pooled vector, even on a host that has none of the sample."""
    if vectors is None:
        (vectors,) = raw.describe([item.source()], [[item.forest()]])
    return vectors.shape[1]


def _describe_all(
    encoder: RegionEncoder, wanted: dict[HasRegions, list[bool]], title: str
) -> Iterator[_Described]:
    """Batches images by canvas shape. Threads find regions while the devices run the backbone."""
    size, buckets = batch_size(), defaultdict(list)
    for item in wanted:
        buckets[item.canvas(encoder.size)].append(item)
    batches = [
        group[i : i + size] for group in buckets.values() for i in range(0, len(group), size)
    ]

    def describe(batch: list[HasRegions]) -> list[_Described]:
        images, described = [item.source() for item in batch], []
        forests = [
            [_truth_forest(item) if truth else item.forest(image) for truth in wanted[item]]
            for item, image in zip(batch, images, strict=True)
        ]
        found = encoder.describe(images, forests, size)
        for item, own, vectors in zip(batch, forests, found, strict=True):
            parts = np.split(
                vectors, np.cumsum([forest.num_regions for forest in own[:-1]], dtype=int)
            )
            described.append((item, dict(zip(wanted[item], parts, strict=True))))
        return described

    done = (pair for pairs in map_in_threads(describe, batches, cores() + 1) for pair in pairs)
    yield from track(done, title, len(wanted))
