"""Arrays as networks give them -> NumPy arrays of one image each, with the classes last."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.runtime.tensors import numbers

# Bfloat16 has eight bits, so its probabilities do not sum to 1 much more closely than this.
_SUM_TOLERANCE = 0.02
HIGHEST_PROBABILITY = 1 + _SUM_TOLERANCE


def classes_last(scores: np.ndarray, channels_first: bool, batch: bool) -> np.ndarray:
    """(images, h, w, channels) if the scores have a plausible number of axes."""
    scores = scores if batch else scores[None]
    if scores.ndim == 3:
        return scores[..., None]
    return np.moveaxis(scores, 1, -1) if channels_first and scores.ndim == 4 else scores


def is_dense(arrays: Mapping[str, Any]) -> bool:
    given = {key for key, value in arrays.items() if value is not None}
    return "scores" in given and not given & {"superpixels", "parents", "pixel_scores"}


def split(arrays: Mapping[str, Any], channels_first: bool, source: str) -> list[dict[str, Any]]:
    """The images of an entry, which for dense scores may be a batch."""
    if not is_dense(arrays):
        return [dict(arrays)]
    stacks = {
        key: numbers(arrays[key], f"{source}: {key}")
        for key in ("scores", "labels", "tags")
        if arrays.get(key) is not None
    }
    scores, labels = stacks.pop("scores"), stacks.get("labels")
    batch = scores.ndim == 4
    if labels is not None and labels.ndim == scores.ndim > 2:
        if labels.shape[-1] == 1:
            stacks["labels"] = labels[..., 0]
        elif batch and labels.shape[1] == 1:
            stacks["labels"] = labels[:, 0]
        elif channels_first and not batch and len(labels) == 1:
            stacks["labels"] = labels[0]
        else:
            batch = batch or len(labels) == len(scores)  # of one logit a pixel
    scores = classes_last(scores, channels_first, batch)
    for key, truth in stacks.items():
        if not batch or (len(scores) == 1 and truth.ndim == (2 if key == "labels" else 1)):
            stacks[key] = truth[None]
        elif truth.shape[:1] != scores.shape[:1]:
            raise InputError(
                f"{source}: is a batch of {len(scores)} images, but {key} has shape "
                f"{truth.shape}. Give a volume as a batch of its slices."
            )
    stacks["scores"] = scores
    return [dict(arrays) | {k: v[i] for k, v in stacks.items()} for i in range(len(scores))]


def label_size(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(H, W) of labels that may have a batch axis, and a channel axis of length 1."""
    return shape[-3:-1] if len(shape) > 2 and shape[-1] == 1 else shape[-2:]


def are_probabilities(scores: np.ndarray) -> bool:
    """Within 0 and 1, and with several channels summing to 1."""
    if scores.min() < 0 or scores.max() > HIGHEST_PROBABILITY:
        return False
    return scores.shape[-1] == 1 or bool(np.abs(scores.sum(axis=-1) - 1).max() < _SUM_TOLERANCE)


def surely_probabilities(scores: np.ndarray) -> bool:
    """A few logits, one-hot ones, or a single unsure channel can pass for them by chance."""
    varied = scores.shape[-1] > 1 and scores.size > 100 and are_probabilities(scores)
    return varied and len(np.unique(scores)) > 10


def logarithms(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, np.float32(1e-30)))


def two_classes(scores: np.ndarray, probabilities: bool) -> np.ndarray:
    """A single channel is class 1's, against a background."""
    if scores.shape[-1] > 1:
        return scores
    background = 1 - scores if probabilities else 0 * scores
    return scores.__array_namespace__().concatenate([background, scores], axis=-1)


def sigmoids_of_probabilities(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The a and b that act on probabilities as adding these offsets does on their logarithms."""
    return -np.exp((offsets - np.median(offsets)).clip(-60, 60)), np.zeros(len(offsets))
