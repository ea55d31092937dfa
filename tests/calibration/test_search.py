"""The factored, compiled search against the paper's algorithm run pixel by pixel."""

from functools import partial

import jax
import numpy as np
import pytest

from jcseg_jax import Calibration, calibrate
from jcseg_jax.calibration.goals import goal_of
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.descent import Experiment, sweep_batch
from jcseg_jax.calibration.search.exact import propose
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.joint.line import Best, Line
from jcseg_jax.joint.truth import as_truth
from tests.helpers import brute_labels, brute_loss, lowers, random_scores

OBJECTIVES = ["class_accuracy", "pixel_accuracy", "mean_iou", "dice", "hamming", "balanced_hamming"]
# Exact in binary, so that ties are ties in every precision.
GRIDS = {"a_grid": [-12, -8, -7, -4, -2], "b_grid": [-8, -3.5, -1, 0, 2, 7]}


def loss_of(images, a, b, objective):
    return brute_loss(images, [brute_labels(image, a, b) for image in images], objective)


@pytest.mark.parametrize("seed", range(6))
def test_labels_match_brute_force(seed):
    random = np.random.default_rng(seed)
    a, b = -random.choice([1.0, 2, 4], 4), random.choice([0.0, 1], 4)
    for image in random_scores(seed, ties=seed % 2):
        np.testing.assert_array_equal(Calibration(a, b).apply(image), brute_labels(image, a, b))


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(4))
def test_a_sweep_takes_the_steps_of_the_papers_algorithm(objective, seed):
    images = random_scores(seed, ties=seed % 2, tags="hamming" in objective)
    parameters = np.array([[-7.0] * 4, [0.0] * 4])
    initial = best = loss_of(images, *parameters, objective)
    for label in range(4):
        for row, grid in enumerate(GRIDS.values()):
            for value in grid:
                trial = parameters.copy()
                trial[row, label] = value
                loss = loss_of(images, *trial, objective)
                if loss < best - 1e-9:
                    parameters, best = trial, loss

    result = calibrate(images, objective=objective, max_sweeps=1, **GRIDS)
    assert result.losses == pytest.approx([initial, best], abs=1e-6)
    assert (result.initial_loss, result.loss) == pytest.approx((initial, best), abs=1e-6)
    np.testing.assert_array_equal([result.a, result.b], parameters)


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_value_on_a_fine_grid_beats_the_exact_search(objective):
    random = np.random.default_rng(0)
    # Many rows make for several breakpoints in a bin, so the sorting step has work to do.
    labels = random.choice(3, (60, 8, 8), p=[0.7, 0.25, 0.05])
    scores = np.eye(3)[labels] + random.normal(size=(60, 8, 8, 3)) * [1, 0.7, 0.4]
    scores = (scores - np.median(scores.max(axis=-1))).astype(np.float32)
    key = "tags" if "hamming" in objective else "labels"
    truth = random.random((60, 3)) < 0.5 if key == "tags" else labels
    images = [{"scores": s, key: t} for s, t in zip(scores, truth, strict=True)]
    result = calibrate(images, objective=objective, search="exact", max_sweeps=200)

    def loss(a, b):
        return brute_loss(images, np.argmin(a * scores + b, axis=-1), objective)

    assert result.loss == pytest.approx(loss(result.a, result.b), abs=1e-6)
    assert result.loss < result.initial_loss
    for label in range(3):
        for shift in np.r_[np.linspace(-20, 20, 41), np.linspace(-0.3, 0.3, 121)]:
            assert loss(result.a, result.b + shift * np.eye(3)[label]) > result.loss - 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["mean_iou", "dice", "balanced_hamming"])
@pytest.mark.parametrize("moves_a", [True, False])
def test_one_exact_line_search_finds_the_best_of_all_breakpoints(objective, moves_a):
    random, weak = np.random.default_rng(1), "hamming" in objective
    scores = random.normal(size=(256, 8, 3)).astype(np.float32)
    truth = random.random((256, 3)) < 0.5 if weak else random.integers(-1, 3, (256, 8))
    key = "tags" if weak else "labels"
    rows = [ImageScores(s, **{key: t}) for s, t in zip(scores, truth, strict=True)]
    table = CalibrationData(rows, "abc").table
    goal = goal_of(CalibrationSettings(objective=objective), "abc", weak)

    @jax.jit
    def proposals(table):
        rival = Best(table.scores[1:].max(axis=0), table.scores[1:].argmax(axis=0) + 1)
        line = Line(0, table.scores[0], rival, 0.3 if moves_a else -1.0, moves_a)
        a_range = np.float32([-50, -0.02])
        return propose(goal, a_range, table.images >= 0, line, as_truth(table.truth), -1.0)

    images = (
        [{"scores": scores, key: truth}]
        if not weak
        else [{"scores": scores, key: t} for t in truth]
    )

    def loss(value):
        a, b = (value, 0.3) if moves_a else (-1, value)
        labels = np.argmin([a, -1, -1] * scores + [b, 0, 0], axis=-1)
        return brute_loss(images, labels if weak else [labels], objective)

    own, rival = scores[..., 0].astype(float).ravel(), scores[..., 1:].max(axis=-1).ravel()
    points = np.sort(-(rival + 0.3) / own if moves_a else own - rival)
    points = (
        np.r_[-50, points[(points > -50) & (points < -0.02)], -0.02]
        if moves_a
        else np.r_[-99, points, 99]
    )
    between = (points[1:] + points[:-1]) / 2
    best = min(map(loss, between))
    assert min(map(loss, np.array(proposals(table), float))) <= best + 1e-7


def test_the_defaults_of_the_grid_search_are_the_papers():
    result = calibrate(random_scores(0, images=12), search="grid")
    for values, start, grid in ((result.a, -7, (-12, -2)), (result.b, 0, (-10, 10))):
        allowed = np.append(np.linspace(*grid, 10), start)
        assert np.abs(values[:, None] - allowed).min(axis=1).max() < 1e-6
        assert (values != start).any()


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("truth", [{"labels": np.arange(4) % 3}, {"tags": np.ones(3, bool)}])
def test_a_batch_of_sweeps_lowers_for_accelerators(truth, exact):
    data = CalibrationData([ImageScores(np.ones((4, 3), "f"), **truth)], "abc")
    goal = goal_of(CalibrationSettings(), "abc", data.weak)
    single = Experiment(*-np.ones((4, 3), "f"), goal, np.ones(1, np.int32))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), single)
    exported = lowers(partial(sweep_batch, exact=exact), *data.table[:3], batch)
    assert exported.out_avals[0].shape == (2, 3)
