"""Generated maps whose true areas are known."""

import numpy as np
from scipy import ndimage, special


def scene(seed, noise=0.7, bias=(0, 0, 0, 0), side=64):
    """The truth, of which classes 2 and 3 are rare, and a model's probabilities."""
    random = np.random.default_rng(seed)
    true, wrong = ndimage.gaussian_filter(random.normal(size=(2, side, side, 4)), (0, 3, 3, 0))
    true = true / true.std() + [1.2, 0.8, -0.8, -1.5]
    logits = true + noise * wrong / wrong.std() + bias
    return true.argmax(axis=2), special.softmax(2 * logits, axis=2).astype(np.float32)


def scenes(count=3, **settings):
    return tuple(map(list, zip(*(scene(seed, **settings) for seed in range(count)), strict=True)))


def answers_for(sample, truths):
    found = (int(truths[image][row, column]) for image, row, column in sample.places)
    return [None if answer < 0 else answer for answer in found]


def shares_of(truths, classes=4):
    known = np.concatenate([truth[truth >= 0] for truth in truths])
    return np.bincount(known, minlength=classes) / len(known)
