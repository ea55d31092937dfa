from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

from jcseg_jax.features.tiles import Tile
from jcseg_jax.heads.head import Answered, Plan
from jcseg_jax.heads.linear.filters import guided, planes_of, pyramid
from jcseg_jax.heads.linear.fitting import estimate_shares, fit_softmax, solve
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import ANSWER, Rows, Sample, balanced, features_at, sample_of
from tests.heads.tiles import CLASSES, NEW, TILES, GeneratedTile, accuracy, scores_of, training_set
from tests.helpers import lowers


@pytest.fixture(scope="module")
def head():
    return Linear.fit(training_set())


def problem(seed, models=2):
    random = np.random.default_rng(seed)
    labels = random.integers(3, size=200)
    inputs = (random.normal(size=(200, 6)) + np.eye(6)[labels]).astype("f")
    weights, gains = random.dirichlet(np.ones(200), models), random.uniform(0.3, 2, (models, 6))
    allowed = np.tile([True, True, True, False], (models, 1))
    start = np.zeros((models, 4, 6), "f")
    return start, inputs, labels, weights.astype("f"), gains.astype("f"), allowed, np.float32(0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_reaches_the_minimum_of_scikit_learn(seed):
    _, inputs, labels, weights, gains, _, penalty = arguments = problem(seed)
    found, logits = map(np.asarray, solve(*arguments))

    def loss(kernel, model):
        likelihoods = log_softmax(inputs * gains[model] @ kernel.T, axis=1)[np.arange(200), labels]
        return penalty / 2 * np.sum(kernel**2) - weights[model] @ likelihoods

    ours = best = 0
    for model in range(2):
        peer = LogisticRegression(C=1 / penalty, fit_intercept=False, tol=1e-7)
        peer.fit(inputs * gains[model], labels, weights[model])
        ours, best = ours + loss(found[model, :3], model), best + loss(peer.coef_, model)
        expected = found[model, :3] @ (inputs * gains[model]).T
        np.testing.assert_allclose(logits[model, :3], expected, atol=1e-3)
    assert best - 1e-4 < ours < 1.011 * best
    assert not found[:, 3].any()


def test_scoring_each_map_at_its_stride_equals_scoring_each_cells_features(head):
    own, cells = head.softmax, np.argwhere(np.ones(NEW.plain.bands.shape[:2]))
    features = (features_at(NEW.plain, cells) - own.moments[0]) / own.moments[1]
    logits = (features @ own.kernel + own.bias)[:, head.learned]
    chances = np.exp(log_softmax(logits + np.log(own.shares[head.learned]) / 2, axis=1))
    planes = chances.T.reshape(-1, *NEW.plain.bands.shape[:2])
    expected = guided(planes, planes_of(NEW.plain.bands)).transpose(1, 2, 0)[:-1, :-1]
    found = np.exp(scores_of(head))[..., head.learned]
    np.testing.assert_allclose(
        found, expected.clip(0) / expected.clip(0).sum(2)[..., None], atol=1e-3
    )


def test_the_guided_filter_is_a_mean_of_each_windows_regression():
    random = np.random.default_rng(0)
    values, bands = random.random((13, 13, 2), "f"), random.random((13, 13, 3), "f")
    guide, fits = bands.mean(axis=2), []
    for top, left in np.ndindex(7, 7):
        x, y = (own[top : top + 7, left : left + 7].reshape(49, -1) for own in (guide, values))
        slope = np.mean((x - x.mean()) * y, axis=0) / (x.var() + 2e-4)
        fits.append(y.mean(axis=0) + slope * (guide[6, 6] - x.mean()))
    found = guided(planes_of(values), planes_of(bands))[:, 6, 6]
    np.testing.assert_allclose(found, np.mean(fits, axis=0), atol=1e-4)


def test_the_pyramid_is_of_binomial_blurs():
    level = np.random.default_rng(0).random((2, 33, 65), "f")
    for found in pyramid(level):
        kernel = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)[None]
        blurred = ndimage.convolve(level, kernel, mode="nearest")
        np.testing.assert_allclose(found[-2:], level - blurred, atol=1e-6)
        level = blurred[:, ::2, ::2]


def test_the_bands_alone_can_tell_the_classes():
    def blind(tile):
        return replace(
            tile, plain=tile.plain._replace(codes=tuple(0 * c for c in tile.plain.codes))
        )

    assert accuracy(Linear.fit(training_set([*map(blind, TILES)])), blind(NEW)) > 0.6


def test_coarse_maps_count_as_far_as_they_hold_on_other_images():
    def kernel_of(shared):
        """Coarse maps tell the classes apart in each image, in a shared way or in rival ways."""
        random, parts = np.random.default_rng(0), []
        codes = random.normal(size=(3, 95))
        codes = codes[[0, 0, 0]] if shared else codes - codes.mean(axis=0)
        for image in range(3):
            labels, features = np.arange(400) % 2, random.normal(size=(400, 104)).astype("f")
            features[:, :3] += 1.5 * labels[:, None]
            features[:, 3:98] += 3 * (labels[:, None] - 0.5) * codes[image]
            parts.append(Rows(features, labels, np.full(400, image), labels, np.ones(400, bool)))
        rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
        return fit_softmax(Sample(rows, np.ones(1200), rows, [1, 1, 1, 60, 35], 2)).kernel

    shares = [np.linalg.norm(own[3:98]) / np.linalg.norm(own[:3]) for own in map(kernel_of, (0, 1))]
    # With one factor for both, the rivals would get the larger share.
    assert shares[0] < 0.7 * shares[1]


