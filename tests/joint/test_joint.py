"""The paper's functions against the same method run pixel by pixel, on forests of any shape."""

import doctest
import os
import re
import subprocess
import sys
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.svm import LinearSVC

from jcseg_jax import joint
from jcseg_jax.joint import descent, forests, objectives, svms
from jcseg_jax.joint import truth as truth_kinds
from tests.helpers import ROOT, brute_labels, brute_loss, lowers, random_scores
from tests.manual import follow

CLASSES, NODES, SEEDS = 4, 24, range(6)
# Exact in binary, so that ties are ties in every precision.
GRIDS = {"a_grid": [-12, -8, -7, -4, -2], "b_grid": [-8, -3.5, -1, 0, 2, 7]}
START = np.array([[-7.0] * CLASSES, [0.0] * CLASSES])
loss = jax.jit(joint.loss, static_argnames="objective")
line_search = jax.jit(partial(joint.line_search, **GRIDS))
calibrate = jax.jit(partial(joint.calibrate, **GRIDS), static_argnames="objective")


def any_tree(random, leaves):
    """With one to four children a node, and often several roots."""
    parents, roots = list(range(leaves)), list(range(leaves))
    for node in range(leaves, leaves + random.integers(leaves)):
        for _ in range(min(len(roots), random.integers(1, 5))):
            parents[roots.pop(random.integers(len(roots)))] = node
        parents.append(node)
        roots.append(node)
    return np.array(parents)


@cache
def problem(seed, weak=False):
    """Images with one to three trees of any length; their maxima; their truth. Odd seeds tie."""
    random, images, counts = np.random.default_rng(seed), random_scores(seed, tags=weak), []
    for image in images:
        leaves = image["superpixels"].max() + 1
        image["parents"] = [any_tree(random, leaves) for _ in range(random.integers(1, 4))]
        scores = [random.normal(size=(len(tree), CLASSES)).astype("f") for tree in image["parents"]]
        image["trees"] = [np.round(2 * tree) / 2 for tree in scores] if seed % 2 else scores
        counts.append(np.zeros((leaves, CLASSES + 1), int))
        np.add.at(counts[-1], (image["superpixels"], image.get("labels", -1)), 1)
    parents, scores = ([image[key] for image in images] for key in ("parents", "trees"))
    padded = joint.pad_forests(parents, scores, [count[:, :-1] for count in counts], NODES)
    best = jax.vmap(joint.top_down_max)(padded.parents, padded.scores)
    tags = np.array([image.get("tags") for image in images])
    return images, best, joint.Tags(tags, padded.images) if weak else padded.counts


def slow_loss(images, a, b, objective=None):
    labels = [brute_labels(image | {"scores": image["trees"]}, a, b) for image in images]
    default = "hamming" if "tags" in images[0] else "class_accuracy"
    return brute_loss(images, labels, objective or default)


def slow_line_search(loss_of, parameters, label):
    for row, grid in enumerate(GRIDS.values()):
        for value in grid:
            trial = parameters.copy()
            trial[row, label] = value
            parameters = trial if loss_of(*trial) < loss_of(*parameters) - 1e-9 else parameters
    return parameters


def slow_descent(loss_of):
    before, parameters = None, START
    while not np.array_equal(before, parameters):
        before = parameters
        for label in range(CLASSES):
            parameters = slow_line_search(loss_of, parameters, label)
    return parameters


def remembered(images, objective=None):
    """`slow_loss`, which is slow indeed."""
    known = {}

    def loss_of(a, b):
        if (key := (*a, *b)) not in known:
            known[key] = slow_loss(images, a, b, objective)
        return known[key]

    return loss_of


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("objective", [None, "mean_iou", "hamming", "balanced_hamming"])
def test_the_loss_is_that_of_each_pixels_best_region(objective, seed):
    images, best, truth = problem(seed, weak="hamming" in str(objective))
    random = np.random.default_rng(seed)
    a, b = -random.choice([1.0, 2, 4], CLASSES), random.choice([0.0, 1], CLASSES)
    found = loss(best, truth, a, b, objective=objective and getattr(objectives, objective))
    assert found == pytest.approx(slow_loss(images, a, b, objective), abs=1e-6)


