"""L-BFGS for all classes at once, on rows that fit on the devices.

Class c minimises, over weights whose last entry is the bias,

    strength_c / 2 * |w|^2  +  sum_i cost_ci * max(0, 1 - y_ci * (w . [x_i, 1]))^2.

`signed_costs` holds y * cost, with 0 for a row that the class ignores. Arrays are class-major,
which is the faster way round for both matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

MAX_STEPS = 1000
_NEWTON_STEPS = 3


def scores_of(
    weights: Float[Array, "classes dims_and_bias"], features: Float[Array, "rows dims"]
) -> Float[Array, "classes rows"]:
    products = jnp.einsum(
        "cd,nd->cn", weights[:, :-1], features.astype(jnp.float32), precision="highest"
    )
    return products + weights[:, -1:]


def violations(scores: Array, signed_costs: Array) -> Array:
    return jnp.maximum(0, 1 - jnp.sign(signed_costs) * scores)


def hinge_and_gradient(
    scores: Float[Array, "classes rows"],
    features: Float[Array, "rows dims"],
    signed_costs: Float[Array, "classes rows"],
) -> tuple[Float[Array, " classes"], Float[Array, "classes dims_and_bias"]]:
    violation = violations(scores, signed_costs)
    pull = -2 * signed_costs * violation
    gradient = jnp.matmul(pull, features.astype(jnp.float32), precision="highest")
    hinge = jnp.sum(jnp.abs(signed_costs) * violation**2, axis=1)
    return hinge, jnp.concatenate([gradient, pull.sum(axis=1, keepdims=True)], axis=1)


class _State(NamedTuple):
    steps: Array
    weights: Array
    scores: Array
    gradient: Array
    done: Array
    memory: optax.OptState


@jax.jit
def solve(
    start: Float[Array, "classes dims_and_bias"],
    features: Float[Array, "rows dims"],
    signed_costs: Float[Array, "classes rows"],
    strengths: Float[Array, " classes"],
    tolerances: Float[Array, " classes"],
    true_gradient: Float[Array, "classes dims_and_bias"] | None = None,
) -> Float[Array, "classes dims_and_bias"]:
    """Weights whose objective is within `tolerances`, relatively, of each class's minimum.

    The stopping rule is a proof: the objective is strongly convex, so its distance from the
    minimum is at most |gradient|^2 / (2 * strength).

    If the rows are a sample, `true_gradient` is the gradient over all rows at `start`. A linear
    term then makes up the difference, so that repeated solves reach the minimum over all rows.
    """
    scores = scores_of(start, features)
    hinge, gradient = hinge_and_gradient(scores, features, signed_costs)
    gradient += strengths[:, None] * start
    tilt = jnp.zeros_like(start) if true_gradient is None else true_gradient - gradient
    lbfgs = optax.scale_by_lbfgs(memory_size=20)

    def converged(weights: Array, hinge: Array, gradient: Array) -> Array:
        objective = hinge + strengths / 2 * _dot(weights, weights)
        return _dot(gradient, gradient) <= 2 * strengths * tolerances * objective

    def step(state: _State) -> _State:
        uphill, memory = jax.vmap(lbfgs.update)(state.gradient, state.memory, state.weights)
        direction = jnp.where(state.done[:, None], 0, -jnp.asarray(uphill))
        change = scores_of(direction, features)
        length = _step_length(
            state.scores,
            change,
            signed_costs,
            slope=_dot(strengths[:, None] * state.weights + tilt, direction),
            curvature=strengths * _dot(direction, direction),
        )[:, None]
        weights, scores = state.weights + length * direction, state.scores + length * change
        hinge, gradient = hinge_and_gradient(scores, features, signed_costs)
        gradient += strengths[:, None] * weights + tilt
        stalled = jnp.all(weights == state.weights, axis=1)
        done = stalled | converged(weights, hinge, gradient)
        return _State(state.steps + 1, weights, scores, gradient, done, memory)

    gradient += tilt
    done = converged(start, hinge, gradient)
    return jax.lax.while_loop(
        lambda state: (state.steps < MAX_STEPS) & ~state.done.all(),
        step,
        _State(jnp.array(0), start, scores, gradient, done, jax.vmap(lbfgs.init)(start)),
    ).weights


def _dot(first: Array, second: Array) -> Array:
    return jnp.sum(first * second, axis=1)


def _step_length(
    scores: Array, change: Array, signed_costs: Array, slope: Array, curvature: Array
) -> Array:
    """Newton's method along each class's line. Scores are linear in the step, so it is cheap."""

    def refine(_: Array, length: Array) -> Array:
        violation = violations(scores + length[:, None] * change, signed_costs)
        # One reduction with two outputs reads the arrays once.
        first, second = jax.lax.reduce(
            (
                signed_costs * violation * change,
                jnp.where(violation > 0, jnp.abs(signed_costs) * change**2, 0),
            ),
            (0.0, 0.0),
            lambda a, b: (a[0] + b[0], a[1] + b[1]),
            (1,),
        )
        derivative = slope + length * curvature - 2 * first
        proposal = length - derivative / jnp.maximum(curvature + 2 * second, 1e-30)
        # Beyond the last violation the curvature drops, and Newton would overshoot past zero.
        return jnp.maximum(proposal, length / 8)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, refine, jnp.ones_like(slope))
