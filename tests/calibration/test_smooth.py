from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.special import softmax

from jcseg_jax import joint
from jcseg_jax.calibration.adjustment import LogitAdjustment
from jcseg_jax.calibration.goals import goal_of
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search import fits
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.runtime.devices import THIS_HOST
from jcseg_jax.training.calibrating import calibrate_pixels
from jcseg_jax.training.pixels.fusion import ScoredPixels, best_weight
from tests.helpers import brute_loss, lowers

SHARES = np.array([0.7, 0.2, 0.08, 0.02])


def sample(seed=0, images=20, bias=0, rows=6000):
    """The log-probabilities of a network that leans half-way to rare classes, plus `bias`."""
    random = np.random.default_rng(seed)
    labels = random.choice(4, rows, p=SHARES)
    evidence = 2 * (2 * np.eye(4)[labels] + random.normal(size=(rows, 4)))
    scores = (evidence + np.log(SHARES) / 2 + bias).astype(np.float32)
    return PixelSample(scores, labels, np.ones(rows, int), np.arange(rows) * images // rows)


def fit(own, **settings):
    return LogitAdjustment(own, SHARES * 1000).fit(CalibrationSettings(**settings), list("abcd"))


def loss_of(own, b, objective):
    images = [{"scores": own.scores, "labels": own.labels}]
    return brute_loss(images, [(own.scores - b).argmax(axis=1)], objective)


@pytest.mark.parametrize("objective", ["class_accuracy", "pixel_accuracy", "mean_iou"])
def test_it_is_a_logit_adjustment_and_reports_its_loss(objective):
    own = sample(bias=np.array([0, -3, 3, 0]))
    result = fit(own, objective=objective)
    np.testing.assert_allclose(result.b / np.log(SHARES), result.b[0] / np.log(SHARES[0]))
    assert result.loss == pytest.approx(loss_of(own, result.b, objective), abs=1e-5)
    assert result.initial_loss == pytest.approx(loss_of(own, 0, objective), abs=1e-5)


def test_areas_move_most_of_the_way_where_the_images_are_many():
    few, many = (
        fit(sample(images=n, bias=np.array([0, -3, 3, 0])), objective="area") for n in (2, 600)
    )
    assert many.loss < 0.05 < few.loss < few.initial_loss


def test_class_weights_undo_a_bias_that_no_logit_adjustment_does():
    bias, asked = (
        np.array([0, -3, 3, 0]),
        CalibrationSettings(objective="mean_iou", class_weights=[1] * 4),
    )
    config = SimpleNamespace(calibration=asked, calibration_memory_gb=1)
    run = SimpleNamespace(config=config, resolved={}, devices=THIS_HOST)
    found = calibrate_pixels(run, sample(bias=bias), SHARES * 1000, list("abcd")).calibrations[
        "joint"
    ]
    new = sample(1, bias=bias, rows=30000)
    adjusted = min(loss_of(new, t * np.log(SHARES), "mean_iou") for t in np.linspace(-1, 2, 31))
    assert (
        loss_of(new._replace(scores=-found.a * new.scores), found.b, "mean_iou") < adjusted - 0.005
    )


def test_few_images_move_the_temperature_less_than_many():
    bias = np.log(SHARES) * 1.2  # So the best temperature is 1.7.
    few, many = (fit(sample(images=n, bias=bias)).b[0] / np.log(SHARES[0]) for n in (2, 600))
    assert 0.8 <= few <= 1.2 and 1.5 <= many <= 1.9


def test_each_metric_gets_the_adjustment_that_theory_gives_it():
    own = sample(rows=60000, images=600)
    for objective, temperature in (("class_accuracy", 0.5), ("pixel_accuracy", -0.5)):
        np.testing.assert_allclose(
            fit(own, objective=objective).b / np.log(SHARES), temperature, atol=0.25
        )


def test_the_smoothed_loss_counts_softmax_shares():
    own, move = sample(rows=300), np.float32([0.3, -0.2, 0, 0.5])
    weights = np.random.default_rng(0).uniform(1, 9, 300).astype("f")
    shares, truth = softmax(3 * (own.scores - move), axis=1), np.eye(4)[own.labels]
    hits = weights @ (shares * truth)
    expected = 1 - np.mean(hits / (weights @ (shares + truth) - hits))
    goal = goal_of(CalibrationSettings(objective="mean_iou"), "abcd")
    plain = np.outer([-1, 0], np.ones(4))
    value, gradient = fits.smoothed(goal, own._replace(weights=weights), plain)(move)
    assert value == pytest.approx(expected, rel=1e-4)
    pure = jax.jit(jax.grad(joint.loss, 3))(
        own.scores, weights[:, None] * truth, -1, move, goal, 1 / 3
    )
    np.testing.assert_allclose(gradient, pure, atol=1e-5)


def test_vector_scaling_lowers_for_accelerators():
    free, rows = np.zeros(8, "f"), (np.ones((3, 9), "f"), np.arange(9) % 3, np.ones(9, "f"))
    assert lowers(fits._surprise, free, rows, free[:3], free[:6]).out_avals[1].shape == (8,)


def test_regions_get_weight_only_if_they_help_on_held_out_images():
    own, random = sample(), np.random.default_rng(5)
    held, noise = np.arange(20) < 10, random.normal(size=own.scores.shape).astype("f")
    truth = np.eye(4, dtype="f")[own.labels]
    assert best_weight(ScoredPixels(own, noise + truth), held, SHARES) >= 0.5
    seen_only = noise + 9 * truth * ~held[own.images, None]
    assert best_weight(ScoredPixels(own, seen_only), held, SHARES) == 0
