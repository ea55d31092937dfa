import jax
import numpy as np
from scipy.special import softmax

from jcseg_jax.supervision import tag_softmax
from jcseg_jax.supervision.tag_softmax import Bags


def test_the_tag_loss_is_its_definition():
    random = np.random.default_rng(0)
    weights, vectors = random.normal(size=(3, 5)), random.normal(size=(2, 4, 4))
    areas, pixels = np.array([[1, 4, 9, 0], [1, 1, 1, 1]]), np.zeros((2, 4, 3))
    pixels[1, 0, 2], pixels[1, 3, 1] = 3, 1
    tags, rarity, balance = np.array([[1, 0, 1], [0, 0, 0]], bool), *random.random((2, 3))
    tagged, labelled = softmax(vectors @ weights[:, :4].T + weights[:, 4], axis=2)
    shares, own = np.array([1, 2, 3]) / 6, tagged[:3][:, [0, 2]]
    among = own / own.sum(axis=1, keepdims=True)
    first = -shares @ (np.log(own.sum(axis=1)) + 0.9 * np.sum(among * np.log(among), axis=1))
    first -= 0.3 * rarity[[0, 2]] @ np.log(shares @ own)
    second = -8 * np.sum(pixels[1] / 4 * balance * np.log(labelled))
    expected = (first + second) / 2 + 0.04 * np.sum(weights[:, :4] ** 2)
    emphases = tag_softmax.Emphases(rarity, balance, 0.9, 0.04)
    found = jax.jit(tag_softmax.loss)(weights, Bags(vectors, areas, tags, pixels), emphases)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_superpixels_are_told_apart_by_tags_alone():
    random = np.random.default_rng(0)
    pairs = np.array([random.choice(4, 2, replace=False) for _ in range(60)])
    labels = np.take_along_axis(pairs, (random.random((60, 10)) < 0.3).astype(int), 1)
    vectors = (4 * np.eye(4)[labels] + random.normal(size=(60, 10, 4))).astype(np.float16)
    tags = (labels[..., None] == np.arange(4)).any(axis=1)
    weights = tag_softmax.fit_tag_softmax(
        Bags(vectors, np.ones((60, 10)), tags, np.zeros((60, 10, 4))), 0
    )
    assert np.mean((vectors @ weights[:, :4].T + weights[:, 4]).argmax(axis=2) == labels) > 0.95
