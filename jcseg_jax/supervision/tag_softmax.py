"""A linear softmax over superpixels, learned from the tags of their images.

For an image with tags T, and its superpixels' probabilities p, the loss asks

- that each superpixel is one of the tags: the mean of -log sum of p over T;
- that each tag is somewhere: -log of the mean of p, weighted up for rare tags;
- that each superpixel decides: the mean entropy of p among T.

Where an image has labelled pixels, their cross-entropy takes the place of all three.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jcseg_jax.supervision.known import Supervision

BAG_SIZE = 128
_STEPS, _BATCH, _LEARNING_RATE = 300, 48, 0.01
_SOMEWHERE, _DECIDED, _LABELLED = 0.3, 0.9, 8.0
# Over the root of the number of images. With less, a rare tag claims the whole of its few images.
_DECAY = 2.5
_RARITY = 0.6
# At least this share of a batch has labelled pixels, if any image has.
_LABELLED_SHARE = 0.25
_RULED_OUT = -1e4


class Bags(NamedTuple):
    """Images, each as `BAG_SIZE` superpixels. Padding has no area."""

    vectors: Any  # (images, superpixels, dimensions)
    areas: Any  # (images, superpixels)
    tags: Any  # (images, classes); none where there are labelled pixels
    pixels: Any  # (images, superpixels, classes)


class Emphases(NamedTuple):
    rarity: Any  # (classes,): of each tag
    balance: Any  # (classes,): of each class's labelled pixels
    decided: Any
    decay: Any


def fit_tag_softmax(bags: Bags, seed: int) -> np.ndarray:
    """(classes, dimensions + 1) weights, with the bias last."""
    random, shares = np.random.default_rng(seed), bags.tags.mean(axis=0)
    rarity = (shares + 1e-4) ** -_RARITY
    rarity *= shares.sum() / max(rarity @ shares, 1e-9)
    totals = bags.pixels.sum(axis=(0, 1)) + 1
    balance = np.sqrt(totals.sum() / totals)
    balance *= totals.sum() / (balance @ totals)
    labelled = np.flatnonzero(bags.pixels.any(axis=(1, 2)))
    weights = jnp.zeros((len(shares), bags.vectors.shape[2] + 1))
    state = optax.scale_by_adam().init(weights)
    for step in range(_STEPS):
        chosen = random.integers(len(bags.tags), size=_BATCH)
        if len(labelled):
            count = int(_LABELLED_SHARE * _BATCH)
            chosen[:count] = random.choice(labelled, count)
        batch, rate = Bags(*(part[chosen] for part in bags)), _LEARNING_RATE * (1 - step / _STEPS)
        # Asked to decide from the start, superpixels would keep their first guess.
        decided = _DECIDED * min(1, 2 * step / _STEPS) ** 2
        emphases = Emphases(rarity, balance, decided, _DECAY / np.sqrt(len(bags.tags)))
        weights, state = jax.block_until_ready(_step(weights, state, batch, emphases, rate))
    return np.asarray(weights)


def likeliest_tags(
    logits: np.ndarray, areas: np.ndarray, known: Supervision, image: int
) -> np.ndarray:
    """Each superpixel's best possible class. A tag that wins nowhere gets its likeliest one."""
    logits = np.where(known.possible[image], logits, -np.inf)
    labels, logs = logits.argmax(axis=1), logits - logits.max(axis=1, keepdims=True)
    for tag in np.flatnonzero(known.present[image]):
        owned = np.bincount(labels, areas > 0, len(known.possible[image]))
        if not owned[tag] and (spare := (owned[labels] > 1) & (areas > 0)).any():
            labels[np.where(spare, logs[:, tag], -np.inf).argmax()] = tag
    return labels


def loss(weights: Array, bags: Bags, emphases: Emphases) -> Array:
    rarity, balance, decided, decay = emphases
    logits = jnp.matmul(bags.vectors.astype(jnp.float32), weights[:, :-1].T, precision="highest")
    logs = jax.nn.log_softmax(logits + weights[None, None, :, -1])
    # By the root of its area, a superpixel counts for neither all of its pixels nor just one.
    shares = jnp.sqrt(bags.areas) / jnp.sqrt(bags.areas).sum(axis=1, keepdims=True)
    tagged = jnp.where(bags.tags[:, None], logs, _RULED_OUT)
    inside = jax.nn.logsumexp(tagged, axis=2, keepdims=True)
    entropy = -jnp.sum(jnp.exp(tagged - inside) * (tagged - inside), axis=2)
    each = jnp.sum(shares * (decided * entropy - inside[..., 0]), axis=1) * bags.tags.any(axis=1)
    means = jax.nn.logsumexp(logs + jnp.log(shares + 1e-30)[..., None], axis=1)
    somewhere = -jnp.sum(means * bags.tags * rarity[None], axis=1)
    truth = bags.pixels / jnp.maximum(bags.pixels.sum(axis=(1, 2), keepdims=True), 1)
    labelled = -jnp.sum(truth * balance[None, None] * logs, axis=(1, 2))
    fit = jnp.mean(each + _SOMEWHERE * somewhere + _LABELLED * labelled)
    return fit + decay * jnp.sum(weights[:, :-1] ** 2)


@jax.jit
def _step(
    weights: Array, state: Any, bags: Bags, emphases: Emphases, rate: float
) -> tuple[Array, Any]:
    update, state = optax.scale_by_adam().update(jax.grad(loss)(weights, bags, emphases), state)
    return weights - rate * update, state