def test_the_maximum_reaches_the_end_of_a_chain_and_has_a_gradient():
    leaves = 200
    parents = np.r_[leaves, leaves : 2 * leaves - 1, leaves + 1 : 2 * leaves - 1, 2 * leaves - 2]
    scores = np.zeros((1, len(parents), 2), np.float32)
    scores[0, -1, 0] = scores[0, 0, 1] = 5
    best = forests.leaf_maxima(parents[None], scores, leaves)
    assert best.tolist() == [[5, 5]] + [[5, 0]] * (leaves - 1)
    gradient = jax.grad(lambda x: joint.top_down_max(parents[None], x)[:leaves, 0].sum())(scores)
    assert gradient[0, -1, 0] == gradient.sum() == leaves


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("weak", [False, True])
def test_a_line_search_tries_every_candidate(weak, seed):
    (images, best, truth), label = problem(seed, weak), seed % CLASSES
    expected = slow_line_search(remembered(images), START, label)
    found = line_search(best, truth, *START, label)
    np.testing.assert_array_equal([found.a, found.b], expected)
    assert found.loss == pytest.approx(slow_loss(images, *expected), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weak", [False, True])
def test_the_descent_takes_the_papers_steps_until_none_moves(weak, seed):
    images, best, truth = problem(seed, weak)
    expected, found = slow_descent(loss_of := remembered(images)), calibrate(best, truth)
    np.testing.assert_array_equal([found.a, found.b], expected)
    assert found[2:] == pytest.approx((loss_of(*expected), loss_of(*START)), abs=1e-6)


def test_an_objective_may_be_any_function_of_the_counts():
    def power_mean_iou(counts):
        ious = counts.hits / (counts.truth + counts.false_alarms)
        return -((jnp.sqrt(ious).sum() / counts.classes) ** 2)

    _, best, counts = problem(0)
    best, counts = np.asarray(best).reshape(-1, CLASSES), counts.reshape(-1, CLASSES)

    def loss_of(a, b):
        claimed = np.eye(CLASSES)[(a * best + b).argmin(axis=1)]
        hits, truth = (claimed * counts).sum(axis=0), counts.sum(axis=0)
        ious = hits / (truth + counts.sum(axis=1) @ claimed - hits).clip(1)
        return -(np.sqrt(ious[truth > 0]).mean() ** 2)

    found = calibrate(best, counts, objective=power_mean_iou)
    np.testing.assert_array_equal([found.a, found.b], slow_descent(loss_of))
    assert found.initial_loss > found.loss == pytest.approx(loss_of(*np.array(found[:2])))


@pytest.mark.parametrize("factor", [1e-6, 0.37, 2.0**40])
def test_counts_may_be_fractions_or_beyond_32_bits(factor):
    _, best, counts = problem(0)
    plain, scaled = calibrate(best, counts), calibrate(best, counts * np.float32(factor))
    assert scaled.loss == pytest.approx(float(plain.loss), abs=1e-5)
    in_pixels = loss(best, counts * np.float32(factor), -1, 0, objective=lambda c: c.total)
    assert in_pixels == pytest.approx(counts.sum() * factor, rel=1e-5)


def test_experiments_run_under_vmap():
    _, best, counts = problem(2)
    starts, times = np.float32([-2, -7, -11]), np.random.default_rng(0).integers(3, size=(3, 6))
    resampled = counts * np.float32(times)[:, :, None, None]
    together = jax.vmap(calibrate, (None, 0, 0))(best, resampled, starts)
    assert len(set(together.loss.tolist())) == 3
    for index in range(3):
        alone = calibrate(best, resampled[index], starts[index])
        for whole, part in zip(together, alone, strict=True):
            np.testing.assert_array_equal(whole[index], part)


@pytest.mark.parametrize("weak", [False, True])
def test_the_smoothed_loss_nears_the_true_one_and_has_a_gradient(weak):
    _, best, truth = problem(0, weak)
    smoothed = jax.jit(jax.value_and_grad(lambda b, t: joint.loss(best, truth, -1, b, None, t)))
    b, step = np.zeros(CLASSES, "f"), np.float32([0, 0.003, 0, 0])
    assert smoothed(b, 1e-4)[0] == pytest.approx(float(loss(best, truth, -1, 0)), abs=1e-4)
    slope = (smoothed(b + step, 0.5)[0] - smoothed(b - step, 0.5)[0]) / 0.006
    assert smoothed(b, 0.5)[1][1] == pytest.approx(float(slope), rel=0.02) and abs(slope) > 1e-3


def test_a_calibration_within_a_gradient_is_a_constant():
    _, best, counts = problem(0)
    found = calibrate(best, counts)
    soft = partial(joint.loss, counts=counts, temperature=2.0)
    fixed = jax.jit(jax.grad(partial(soft, a=found.a, b=found.b)))(best)
    refitted = jax.grad(lambda x: soft(x, **dict(zip("ab", calibrate(x, counts), strict=False))))
    np.testing.assert_allclose(jax.jit(refitted)(best), fixed, atol=1e-6)


def test_the_least_of_floats_is_found_among_integers():
    values = np.float32([3, -np.inf, 0.5, -2.5, -1e-30, np.inf, 1e-30, -7, -7.0001, np.inf])
    cells, expected = np.int32([0, 1, 0, 1, 2, 2, 2, 3, 3, 4]), np.full(6, np.inf, "f")
    np.minimum.at(expected, cells, values)
    least = partial(truth_kinds.least, size=6)
    np.testing.assert_array_equal(jax.jit(least)(cells, values), expected)
    assert re.search(r":i32\[6\] = scatter-min", str(jax.make_jaxpr(least)(cells, values)))


def test_a_truth_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="but the truth has"):
        joint.loss(np.zeros((5, 3)), np.zeros((4, 3)), -1, 0)


