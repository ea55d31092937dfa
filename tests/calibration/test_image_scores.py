import numpy as np
import pytest

from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.upsampling import enlarge


def brute_counts(predicted, pixels):
    claimed = np.eye(pixels.shape[1], dtype=int)[predicted]
    hits = (claimed * pixels).sum(axis=0)
    return [hits, pixels.sum(axis=1) @ claimed - hits, pixels.sum(axis=0)]


@pytest.mark.parametrize("seed", range(4))
def test_counts_under_many_calibrations_match_each_alone(seed):
    random = np.random.default_rng(seed)
    grid = random.integers(-2, 3, (19, 31, 4)).astype(np.float32)  # with ties
    sigmoids = random.choice([-1.0, -2], (5, 2, 4))
    labels, counts = random.integers(-1, 3, 4 * 19 * 31), random.integers(3, size=(19 * 31, 4))
    one_hot, rows = labels[:, None] == np.arange(4), grid.reshape(-1, 4)
    large = enlarge(grid, (38, 62)).reshape(-1, 4)
    for image, scores, pixels in (
        (ImageScores(rows, counts), rows, counts),
        (ImageScores(np.asfortranarray(large), labels=labels), large, one_hot),
        (ImageScores(grid, labels=labels.reshape(38, 62)), large, one_hot),
    ):
        expected = [brute_counts((a * scores + b).argmin(axis=1), pixels) for a, b in sigmoids]
        np.testing.assert_array_equal(image.confusions(sigmoids), expected)
        np.testing.assert_array_equal(image.take(np.arange(0, 500, 7)), scores[:500:7])


@pytest.mark.parametrize("superpixels", [False, True])
def test_a_sample_favours_rare_classes_and_its_weights_undo_that(superpixels):
    random = np.random.default_rng(0)
    labels = random.choice([-1, 0, 1, 2], (10, 5000), p=[0.1, 0.8, 0.09, 0.01])
    pixels = labels[..., None] == np.arange(3)
    pixels = pixels * random.integers(1, 40, (10, 5000, 1)) if superpixels else pixels
    images = [
        ImageScores(own.astype("f"), **({"pixels": own} if superpixels else {"labels": truth}))
        for own, truth in zip(pixels, labels, strict=True)
    ]
    data = CalibrationData(images, "abc", memory_gb=5e-4)
    sample, numbers = data.sample, data.numbers
    assert len(sample.labels) < 4500 and np.mean(sample.labels == 2) > 0.05
    assert numbers.tolist() == np.unique(sample.images).tolist() == [*range(10)]
    np.testing.assert_array_equal(sample.scores.argmax(axis=1), sample.labels)
    weighed = np.bincount(sample.labels, sample.weights)
    np.testing.assert_allclose(weighed, pixels.sum(axis=(0, 1)), rtol=0.1)
