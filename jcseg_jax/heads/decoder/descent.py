"""The decoder's loss, and its descent on all devices and hosts, with checkpoints to resume from.

It descends by AdamW, or for hidden kernels by Muon.
Reference: Jordan et al., "Muon: An optimizer for hidden layers in neural networks", 2024.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Integer

from jcseg_jax.errors import InputError
from jcseg_jax.heads.decoder import crops
from jcseg_jax.heads.decoder.crops import Crops, CropSampler, CropSource
from jcseg_jax.heads.decoder.network import DecoderNetwork
from jcseg_jax.heads.head import LabelledTile, TrainingSet
from jcseg_jax.runtime.compiler import FOR_HEADS, jit_with
from jcseg_jax.runtime.progress import log, tell, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.checksums import digest

CHECKPOINT_EVERY = 100
_LEARNING_RATE, _WEIGHT_DECAY, _MOMENTUM = 6e-3, 0.05, 0.9
_ADAM = optax.scale_by_adam(_MOMENTUM, b2=0.99)
# The root mean square of Muon's direction (Adam's is about 0.2), and its Newton-Schulz rounds.
_MUON_SIZE, _ROUNDS, _POLYNOMIAL = 0.16, 5, (3.4445, -4.775, 2.0315)
# Of the steps: those that warm up, and about those over which the kept weights are averaged.
_WARM_UP_SHARE, _AVERAGED_SHARE = 0.05, 0.04
# Held-out images join after this share of the steps, and are then drawn this much more often.
_BEFORE_HELD_OUT, _CATCHING_UP = 0.75, 2.0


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


class Pause(NamedTuple):
    state: LearningState
    step: int
    held_out: frozenset[int]


def descend(
    network: DecoderNetwork,
    pause: Pause | None,
    data: TrainingSet,
    load: Callable[[LabelledTile, int], CropSource],
) -> tuple[DecoderNetwork, Pause | None]:
    """The network after all steps, or after those that precede the held-out images."""
    devices, plan = data.devices, data.plan
    skeleton, fresh = start_learning(network, plan.recipe.muon)
    state, first, waiting = pause or (fresh, 0, frozenset())
    last = math.ceil(_BEFORE_HELD_OUT * plan.steps) if data.held_out else plan.steps
    factors = dict.fromkeys(waiting, _CATCHING_UP) | dict.fromkeys(data.held_out, 0.0)
    inputs = data.key, data.views, data.scenes, sorted(factors.items()), devices.hosts
    rates = _LEARNING_RATE, _WEIGHT_DECAY, _MUON_SIZE, _ROUNDS, skeleton.hidden
    sizes = crops.CROP_SIDE, crops.CROPS_PER_STEP, crops.POINTS_PER_CROP, plan.steps, plan.seed
    key = digest(inputs, rates, sizes, state.parameters)

    leaves, structure = jax.tree.flatten((np.array(first), state))
    names = ["done", *(f"leaf{index}" for index in range(1, len(leaves)))]
    if saved := data.checkpoints and data.checkpoints.get("heads", key):
        leaves = [saved[name] for name in names]
    # Hosts with caches of their own may have stopped at different steps.
    done, state = jax.tree.unflatten(structure, map(devices.of_first_host, leaves))
    if first < done < last:
        log.info(f"The pixel head resumes at step {done} of {plan.steps}.")
    if steps := range(done, last):
        states = _checkpoints(skeleton, state, CropSampler(data, load, factors), steps, data)
        for done, state in states:
            if data.checkpoints:
                arrays = zip(names, jax.tree.leaves((np.array(done), state)), strict=True)
                data.checkpoints.put("heads", key, dict(arrays))
    pause = Pause(state, last, data.held_out) if data.held_out else None
    return jax.device_put(skeleton.fill(state.average)), pause


def _checkpoints(
    skeleton: Skeleton, state: LearningState, sampler: CropSampler, steps: range, data: TrainingSet
) -> Iterator[tuple[int, LearningState]]:
    """Takes the steps. Now and then, and at the end, it gives those done and the state."""
    devices, earlier = data.devices, None
    learn = jit_with(FOR_HEADS, learning_step, 0, donate_argnums=1)
    shard = partial(devices.shard, length=devices.common_length(len(sampler.places)))
    state, weights = jax.tree.map(
        devices.replicate, (jax.tree.map(np.array, state), sampler.weights)
    )
    batches = track(map_in_threads(sampler.batch, steps, workers=1), "pixel head", len(steps))
    for done, batch in enumerate(batches, steps.start + 1):
        rates = schedule(done - 1, data.plan.steps)
        state, value = learn(skeleton, state, jax.tree.map(shard, batch), weights, rates)
        if earlier is not None:  # Python runs one step ahead of the devices, and no further.
            tell("head", done - 1, data.plan.steps, loss=float(devices.fetch(earlier)))
        earlier = value
        if done % CHECKPOINT_EVERY == 0 or done == steps.stop:
            if not np.isfinite(devices.fetch(value)):
                raise InputError("The pixel head diverged. Check features.weights.")
            yield done, jax.tree.map(devices.fetch, state)
    tell("head", steps.stop, data.plan.steps, loss=float(devices.fetch(value)))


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
    return np.array([_LEARNING_RATE * rate, min(1, 1 / (_AVERAGED_SHARE * steps))], np.float32)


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
    chances = jax.nn.softmax(logits - jnp.log(class_weights) / 2)
    shared, present = jnp.sum(chances * truth, axis=(0, 1)), truth.sum(axis=(0, 1))
    union = present + jnp.sum(chances * truth.sum(axis=2, keepdims=True), axis=(0, 1)) - shared
    misses = (1 - shared / (union + 1e-6)) * (present > 0)
    return entropy + misses.sum() / jnp.maximum(jnp.sum(present > 0), 1)


def learning_step(
    skeleton: Skeleton, state: LearningState, batch: Crops, class_weights: Array, rates: Array
) -> tuple[LearningState, Array]:
    """The next state, and the batch's loss. `rates` come from `schedule`."""

    def batch_loss(head: DecoderNetwork) -> Array:
        logits = head.at_points(batch.maps.values(), batch.framing, batch.points)
        return loss(logits, batch.labels, batch.weight, class_weights)

    value, gradients = jax.value_and_grad(batch_loss)(skeleton.fill(state.parameters))
    gradient = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradients)])
    direction, optimizer = descent_direction(skeleton, gradient, state.optimizer)
    parameters = state.parameters - rates[0] * (direction + _WEIGHT_DECAY * state.parameters)
    average = optax.incremental_update(parameters, state.average, rates[1])
    return LearningState(parameters, average, optimizer), value


