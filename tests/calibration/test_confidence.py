import numpy as np
import pytest
from scipy.special import softmax

from jcseg_jax import Calibration
from jcseg_jax.calibration import confidence, upsampling

PLAIN = Calibration(-np.ones(4), np.zeros(4))


def drawn(temperature):
    """Scores, and labels that follow their softmax at that temperature."""
    random = np.random.default_rng(0)
    scores = 3 * random.normal(size=(20_000, 4)).astype(np.float32)
    return scores, (scores / temperature + random.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.mark.parametrize("temperature", [0.5, 3])
def test_the_temperature_behind_the_labels_is_found(temperature):
    scores, labels = drawn(temperature)
    steep = Calibration(7 * PLAIN.a, PLAIN.b)
    found = confidence.fit_temperatures(scores, np.eye(4)[labels], {"a": PLAIN, "b": steep})
    assert found == pytest.approx({"a": temperature, "b": 7 * temperature}, rel=0.05)


def test_the_expected_error_is_the_mean_gap_over_bins():
    scores, labels = drawn(3)
    labels[::7] = -1
    chances = confidence.probabilities(scores, PLAIN, 1)
    np.testing.assert_allclose(chances, softmax(scores, axis=1), rtol=1e-5)
    sure, right = chances.max(axis=1)[labels >= 0], (chances.argmax(axis=1) == labels)[labels >= 0]
    bins = [(sure > k / 15) & (sure <= (k + 1) / 15) for k in range(15)]
    gaps = [own.mean() * abs(sure[own].mean() - right[own].mean()) for own in bins if own.any()]
    error = confidence.expected_error(confidence.reliability(chances, labels))
    assert error == pytest.approx(sum(gaps), abs=1e-4) and error > 0.2
    fitted = confidence.probabilities(scores, PLAIN, 3)
    assert confidence.expected_error(confidence.reliability(fitted, labels)) < 0.02


@pytest.mark.parametrize("shape", [(3, 2), (17, 9), (50, 31), (1700, 600)])
def test_blocks_make_up_the_enlarged_scores(shape):
    """The last shape is so large that it comes in several."""
    grid = np.random.default_rng(0).normal(size=(17, 9, 4))
    blocks = list(upsampling.GridScores.of(grid, shape).blocks())
    assert len(blocks) == 1 + (shape[0] > 1000)
    np.testing.assert_allclose(np.concatenate(blocks), upsampling.enlarge(grid, shape))
