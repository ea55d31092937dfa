"""Learns how to split a model's objects, where the training masks number theirs."""

from collections.abc import Sequence

import numpy as np

from jcseg_jax.calibration.upsampling import label_maps
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.learning import learn_splitting
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.run import Run

_MOST_IMAGES, _MOST_PIXELS = 100, 30e6


def splitting_for(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample]
) -> Splitting | None:
    """From the first host's images, with the model's own labels of them."""
    own = _learned(run, model, examples) if run.devices.host == 0 else None
    texts = run.devices.gather_texts([own.model_dump_json()] if own else [])
    return Splitting.model_validate_json(texts[0]) if texts else None


def _learned(run: Run, model: Segmenter, examples: Sequence[CheckedExample]) -> Splitting | None:
    examples = [one for one in examples if one.example.read_objects and one.pixels[1]]
    step = max(len(examples) / _MOST_IMAGES, sum(one.area for one in examples) / _MOST_PIXELS, 1)
    found = ((one, one.objects()) for one in examples[:: int(np.ceil(step))])
    if not (truths := [(one, own) for one, own in found if own is not None]):
        return None
    areas = [np.median(np.unique(own[own > 0], return_counts=True)[1]) for _, own in truths]
    features_at = cached_features(run, model.scorer, [one for one, _ in truths], "train")

    def pair(index: int) -> tuple[np.ndarray, np.ndarray]:
        (one, truth), joint = truths[index], model.calibrations["joint"]
        scores = model.scorer.scores_of(features_at(index), one.shape)
        return label_maps(scores, [(joint.a, joint.b)])[0], truth

    pairs = track(map_in_threads(pair, range(len(truths))), "splitting", len(truths))
    return learn_splitting(pairs, float(np.median(areas)))
