import jax
import numpy as np
import pytest
from sklearn.svm import LinearSVC

from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.svm import samples
from jcseg_jax.regions.svm.mining import mine
from jcseg_jax.regions.svm.problem import BLOCK_ROWS, Problem, score_blocks
from jcseg_jax.regions.svm.training import NEVER, alternate, relabel, strengths_for, train_svms
from jcseg_jax.store.atomic import scratch_file
from jcseg_jax.store.stacked import StackedRows


def problem(rows=6000, seed=0):
    random = np.random.default_rng(seed)
    labels = random.choice(4, rows, p=[0.7, 0.2, 0.09, 0.01])
    features = random.normal(size=(4, 16))[labels] * 0.6 + random.normal(size=(rows, 16))
    targets = np.where(labels[:, None] == np.arange(4), 1, -1) * (random.random((rows, 4)) > 0.1)
    return features.astype(np.float16), targets.astype(np.int8)


def objective(weights, features, signs, strength):
    losses = np.maximum(0, 1 - signs * (features @ weights[:-1] + weights[-1])) ** 2
    return (
        strength / 2 * weights @ weights + (losses[signs > 0].mean() + losses[signs < 0].mean()) / 2
    )


@pytest.mark.parametrize("strength", [0.01, 2.0])
@pytest.mark.parametrize(("working_set", "tolerance"), [(10_000, 1e-3), (600, 1e-2)])
def test_objective_is_linear_svcs(strength, working_set, tolerance):
    features, targets = problem()
    ours = train_svms(
        features, targets, regularization=strength, working_set=working_set, tolerance=tolerance
    )
    assert ours.gap <= tolerance
    for weights, signs, reported in zip(ours.weights, targets.T, ours.objectives, strict=True):
        x, y = features[signs != 0].astype(float), signs[signs != 0]
        peer = LinearSVC(C=1 / (strength * len(y)), class_weight="balanced", tol=1e-8).fit(x, y)
        best = objective(np.append(peer.coef_, peer.intercept_), x, y, strength)
        assert objective(weights, x, y, strength) == pytest.approx(best, rel=tolerance)
        assert reported == pytest.approx(objective(weights, x, y, strength), rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_fixed_c_is_liblinears_even_where_a_sample_would_overfit(seed):
    features, targets = problem(seed=seed)
    features *= np.geomspace(4, 0.1, 16).astype(np.float16)
    strengths, said = strengths_for(0.5, targets), []
    ours = train_svms(
        features, targets, regularization=strengths, working_set=600, report=said.append
    )
    assert "classes to go" in said[0]
    assert ours.gap <= 0.01
    for weights, signs, strength in zip(ours.weights, targets.T, strengths, strict=True):
        x, y = features[signs != 0].astype(float), signs[signs != 0]
        peer = LinearSVC(C=0.5, class_weight="balanced", tol=1e-8).fit(x, y)
        best = objective(np.append(peer.coef_, peer.intercept_), x, y, strength)
        assert objective(weights, x, y, strength) == pytest.approx(best, rel=0.01)


def test_a_rare_positive_is_mined_even_while_it_is_easy():
    features, targets = problem(BLOCK_ROWS)
    targets[:, 3] = -1
    targets[7, 3] = 1
    costs = np.float32(0.5 / np.stack([(targets > 0).sum(axis=0), (targets < 0).sum(axis=0)]))
    hard = targets.T * (np.arange(len(targets)) >= 2000)[None]
    whole = Problem(features, targets, costs, np.ones(4), 0.01)
    _, mined, stands_for = mine(whole, [hard], 200, np.random.default_rng(0))
    assert stands_for[mined[:, 3] > 0].tolist() == [1]


@pytest.mark.parametrize("memory", [0, 50_000])
def test_streaming_from_disk_changes_nothing(memory, tmp_path):
    features, targets = problem()
    parts = np.split(features, [10, 10, 900, 5000])
    with scratch_file(tmp_path) as file:
        streamed = StackedRows(parts.__getitem__, [len(part) for part in parts], 16, memory, file)
        results = [
            train_svms(x, targets, regularization=1.0, working_set=600)
            for x in (features, streamed)
        ]
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(results[0].weights, results[1].weights)


@pytest.mark.parametrize("strength", [1.0, 1e-3])
def test_classes_without_positives_or_without_negatives(strength):
    features, targets = problem()
    targets[:, 3], targets[:, 0] = -1, 1
    svms = train_svms(features, targets, regularization=strength, working_set=600)
    scores = np.concatenate([block for _, block in score_blocks(svms.weights, features)])
    assert (scores[:, 3] == NEVER).all()
    assert scores[:, 0].mean() > 0.3
    again = train_svms(
        features, targets, regularization=strength, start=svms.weights, working_set=600
    )
    np.testing.assert_array_equal(again.weights, svms.weights)


def test_purity():
    pixels = np.array([[8, 2], [5, 5], [7, 3], [4, 0]])
    flat, sizes = Forest(np.arange(4)[None], np.arange(4)[None]), np.array([10, 10, 10, 10])
    # Class 1 is nowhere pure, so the region that overlaps it best is taken.
    assert samples.by_purity(flat, pixels, sizes).tolist() == [[1, -1], [0, 1], [0, 0], [0, 0]]
    pixels[0] = 2, 8
    assert samples.by_purity(flat, pixels, sizes).tolist() == [[-1, 1], [0, 0], [1, 0], [0, 0]]


def test_the_papers_samples():
    superpixels = np.array([[0, 0, 1], [2, 2, 1], [2, 2, 1]], np.int32)
    forest = Forest(superpixels, np.array([[3, 3, 4, 4, 4]], np.int32))
    # Class 1 is one region, joined at a corner. Class 2 is absent.
    labels = np.array([[1, 1, -1], [0, 0, 1], [0, 0, 1]])
    proposals = [[0, 0, -1], [0, 0, -1], [1, 0, -1], [0, 1, -1], [0, 0, -1]]
    assert samples.by_overlap(forest, labels, 3).tolist() == [*proposals, [0, 1, -1], [1, 0, -1]]
    assert (samples.by_overlap(forest, np.full((3, 3), -1), 3) == -1).all()


def test_relabelling_keeps_to_the_tags_and_keeps_negatives():
    targets = np.array([[1, 1, -1], [0, 1, -1], [-1, -1, -1]], np.int8)
    scores = np.array([[0.0, 1, 9], [1, 0, 9], [1, 2, 3]])
    assert relabel(targets, scores).tolist() == [[0, 1, -1], [1, 0, -1], [-1, -1, -1]]


def test_alternation_recovers_region_labels_from_warm_starts():
    random = np.random.default_rng(0)
    labels = np.concatenate([random.choice(random.choice(4, 2), 20) for _ in range(100)])
    features = (3 * np.eye(4, 16)[labels] + random.normal(size=(2000, 16))).astype(np.float16)
    targets = np.concatenate(
        [samples.by_tags(np.isin(range(4), own), 20) for own in labels.reshape(100, 20)]
    )
    starts = []

    def train(targets, start):
        starts.append(start)
        return train_svms(features, targets, regularization=0.1, start=start)

    _, final, rounds = alternate(features, targets, train)
    assert np.mean(final.argmax(axis=1) == labels) > 0.95
    assert ((final < 0) == (targets < 0)).all()
    assert [start is None for start in starts] == [True] + [False] * rounds
    assert 1 <= rounds < 6
    assert alternate(features, targets, train, rounds=3)[2] == 3


def test_the_devices_hold_no_more_than_a_few_blocks_of_targets():
    held, block = [], ((4, BLOCK_ROWS), np.int8)

    class Watched(np.ndarray):
        def __getitem__(self, rows):
            held.append(sum((a.shape, a.dtype) == block for a in jax.live_arrays()))
            return np.asarray(self)[rows]

    features, targets = problem(12 * BLOCK_ROWS)
    train_svms(features.view(Watched), targets, regularization=1.0, working_set=600)
    assert len(held) >= 24 and 1 <= max(held) <= 2
