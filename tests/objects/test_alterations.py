"""Altered patches keep their labels on their objects."""

import numpy as np
import pytest
from scipy import ndimage

from jcseg_jax.objects import alterations
from jcseg_jax.objects.alterations import patchwork
from tests.objects.cells import discs

LABELS = discs((200, 300), [(y, x, 9) for y in range(20, 200, 40) for x in range(20, 300, 40)])
LABELS = LABELS.clip(0, 1).astype(np.int16)
GREY = np.kron(20 + 100 * LABELS, np.ones((2, 2)))
COLOURS = np.dstack([GREY] * 3).astype(np.uint8)


@pytest.mark.parametrize("seed", range(3))
def test_labels_and_bands_follow_the_colours(seed, monkeypatch):
    for name, none in {"_MOST_GAIN": 1, "_MOST_MOTTLE": 0, "_MOST_NOISE": 0}.items():
        monkeypatch.setattr(alterations, name, none)
    canvas = np.dstack([COLOURS, GREY / 255]).astype(np.float32)
    altered, labels = patchwork(canvas, LABELS, np.random.default_rng(seed))
    is_bright = altered[..., 0].reshape(200, 2, 300, 2).mean(axis=(1, 3)) > 70
    assert np.mean(is_bright == labels) > 0.985 and np.mean(labels == LABELS) < 0.9
    np.testing.assert_allclose(altered[..., 3], altered[..., 0] / 255, atol=1e-5)


def test_objects_come_larger_darker_and_overexposed():
    pairs = [patchwork(COLOURS, LABELS, np.random.default_rng(seed)) for seed in range(4)]
    colours, labels = (np.concatenate(arrays) for arrays in zip(*pairs, strict=True))
    numbers, count = ndimage.label(labels)
    means = ndimage.mean(colours[::2, ::2, 0], numbers, range(1, count + 1))
    assert colours.dtype == np.uint8 and means.min() < 70 and means.max() > 230
    assert np.bincount(numbers.ravel())[1:].max() > 4 * np.pi * 9**2


def test_void_is_not_taken_for_ground():
    marks = np.where(ndimage.binary_dilation(LABELS, iterations=4) & (LABELS == 0), -1, LABELS)
    labels = patchwork(COLOURS, marks, np.random.default_rng(0))[1][:100, :100]
    assert {*labels.ravel()} == {-1, 0, 1} and not labels[
        ndimage.binary_dilation(labels > 0)
    ].tolist().count(0)
