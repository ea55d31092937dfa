"""Learns how to split a model's objects, where the training masks number theirs."""

from collections.abc import Sequence

import numpy as np

from jcseg_jax.calibration.upsampling import label_maps
from jcseg_jax.config.data import UNNUMBERED
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.learning import learn_splitting
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.training.cached import cached_scores
from jcseg_jax.training.run import Run

_MOST_IMAGES, _MOST_PIXELS = 100, 30e6


def splitting_for(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample]
) -> Splitting | None:
    """From the first host's images, with the model's own labels of them."""
    learned = _learned(run, model, examples) if run.devices.host == 0 else None
    texts = run.devices.gather_texts([learned.model_dump_json()] if learned else [])
    return Splitting.model_validate_json(texts[0]) if texts else None


def is_whole_census(image: CheckedExample, true: np.ndarray) -> bool:
    """Whether all objects are numbered, and are the second of two classes."""
    labels = image.labels()
    return len(image.tags) == 2 and UNNUMBERED not in true and np.array_equal(true > 0, labels == 1)


def _learned(run: Run, model: Segmenter, examples: Sequence[CheckedExample]) -> Splitting | None:
    images = [image for image in examples if image.example.read_objects and _has_objects(image)]
    step = max(len(images) / _MOST_IMAGES, sum(image.area for image in images) / _MOST_PIXELS, 1)
    masks = ((image, image.objects()) for image in images[:: int(np.ceil(step))])
    if not (
        numbered := [(image, true) for image, true in masks if true is not None and true.max() > 0]
    ):
        return None
    images, truths = map(list, zip(*numbered, strict=True))
    areas = [np.median(np.unique(true[true > 0], return_counts=True)[1]) for true in truths]
    classes = set[int]()
    if not all(is_whole_census(*pair) for pair in numbered):
        for image, true in numbered:
            classes.update(np.unique(np.asarray(image.labels())[true > 0]).tolist())
    scores_of = cached_scores(run, model.scorer, images, "train")
    joint = model.calibrations["joint"]

    def labels_of(image: CheckedExample) -> np.ndarray:
        return label_maps(scores_of(image), [(joint.a, joint.b)])[0]

    pairs = zip(map_tracked(labels_of, images, "splitting"), truths, strict=True)
    return learn_splitting(pairs, float(np.median(areas)), tuple(sorted(classes)))


def _has_objects(image: CheckedExample) -> bool:
    return bool(image.pixels[1:].any() or not image.example.numbers_all)
