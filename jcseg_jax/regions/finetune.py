"""Fine-tunes a backbone to classify regions, one image a step. The classifier is then dropped."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.regions.descriptors import RegionBatch, descriptor_of
from jcseg_jax.regions.encoder import project
from jcseg_jax.regions.projection import Projection

REGIONS_PER_STEP = 64
_CLASSIFIER_RATE = 1e-3
# Until the classifier says something, its gradients would only disturb the backbone.
_WARM_UP_SHARE = 0.15


class Batch(NamedTuple):
    canvas: np.ndarray
    regions: RegionBatch
    labels: np.ndarray
    weights: np.ndarray


class Sampler:
    """Draws a class, then an image that has it, then regions evenly from that image's classes.

    Common classes still turn up more often, in other classes' images. The weights undo that.
    """

    def __init__(self, present: Bool[np.ndarray, "images classes"]) -> None:
        chances = (present / np.maximum(present.sum(axis=0), 1)).sum(axis=1)
        self.chances = chances / chances.sum()
        exposure = self.chances @ (present / np.maximum(present.sum(axis=1, keepdims=True), 1))
        self.class_weights = 1 / np.maximum(exposure * present.any(axis=0).sum(), 1e-9)

    def image(self, random: np.random.Generator) -> int:
        return int(random.choice(len(self.chances), p=self.chances))

    def batch(
        self,
        random: np.random.Generator,
        canvas: np.ndarray,
        boxes: np.ndarray,
        masks: np.ndarray,
        positive: Bool[np.ndarray, "regions classes"],
    ) -> Batch:
        regions, labels = np.nonzero(positive)
        chances = 1 / np.bincount(labels)[labels]
        drawn = random.choice(len(regions), REGIONS_PER_STEP, p=chances / chances.sum())
        boxes, masks, labels = boxes[regions[drawn]], masks[regions[drawn]], labels[drawn]
        if random.random() < 0.5:
            canvas, masks = canvas[:, ::-1], masks[:, :, ::-1]
            boxes[:, 1::2] = 1 - boxes[:, :0:-2]
        weights = self.class_weights[labels].astype(np.float32)
        return Batch(canvas, RegionBatch(boxes, masks), labels.astype(np.int32), weights)  # type: ignore[arg-type]


class TuningState(NamedTuple):
    parameters: dict[str, Any]
    optimizer: optax.OptState


def start_tuning(backbone: Backbone, dimensions: int, classes: int) -> TuningState:
    classifier = jnp.zeros((dimensions, classes)), jnp.zeros((1, classes))
    parameters = {"backbone": jax.tree.map(jnp.copy, backbone), "classifier": classifier}
    return TuningState(parameters, _optimizer(1, 1.0).init(parameters))


def tuning_loss(
    parameters: dict[str, Any], projection: Projection, batch: Batch, crop: int | None = None
) -> Array:
    """The weighted cross-entropy of the batch's regions."""
    backbone, (kernel, bias) = parameters["backbone"], parameters["classifier"]
    descriptor = descriptor_of(backbone, crop)
    grids = tuple(grid[0] for grid in descriptor.grids(backbone, jnp.asarray(batch.canvas)[None]))
    vectors = project(descriptor.pool(backbone, grids, batch.regions), projection)
    logits = jnp.matmul(vectors, kernel, precision="highest") + bias
    errors = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels)
    return jnp.mean(batch.weights * errors)


@partial(jax.jit, static_argnames=("steps", "learning_rate", "crop"), donate_argnums=0)
def tuning_step(
    state: TuningState,
    projection: Projection,
    batch: Batch,
    steps: int,
    learning_rate: float,
    crop: int | None = None,
) -> tuple[TuningState, Array]:
    """The next state, and the batch's loss."""
    value, gradients = jax.value_and_grad(tuning_loss)(state.parameters, projection, batch, crop)
    updates, optimizer = _optimizer(steps, learning_rate).update(
        gradients, state.optimizer, state.parameters
    )
    return TuningState(optax.apply_updates(state.parameters, updates), optimizer), value  # type: ignore[arg-type]


def _optimizer(steps: int, learning_rate: float) -> optax.GradientTransformation:
    warm_up = int(_WARM_UP_SHARE * steps)
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, warm_up, steps)
    # Folded batch norm leaves layers at very different scales, so steps are relative to each.
    backbone = optax.chain(optax.adam(schedule), optax.scale_by_param_block_rms())
    classifier = optax.adam(optax.cosine_decay_schedule(_CLASSIFIER_RATE, steps))
    parts = {"backbone": backbone, "classifier": classifier}
    return optax.chain(
        optax.clip_by_global_norm(10), optax.partition(parts, {name: name for name in parts})
    )
