"""Each image's region vectors, through the cache."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.config.recipes import REGION_ZOOM
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.encoder import batch_size
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.projection import Projection, fit_projection
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.scorer import RegionFeatures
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
_Described = tuple[HasRegions, bool, np.ndarray]  # with whether the regions are the truth's


@dataclass(frozen=True, eq=False)
class VectorCache:
    encoder: RegionEncoder

    @cached_property
    def key(self) -> str:
        encoder = self.encoder
        arrays = (*encoder.backbone.identity(), *(encoder.projection or ()))
        return digest((encoder.size, encoder.crop) if encoder.crop else encoder.size, *arrays)

    @property
    def dimensions(self) -> int:
        assert self.encoder.projection is not None
        return self.encoder.projection.dimensions

    def fill_cache(self, items: Sequence[HasRegions], title: str, with_truth: bool = False) -> None:
        """`with_truth` describes the ground-truth regions too, in the same pass of the backbone."""

        def lacking(item: HasRegions) -> list[bool]:
            keys = {kind: self._key_of(item, kind) for kind in _kinds(item, with_truth)}
            return [k for k, key in keys.items() if not item.cache.has("features", key)]

        missing = map_in_threads(lacking, items) if with_truth else map(lacking, items)
        wanted = {item: kinds for item, kinds in zip(items, missing, strict=True) if kinds}
        for described in _describe_all(self.encoder, wanted, title):
            self.put(*described)

    def put(self, item: HasRegions, truth: bool, vectors: np.ndarray) -> None:
        item.cache.put("features", self._key_of(item, truth), {"vectors": vectors})

    def vectors(self, item: HasRegions, truth: bool = False) -> np.ndarray:
        """Of the image's regions, or of its ground-truth regions with the void as one more."""

        def compute() -> Arrays:
            return {"vectors": _describe(self.encoder, item, truth)}

        return item.cache.fetch("features", self._key_of(item, truth), compute)["vectors"]

    def features(self, item: HasRegions) -> RegionFeatures:
        return RegionFeatures(item.forest(), self.vectors(item))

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
    chosen = {item.key: item for item in items if item.key in keys}.values()
    with_truth = size is not None and run.config.svm.samples == "paper"

    def fit(samples: dict[str, np.ndarray]) -> Arrays:
        order = np.array([keys.index(key) for key in samples for _ in samples[key]], np.int32)
        # A host that has none of the sample still needs the length of a pooled vector.
        parts = list(samples.values()) or [_describe(raw, items[0])[:0]]
        sample = devices.gather_in_order(np.concatenate(parts), order)
        fitted = fit_projection(sample, settings.dimensions, raw.descriptor.geometry_features)
        return {name: devices.of_first_host(array) for name, array in fitted._asdict().items()}

    def compute() -> Arrays:
        wanted, samples, waiting = {item: _kinds(item, with_truth) for item in chosen}, {}, []
        with scratch_file(run.cache.root) as file:
            for item, truth, pooled in _describe_all(raw, wanted, "projection"):
                if not truth:
                    count = min(len(pooled), _SAMPLE_REGIONS)
                    samples[item.key] = pooled[np.arange(count) * len(pooled) // count]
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


def _describe(encoder: RegionEncoder, item: HasRegions, truth: bool = False) -> np.ndarray:
    forest = _truth_forest(item) if truth else item.forest()
    return encoder.describe([item.source()], [[forest]])[0]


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

    def describe(batch: list[HasRegions]) -> list[tuple[HasRegions, list[Forest], np.ndarray]]:
        images = [item.source() for item in batch]
        forests = [
            [_truth_forest(item) if truth else item.forest(image) for truth in wanted[item]]
            for item, image in zip(batch, images, strict=True)
        ]
        return list(zip(batch, forests, encoder.describe(images, forests), strict=True))

    done = chain.from_iterable(map_in_threads(describe, batches, cores() + 1))
    for item, forests, vectors in track(done, title, len(wanted)):
        parts = np.split(vectors, [forests[0].num_regions])
        yield from ((item, *pair) for pair in zip(wanted[item], parts, strict=False))