def test_the_svms_are_liblinears_at_each_strength_of_a_batch():
    random, strengths = np.random.default_rng(0), np.float32([0.01, 1])
    labels = random.choice(3, 500, p=[0.7, 0.25, 0.05])
    features = (np.eye(3, 6)[labels] + random.normal(size=(500, 6))).astype("f")
    targets = (2 * np.eye(3, dtype=int)[labels] - 1) * (random.random((500, 3)) > 0.1)
    fit = jax.vmap(partial(joint.fit_svms, features, targets, tolerance=1e-7))
    for strength, weights in zip(strengths, np.asarray(fit(strengths)), strict=True):
        for ours, signs in zip(weights, targets.T, strict=True):
            x, y = features[signs != 0], signs[signs != 0]
            peer = LinearSVC(C=1 / (strength * len(y)), class_weight="balanced", tol=1e-8).fit(x, y)
            np.testing.assert_allclose(ours, np.append(peer.coef_, peer.intercept_), atol=2e-3)


@pytest.mark.parametrize("weak", [False, True])
def test_the_descent_lowers_for_accelerators_and_scatters_only_integers(weak):
    _, best, truth = problem(0, weak)
    program = lowers(joint.calibrate, best, truth).mlir_module()
    scatters = [part.split("}) : ")[1].split(" loc")[0] for part in program.split('.scatter"')[1:]]
    many = [types for types in scatters if f"tensor<{best.size // CLASSES}x" in types]
    assert many and all(types.endswith("i32>") for types in many)


def test_the_maximum_and_the_svms_lower_for_accelerators():
    ones = partial(np.ones, dtype=np.float32)
    assert lowers(joint.fit_svms, ones((9, 4)), ones((9, 3))).out_avals[0].shape == (3, 5)
    exported = lowers(joint.top_down_max, np.zeros((2, 8), np.int32), ones((2, 8, 3)))
    assert exported.out_avals[0].shape == (8, 3)


def check_sharding():
    """Run by the next test, on two devices."""
    jax.config.update("jax_disable_most_optimizations", True)
    features, targets = np.random.default_rng(0).normal(size=(2, 40, 3)).astype("f")
    trees = np.full((2, 1, 3), 2), features[:6].reshape(2, 1, 3, 3)
    calls = [(joint.fit_svms, (features, np.sign(targets))), (jax.vmap(joint.top_down_max), trees)]
    for function in calibrate, partial(line_search, a=-7, b=0, label=1), partial(loss, a=-7, b=0):
        calls += [(function, problem(0, weak)[1:]) for weak in (False, True)]
    for function, arguments in calls:
        for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
            mesh = jax.make_mesh((2,), ("images",), (kind,))
            leaves, structure = jax.tree.flatten(arguments)
            specs = [jax.NamedSharding(mesh, jax.P(*["images"][: np.ndim(x)])) for x in leaves]
            found = function(*structure.unflatten(jax.device_put(leaves, specs)))
            jax.tree.map(
                partial(np.testing.assert_allclose, atol=1e-5), found, function(*arguments)
            )


@pytest.mark.slow
def test_sharded_images_give_the_same_results():
    program = "from tests.joint.test_joint import check_sharding; check_sharding()"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], env=environment, cwd=ROOT, check=True)


@pytest.mark.parametrize("module", [descent, forests, svms, truth_kinds])
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.slow
def test_the_manual(tmp_path):
    names = follow("joint.md", tmp_path)
    assert names["fit"].loss < names["fit"].initial_loss
