"""One linear SVM for each class, all solved at once by L-BFGS.

`signed_costs` holds y * cost, with 0 for a row that the class ignores. It and the scores are
class-major, which is the faster way round for both matrix products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcseg_jax.joint.meshes import on_any_mesh
from jcseg_jax.joint.truth import sum_both

_MAX_STEPS, _NEWTON_STEPS = 1000, 3


class _State(NamedTuple):
    weights: Array
    scores: Array
    gradient: Array
    done: Array
    memory: Any
    steps: Any = 0


@on_any_mesh
@jax.jit
def fit_svms(
    features: Any,
    targets: Any,
    regularization: Any = 1.0,
    tolerance: Any = 1e-4,
    costs: Any = None,
    start: Any = None,
    true_gradient: Any = None,
) -> Float[Array, "classes dims_and_bias"]:
    """The weights of each class's SVM, with the bias last (the paper's section 3.2).

        w_c = argmin of regularization / 2 * |w|^2
                        + sum over rows r of cost[r, c] * max(0, 1 - y[r, c] * w . [x_r, 1])^2

    The stopping rule is a proof: the objective is strongly convex, so its distance from the
    minimum is at most |gradient|^2 / (2 * regularization).

    Args:
        features: (rows, dims).
        targets: (rows, classes): +1, -1, or 0 for padding and rows that a class ignores.
        regularization: A number, or one for each class.
        tolerance: How far above its minimum each class's objective may stay, relatively.
        costs: (rows, classes). By default a class's positives and negatives weigh half each.
        start: Weights to start from.
        true_gradient: If the rows are a sample, the gradient over all rows at `start`. A linear
            term then makes up the difference, so that repeated fits reach the true minimum.

    Example:
        >>> features, targets = jnp.array([[-1.0], [2.0]]), jnp.array([[1, -1], [-1, 1]])
        >>> weights = fit_svms(features, targets)
        >>> (features @ weights[:, :-1].T + weights[None, :, -1]).argmax(axis=1).tolist()
        [0, 1]
    """
    import optax  # Slow to import, and only this function needs it.

    features, signs = features.astype(jnp.float32), targets.T.astype(jnp.float32)
    if costs is None:
        positives, negatives = ((signs == sign).sum(axis=1, keepdims=True) for sign in (1, -1))
        costs = 0.5 / jnp.where(signs > 0, positives, negatives).clip(min=1).T
    if start is None:
        start = jnp.zeros((len(signs), features.shape[1] + 1), jnp.float32)
    signed_costs = signs * costs.T.astype(jnp.float32)
    strengths = jnp.full(len(signs), regularization, jnp.float32)
    lbfgs = optax.scale_by_lbfgs(memory_size=20)

    def converged(weights: Array, hinge: Array, gradient: Array) -> Array:
        objective = hinge + strengths / 2 * _dot(weights, weights)
        return _dot(gradient, gradient) <= 2 * strengths * tolerance * objective

    def step(state: _State) -> _State:
        uphill, memory = jax.vmap(lbfgs.update)(state.gradient, state.memory, state.weights)
        direction = jnp.where(state.done[:, None], 0, -jnp.asarray(uphill))
        change = scores_of(direction, features)
        slope = _dot(strengths[:, None] * state.weights + tilt, direction)
        curvature = strengths * _dot(direction, direction)
        length = _step_length(state.scores, change, signed_costs, slope, curvature)[:, None]
        weights, scores = state.weights + length * direction, state.scores + length * change
        hinge, gradient = hinge_and_gradient(scores, features, signed_costs)
        gradient += strengths[:, None] * weights + tilt
        done = jnp.all(weights == state.weights, axis=1) | converged(weights, hinge, gradient)
        return _State(weights, scores, gradient, done, memory, state.steps + 1)

    scores = scores_of(start, features)
    hinge, gradient = hinge_and_gradient(scores, features, signed_costs)
    gradient += strengths[:, None] * start
    tilt = 0 if true_gradient is None else true_gradient - gradient
    gradient += tilt
    return jax.lax.while_loop(
        lambda state: (state.steps < _MAX_STEPS) & ~state.done.all(),
        step,
        _State(
            start, scores, gradient, converged(start, hinge, gradient), jax.vmap(lbfgs.init)(start)
        ),
    ).weights


def scores_of(
    weights: Float[Array, "classes dims_and_bias"], features: Float[Array, "rows dims"]
) -> Float[Array, "classes rows"]:
    features = features.astype(jnp.float32)
    return jnp.einsum("cd,nd->cn", weights[:, :-1], features, precision="highest") + weights[:, -1:]


def hinge_and_gradient(
    scores: Float[Array, "classes rows"],
    features: Float[Array, "rows dims"],
    signed_costs: Float[Array, "classes rows"],
) -> tuple[Float[Array, " classes"], Float[Array, "classes dims_and_bias"]]:
    violation = _violations(scores, signed_costs)
    pull = -2 * signed_costs * violation
    gradient = jnp.matmul(pull, features.astype(jnp.float32), precision="highest")
    hinge = jnp.sum(jnp.abs(signed_costs) * violation**2, axis=1)
    return hinge, jnp.concatenate([gradient, pull.sum(axis=1, keepdims=True)], axis=1)


def _violations(scores: Array, signed_costs: Array) -> Array:
    return jnp.maximum(0, 1 - jnp.sign(signed_costs) * scores)


def _dot(first: Array, second: Array) -> Array:
    return jnp.sum(first * second, axis=1)


def _step_length(
    scores: Array, change: Array, signed_costs: Array, slope: Array, curvature: Array
) -> Array:
    """Newton's method along each class's line. Scores are linear in the step, so it is cheap."""

    def refine(_: Array, length: Array) -> Array:
        violation = _violations(scores + length[:, None] * change, signed_costs)
        bend = jnp.where(violation > 0, jnp.abs(signed_costs) * change**2, 0)
        first, second = sum_both(signed_costs * violation * change, bend)
        derivative = slope + length * curvature - 2 * first
        proposal = length - derivative / jnp.maximum(curvature + 2 * second, 1e-30)
        # Beyond the last violation the curvature drops, and Newton would overshoot past zero.
        return jnp.maximum(proposal, length / 8)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, refine, jnp.ones_like(slope))
