"""L-BFGS for several softmax models that read the same rows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Integer

_MOST_STEPS = 60
_TOLERANCE = 0.01
_LENGTHS = np.array([0, 0.03, 0.3, 1, 2.5], np.float32)
_product = partial(jnp.matmul, precision="highest")


class _State(NamedTuple):
    steps: Any
    weights: Array
    logits: Array
    loss: Array
    gradient: Array
    memory: Any


@jax.jit
def solve(
    start: Float[Array, "models classes channels"],
    inputs: Float[Array, "rows channels"],
    labels: Integer[Array, " rows"],
    row_weights: Float[Array, "models rows"],
    gains: Float[Array, "models channels"],
    allowed: Bool[Array, "models classes"],
    penalty: Float[Array, ""],
) -> tuple[Float[Array, "models classes channels"], Float[Array, "models classes rows"]]:
    """The weights, and their logits. Each model sees the inputs times its own `gains`.

    The loss is the weighted cross-entropy among the allowed classes, plus `penalty / 2 * |w|^2`.
    That is strongly convex, so the gradient proves when it is within 1% of its minimum.
    """
    truth, gains = jax.nn.one_hot(labels, start.shape[1], axis=0)[None], gains[:, None]
    lbfgs = optax.scale_by_lbfgs(memory_size=8)

    def logits_of(weights: Array) -> Array:
        columns = (weights * gains).reshape(-1, inputs.shape[1]).T
        return _product(inputs, columns).T.reshape(*start.shape[:2], -1)

    def loss_of(weights: Array, logits: Array) -> Array:
        misses = -jnp.sum(truth * jax.nn.log_softmax(logits, axis=1), axis=1)
        return jnp.sum(row_weights * misses) + penalty / 2 * jnp.sum(weights**2)

    def gradient_of(weights: Array, logits: Array) -> Array:
        errors = row_weights[:, None] * (jax.nn.softmax(logits, axis=1) - truth)
        summed = _product(errors.reshape(-1, len(inputs)), inputs)
        return gains * summed.reshape(start.shape) + penalty * weights

    def step(state: _State) -> _State:
        uphill, memory = lbfgs.update(state.gradient, state.memory, state.weights)
        direction = jnp.asarray(uphill)
        change = logits_of(direction)
        # Logits are linear in the step, so trying several lengths needs no further product.
        losses = jax.vmap(
            lambda t: loss_of(state.weights - t * direction, state.logits - t * change)
        )(_LENGTHS)
        length = jnp.asarray(_LENGTHS)[losses.argmin()]
        weights, logits = state.weights - length * direction, state.logits - length * change
        steps = jnp.where(length > 0, state.steps + 1, _MOST_STEPS)
        return _State(steps, weights, logits, losses.min(), gradient_of(weights, logits), memory)

    def goes_on(state: _State) -> Array:
        is_far = jnp.sum(state.gradient**2) > 2 * penalty * _TOLERANCE * state.loss
        return is_far & (state.steps < _MOST_STEPS)

    logits = logits_of(start) + jnp.where(allowed, 0, -1e4)[:, :, None]
    first = loss_of(start, logits), gradient_of(start, logits), lbfgs.init(start)
    last = jax.lax.while_loop(goes_on, step, _State(jnp.array(0), start, logits, *first))
    return last.weights, last.logits
