"""The decoder's loss, and its descent by AdamW, or for hidden kernels by Muon."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Integer

from jcseg_jax.heads.decoder.crops import CROPS_PER_STEP, DROPOUT, Crops
from jcseg_jax.heads.decoder.muon import orthogonalised
from jcseg_jax.heads.decoder.network import WIDTHS, DecoderNetwork
from jcseg_jax.runtime.compiler import FOR_HEADS, supported

LEARNING_RATE = 6e-3
WEIGHT_DECAY = 0.05
IOU_WEIGHT = 1.0
# The root mean square of Muon's direction. Adam's is about 0.2.
MUON_SIZE = 0.16
_MOMENTUM = 0.9
_ADAM = optax.scale_by_adam(_MOMENTUM, b2=0.99)
_WARM_UP_SHARE = 0.05
# The weights that are kept are an average over about this share of the steps.
_AVERAGED_SHARE = 0.04
# Steps grow with the square root of the labelled working pixels.
_STEPS_FOR_A_MEGAPIXEL, _FEWEST_STEPS, _MOST_STEPS = 125, 200, 20_000


class Hyperparameters(NamedTuple):
    steps: int
    crops: int = CROPS_PER_STEP
    dropout: tuple[float, ...] = DROPOUT
    widths: tuple[int, ...] = WIDTHS
    seed: int = 0
    muon: bool = True


def steps_for(pixels: int) -> int:
    steps = _STEPS_FOR_A_MEGAPIXEL * math.sqrt(pixels / 1e6)
    return int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))


class Skeleton(NamedTuple):
    """A head without its parameters. Those form one vector, which compiles much faster."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    hidden: tuple[bool, ...]  # whether each leaf is a hidden layer's kernel that Muon moves

    def fill(self, vector: Any) -> DecoderNetwork:
        return jax.tree.unflatten(self.structure, self.leaves(vector))

    def leaves(self, vector: Any) -> list[Any]:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes]).tolist()
        pieces = zip([0, *ends], ends, self.shapes, strict=False)
        return [vector[first:end].reshape(shape) for first, end, shape in pieces]


class LearningState(NamedTuple):
    parameters: Any
    average: Any
    optimizer: Any


def start_learning(head: DecoderNetwork, muon: bool = True) -> tuple[Skeleton, LearningState]:
    leaves, structure = jax.tree.flatten(head)
    vector = np.concatenate([np.ravel(leaf) for leaf in leaves])
    state = LearningState(vector, vector, _ADAM.init(vector))
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(head)]
    hidden = tuple(
        muon and "kernel" in n and "logits" not in n and "height" not in n for n in names
    )
    skeleton = Skeleton(structure, tuple(leaf.shape for leaf in leaves), hidden)
    return skeleton, jax.tree.map(np.array, state)


def schedule(step: int, steps: int) -> np.ndarray:
    """The learning rate, and the share of the newest parameters in their average."""
    rate = min((step + 1) / (_WARM_UP_SHARE * steps), (1 + np.cos(np.pi * step / steps)) / 2)
    return np.array([LEARNING_RATE * rate, min(1, 1 / (_AVERAGED_SHARE * steps))], np.float32)


def loss(
    logits: Float[Array, "crops points classes"],
    labels: Integer[Array, "crops points"],
    crop_weights: Float[Array, " crops"],
    class_weights: Float[Array, " classes"],
) -> Float[Array, ""]:
    """Cross-entropy, plus one minus a soft mean IoU of the classes in the batch.

    Points were drawn by `class_weights`, which the IoU undoes. The logits lean to rare classes by
    the same weights, and the IoU takes half of that out, as calibration for it will.
    """
    truth = jax.nn.one_hot(labels, logits.shape[2]) * crop_weights[:, None, None]
    entropy = -jnp.sum(truth * jax.nn.log_softmax(logits)) / jnp.maximum(truth.sum(), 1e-9)
    class_weights = jnp.maximum(class_weights, 1e-3)[None, None]
    truth /= class_weights
    found = jax.nn.softmax(logits - jnp.log(class_weights) / 2)
    shared, present = jnp.sum(found * truth, axis=(0, 1)), truth.sum(axis=(0, 1))
    union = present + jnp.sum(found * truth.sum(axis=2, keepdims=True), axis=(0, 1)) - shared
    misses = (1 - shared / (union + 1e-6)) * (present > 0)
    return entropy + IOU_WEIGHT * misses.sum() / jnp.maximum(jnp.sum(present > 0), 1)


def learning_step(
    skeleton: Skeleton, state: LearningState, crops: Crops, class_weights: Array, rates: Array
) -> tuple[LearningState, Array]:
    """The next state, and the batch's loss. `rates` come from `schedule`."""

    def batch_loss(head: DecoderNetwork) -> Array:
        logits = head.at_points(crops.maps.values(), crops.scene, crops.points)
        return loss(logits, crops.labels, crops.weight, class_weights)

    value, gradients = jax.value_and_grad(batch_loss)(skeleton.fill(state.parameters))
    gradient = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradients)])
    direction, optimizer = descent_direction(skeleton, gradient, state.optimizer)
    parameters = state.parameters - rates[0] * (direction + WEIGHT_DECAY * state.parameters)
    average = optax.incremental_update(parameters, state.average, rates[1])
    return LearningState(parameters, average, optimizer), value


def descend(
    skeleton: Skeleton,
    state: LearningState,
    batches: Iterable[Crops],
    class_weights: Any,
    steps: range,
) -> Iterator[tuple[LearningState, Array]]:
    """The state and the loss after each of the last `steps`. A state is valid until the next."""
    earlier = None
    for step, batch in zip(steps, batches, strict=True):
        state, loss = _compiled()(skeleton, state, batch, class_weights, schedule(step, steps.stop))
        # Python runs one step ahead of the devices, and no further.
        earlier, _ = loss, jax.block_until_ready(earlier)
        yield state, loss


@cache
def _compiled() -> Any:
    options = supported(FOR_HEADS)
    return jax.jit(learning_step, static_argnums=0, donate_argnums=1, compiler_options=options)


def descent_direction(skeleton: Skeleton, gradient: Array, optimizer: Any) -> tuple[Array, Any]:
    gradient /= jnp.maximum(1, jnp.linalg.norm(gradient))
    adam, optimizer = _ADAM.update(gradient, optimizer)
    ahead = _MOMENTUM * optimizer.mu + (1 - _MOMENTUM) * gradient  # Nesterov's
    parts = skeleton.leaves(adam)
    for index, momentum in enumerate(skeleton.leaves(ahead)):
        if skeleton.hidden[index]:
            matrix = momentum.reshape(-1, momentum.shape[-1])
            parts[index] = MUON_SIZE * math.sqrt(max(matrix.shape)) * orthogonalised(matrix)
    return jnp.concatenate([part.ravel() for part in parts]), optimizer
