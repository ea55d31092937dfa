import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import FLIPS
from jcseg_jax.heads.linear.filters import guided
from jcseg_jax.heads.linear.fitting import estimate_shares
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import Quota, Rows, balanced, features_at, rows_of, selected
from jcseg_jax.heads.linear.softmax import grid_scores
from jcseg_jax.heads.linear.solver import solve
from tests.heads.test_every_head import CLASSES, NEW, TILES, accuracy
from tests.helpers import lowers


@pytest.fixture(scope="module")
def head():
    return Linear.fit(TILES, CLASSES)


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
    own, cells = head.softmax, np.argwhere(np.ones(NEW.maps.bands.shape[:2]))
    features = (features_at(NEW.maps, cells) - own.moments[0]) / own.moments[1]
    logits = (features @ own.kernel + own.bias)[:, head.learned]
    chances = np.exp(log_softmax(logits + np.log(own.shares[head.learned]) / 2, axis=1))
    expected = guided(chances.reshape(*NEW.maps.bands.shape[:2], -1), NEW.maps.bands)[:-1, :-1]
    found = np.exp(head.scores(NEW.maps, NEW.heights))[..., head.learned]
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
    np.testing.assert_allclose(guided(values, bands)[6, 6], np.mean(fits, axis=0), atol=1e-4)


def test_the_bands_alone_can_tell_the_classes():
    def blind(tile):
        return tile._replace(maps=tile.maps._replace(codes=tuple(0 * c for c in tile.maps.codes)))

    assert accuracy(Linear.fit([*map(blind, TILES)], CLASSES), blind(NEW)) > 0.6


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
            rest = np.arange(400) < 100, np.full(400, image), labels, np.ones(400)
            parts.append(Rows(features, labels, *rest))
        return Linear.of_rows(parts, (1, 1, 1, 60, 35), 2).softmax.kernel

    shares = [np.linalg.norm(own[3:98]) / np.linalg.norm(own[:3]) for own in map(kernel_of, (0, 1))]
    # With one factor for both, the rivals would get the larger share.
    assert shares[0] < 0.7 * shares[1]


def test_a_mirrored_view_describes_the_same_cells():
    labels = np.arange(16 * 32).reshape(16, 32) % 5 - 1
    views = []
    for axes in FLIPS:
        bands = np.pad(np.flip(labels, axes), (0, 1))[..., None].astype(np.float16)
        views.append(FeatureMaps(NEW.maps.codes, NEW.maps.ranges, bands))
    rows = rows_of(views, labels, 7, np.random.default_rng(0), Quota(50, 30))
    np.testing.assert_array_equal(rows.features[:, 20], rows.labels)
    assert np.bincount(rows.labels[~rows.anywhere]).tolist() == [50] * 4
    drawn, anywhere = selected([rows, rows._replace(images=rows.images + 1)], 40)
    np.testing.assert_array_equal(drawn.features[:, 20], drawn.labels)
    assert (len(drawn.labels), len(anywhere.labels)) == (40, 20) and anywhere.anywhere.all()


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


def test_fitting_and_prediction_lower_for_accelerators(head):
    assert lowers(solve, *map(jnp.asarray, problem(0))).out_avals[1].shape == (2, 4, 200)
    assert lowers(grid_scores, head.softmax, NEW.maps).out_avals[0].shape == (16, 32, CLASSES)
