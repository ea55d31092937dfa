from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax

from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.heads.decoder.crops import CropSampler, CropSource
from jcseg_jax.heads.decoder.decoder import grid_scores
from jcseg_jax.heads.decoder.descent import (
    descent_direction,
    learning_step,
    loss,
    orthogonalised,
    schedule,
    start_learning,
)
from jcseg_jax.heads.decoder.network import DecoderNetwork, framing_of, patches_at
from tests.heads.tiles import GeneratedTile, training_set
from tests.helpers import lowers

CHANNELS = (2, 3, 4, 5, 6)


def random_tile(random, height=64, width=96):
    shapes = [(height // s + 1, width // s + 1, c) for s, c in zip(STRIDES, CHANNELS, strict=True)]
    codes = tuple(random.integers(256, size=shape, dtype=np.uint8) for shape in shapes)
    maps = FeatureMaps(codes, np.float32([[0.01], [-1]]) * random.uniform(1, 2, 20).astype("f"))
    return maps, framing_of(maps, np.linspace(0, 1, height // 32 + 1, dtype="f"), True)


def sampler_of(maps, scene, labels, factor=1):
    data = training_set([GeneratedTile(0, maps, labels), GeneratedTile(1, maps, labels)])
    return CropSampler(data, lambda *_: CropSource(maps, scene, labels), {1: factor})


def test_training_at_points_sees_what_prediction_computes_everywhere():
    random, head = np.random.default_rng(0), DecoderNetwork(CHANNELS, 3, (8, 7, 6, 5))
    head.restore({name: random.normal(0, 0.3, a.shape) for name, a in head.arrays().items()})
    maps, scene = random_tile(random)
    points = np.argwhere(np.ones((33, 49))).astype(np.int32)
    patched = maps._replace(codes=(*patches_at(maps.codes, points), *maps.codes[2:]))

    @jax.jit
    def both(*inputs):
        maps, patched, scene, points = jax.tree.map(lambda array: array[None], inputs)
        dense = head.everywhere(maps.values(), scene)
        return dense[0], head.at_points(patched.values(), scene, points)[0]

    dense, sparse = both(maps, patched, scene, points)
    assert np.std(dense, axis=(0, 1)).min() > 0.1
    np.testing.assert_allclose(sparse.reshape(dense.shape), dense, atol=1e-4)


def test_the_loss_is_cross_entropy_plus_a_soft_iou():
    random = np.random.default_rng(0)
    logits, labels = random.normal(size=(3, 50, 4)).astype("f"), random.integers(3, size=(3, 50))
    weights = np.float32([0.5, 2, 4, 0])
    own, truth = logits[:2].reshape(-1, 4), labels[:2].ravel()
    entropy = -np.log(softmax(own, axis=1)[np.arange(100), truth]).mean()
    found, pixels = softmax(own - np.log(weights.clip(1e-3)) / 2, axis=1), 1 / weights[truth]
    ious = []
    for label in range(3):
        shared = (found[:, label] * pixels)[truth == label].sum()
        ious.append(shared / (found[:, label] @ pixels + pixels[truth == label].sum() - shared))
    ours = loss(*map(jnp.asarray, (logits, labels, np.float32([1, 1, 0]), weights)))
    assert float(ours) == pytest.approx(entropy + 1 - np.mean(ious), rel=1e-4)


@pytest.mark.parametrize(("shape", "rank"), [((90, 12), 12), ((6, 10), 6), ((90, 12), 2)])
def test_muons_direction_is_that_of_optax(shape, rank):
    random = np.random.default_rng(0)
    matrix = jnp.float32(
        random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    )
    muon = optax.contrib.scale_by_muon(beta=0.0, nesterov=False)
    expected, _ = muon.update(matrix, muon.init(matrix))
    ours = orthogonalised(matrix)
    np.testing.assert_allclose(
        ours / np.linalg.norm(ours), expected / np.linalg.norm(expected), atol=2e-3
    )
    assert 0.6 < np.linalg.norm(ours, 2) < 1.25
    assert not orthogonalised(0 * matrix).any()


def test_without_muon_a_step_is_that_of_adamw():
    random, head = np.random.default_rng(0), DecoderNetwork(CHANNELS, 3, (8, 7, 6, 5))
    skeleton, state = start_learning(head.initialised(0), muon=False)
    adamw = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam(b2=0.99))
    ours, theirs = state.optimizer, adamw.init(state.parameters)
    for size in (1, 0.001):
        gradient = jnp.float32(random.normal(0, size, state.parameters.shape))
        direction, ours = descent_direction(skeleton, gradient, ours)
        expected, theirs = adamw.update(gradient, theirs)
        np.testing.assert_allclose(direction, expected, atol=1e-5)


def test_points_carry_their_own_labels_and_patches_and_favour_rare_classes():
    random = np.random.default_rng(0)
    maps, scene = random_tile(random, 192, 256)
    labels = random.choice([-1, 0, 1], (96, 128), p=[0.5, 0.495, 0.005]).astype(np.int16)
    maps.codes[0][:-1, :-1, 0] = labels + 1
    maps.codes[0][..., 1] = np.arange(97)[:, None]
    maps.codes[2][..., 0] = 4 * np.arange(25)[:, None]
    counts = np.bincount(labels[labels >= 0], minlength=3)
    batches = list(map(sampler_of(maps, scene, labels).batch, range(10)))
    crops = [jax.tree.map(itemgetter(place), batch) for batch in batches for place in range(10)]
    for crop in crops:
        centres, top = crop.maps.codes[0][:, 1, 1].astype(int), crop.maps.codes[2][0, 0, 0]
        np.testing.assert_array_equal(centres[:, 0] - 1, crop.labels)
        np.testing.assert_array_equal(centres[:, 1], top + crop.points[:, 0])
    shares = np.bincount(np.concatenate([crop.labels for crop in crops])) / (100 * len(crop.labels))
    np.testing.assert_allclose(shares, np.sqrt(counts[:2]) / np.sqrt(counts).sum(), atol=0.02)
    assert sampler_of(maps, scene, labels, 0).batch(0).weight.tolist() == [2, 0] * 6


def test_training_and_prediction_lower_for_accelerators():
    random, head = np.random.default_rng(0), DecoderNetwork(CHANNELS, 3, (8, 7, 6, 5))
    maps, scene = random_tile(random)
    weights = np.ones(3, "f")
    crops = sampler_of(maps, scene, np.zeros((32, 48), np.int16)).batch(0)
    (skeleton, state), (leaves, structure) = start_learning(head), jax.tree.flatten(head)

    def both(parameters, leaves):
        inputs = jax.tree.map(lambda array: jnp.asarray(array)[None], (maps, scene))
        batch = state._replace(parameters=parameters), crops, weights, schedule(0, 9)
        _, value = learning_step(skeleton, *jax.tree.map(jnp.asarray, batch))
        return value, grid_scores(structure, leaves, *inputs, jnp.ones(3, bool))

    exported = lowers(both, state.parameters, leaves)
    assert [out.shape for out in exported.out_avals] == [(), (1, 32, 48, 3)]