def test_a_rows_weight_counts_as_so_many_copies_of_it():
    random = np.random.default_rng(0)
    labels, features = np.arange(60) % 3, random.normal(size=(60, 11)).astype("f")
    features[:, :3] += np.eye(3)[labels]
    rows = Rows(features, labels, 0 * labels, 0 * labels, np.ones(60, bool))
    copies = np.where(np.arange(60) < 6, 20, 1)
    repeated = rows.take(np.arange(60).repeat(copies))
    repeated = repeated._replace(is_novel=np.arange(copies.sum()) < 60)
    weighted, copied, plain = (
        fit_softmax(Sample(taken, weights, rows, [1] * 5, 3)).kernel
        for taken, weights in [(rows, copies), (repeated, np.ones(174)), (rows, np.ones(60))]
    )
    np.testing.assert_allclose(weighted, copied, atol=1e-3)
    assert np.abs(weighted - plain).max() > 0.2


def test_an_answer_is_described_at_its_place_and_two_cells_to_each_side():
    cell = np.array([5, 9])
    spot = Answered(0, *(cell + 0.5) / TILES[0].labels.shape)
    sample = sample_of(training_set(answers={spot: 1}))
    cells = cell + np.array([(0, 0), (-2, 0), (2, 0), (0, -2), (0, 2)])
    expected = features_at(TILES[0].plain, cells)
    np.testing.assert_allclose(sample.nearby, [expected], atol=1e-4)
    np.testing.assert_allclose(sample.labelled.features[-1], expected[0], atol=1e-4)


def test_answers_that_slip_over_an_edge_are_learned_beside_it():
    random, labels = np.random.default_rng(0), np.arange(60) % 2
    nearby = random.normal(0, 0.1, (60, 5, 11)).astype("f") + labels[:, None, None]
    # These answers of class 1 lie just outside it, and it begins at their last place.
    nearby[1:24:2, :-1] -= 1
    rows = Rows(nearby[:, 0], labels, 0 * labels, np.full(60, ANSWER), np.ones(60, bool))
    sample = Sample(rows, np.ones(60), rows._replace(labels=0 * labels - 1), [1] * 5, 2)
    moved, fixed = (
        fit_softmax(sample._replace(nearby=places)).chances(np.zeros((1, 11)))[0, 1]
        for places in (nearby, nearby[:, :1])
    )
    assert moved < 0.7 * fixed


def test_a_mirrored_view_describes_the_same_cells():
    class Mirrored(GeneratedTile):
        def maps(self, view=0):
            bands = np.pad(np.flip(self.labels, [(), 1, 0, (0, 1)][view]), (0, 1))
            return self.plain._replace(bands=bands[..., None].astype(np.float16))

    labels = np.arange(16 * 32, dtype=np.int16).reshape(16, 32) % 5 - 1
    tiles = [Mirrored(image, NEW.plain, labels) for image in (7, 8)]
    sample = sample_of(training_set(tiles, views=4, plan=Plan(rows=200)))
    for rows in (sample.labelled, sample.anywhere):
        np.testing.assert_array_equal(rows.features[:, 20], rows.labels)
    assert np.bincount(sample.labelled.labels).tolist() == [50] * 4
    assert len(sample.anywhere.labels) == 100 and -1 in sample.anywhere.labels


def test_rows_that_were_kept_are_those_that_would_be_drawn_anew():
    few = training_set(TILES[:2], plan=Plan(rows=256), views=2)
    sample_of(few)
    kept, more = dict(few.memo), replace(few, all_tiles=TILES)
    np.testing.assert_equal(tuple(sample_of(more)), tuple(sample_of(replace(more, memo={}))))
    assert len(kept) == 2 and all(more.memo[tile] is rows for tile, rows in kept.items())


def test_a_stroke_that_crosses_tiles_is_one_stroke():
    class Placed(GeneratedTile):
        @property
        def tile(self):
            return Tile(0, 32 * self.emphasis, (32, 64), (32, 96))

    labels = np.full((16, 48), -1, np.int16)
    labels[2], labels[8, :4], labels[8, -4:] = 0, 0, 0
    tiles = [Placed(0, NEW.plain, labels[:, 16 * at :][:, :32], at) for at in (0, 1)]
    assert np.bincount(sample_of(training_set(tiles)).labelled.strokes).tolist() == [0, 64, 4, 4]


def test_rows_are_shared_among_classes_and_then_among_images():
    labels, images = np.repeat([[0, 0, 1, 2], [0, 1, 0, 1]], [900, 30, 500, 4], axis=1)
    chosen = balanced(labels, images, 104)
    assert np.bincount(2 * labels[chosen] + images[chosen]).tolist() == [25, 25, 50, 0, 0, 4]


def test_class_shares_are_recovered_from_a_timid_balanced_model():
    random, shares = np.random.default_rng(0), np.array([0.85, 0.12, 0.03])
    labels = random.choice(3, 20_000, p=shares)
    logits = 2.5 / 2 * (2.5 * np.eye(3)[labels] + random.normal(size=(20_000, 3)))
    assert np.exp(log_softmax(logits, axis=1)).mean(axis=0)[2] > 0.09
    np.testing.assert_allclose(estimate_shares(logits, 0 * labels - 1), shares, atol=0.03)
    np.testing.assert_allclose(estimate_shares(0 * logits, labels), shares, atol=0.02)


def test_prediction_lowers_for_accelerators(head):
    assert lowers(head.traced, NEW.plain, NEW.tile.heights).out_avals[0].shape == (16, 32, CLASSES)