def descent_direction(skeleton: Skeleton, gradient: Array, optimizer: Any) -> tuple[Array, Any]:
    gradient /= jnp.maximum(1, jnp.linalg.norm(gradient))
    adam, optimizer = _ADAM.update(gradient, optimizer)
    ahead = _MOMENTUM * optimizer.mu + (1 - _MOMENTUM) * gradient  # Nesterov's
    parts = skeleton.leaves(adam)
    for index, momentum in enumerate(skeleton.leaves(ahead)):
        if skeleton.hidden[index]:
            matrix = momentum.reshape(-1, momentum.shape[-1])
            parts[index] = _MUON_SIZE * math.sqrt(max(matrix.shape)) * orthogonalised(matrix)
    return jnp.concatenate([part.ravel() for part in parts]), optimizer


def orthogonalised(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """Newton-Schulz rounds, as in `optax.contrib.muon`.

    These run on the small Gram matrix alone. With Optax's, a training step takes a fifth longer.
    """
    product = partial(jnp.matmul, precision="highest")
    # Unless it is flat, a sum over 96 columns takes XLA six seconds to compile.
    matrix /= jnp.linalg.norm(matrix.ravel()) + 1e-12
    identity, (a, b, c) = jnp.eye(matrix.shape[1]), _POLYNOMIAL

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, total = state
        factor = a * identity + b * gram + c * product(gram, gram)
        return product(factor, product(gram, factor)), product(total, factor)

    start = product(matrix.T, matrix), identity
    return product(matrix, jax.lax.fori_loop(0, _ROUNDS, advance, start)[1])
