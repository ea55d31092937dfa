"""Fine-tunes the backbone on the training regions, with checkpoints to resume from."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.errors import InputError
from jcseg_jax.regions.encoder import RegionEncoder, place_regions, to_canvas
from jcseg_jax.regions.finetune import Batch, Sampler, TuningState, start_tuning, tuning_step
from jcseg_jax.runtime.allocator import reusing_huge_buffers
from jcseg_jax.runtime.progress import log, tell, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store import checkpoint
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.regions.images import RegionImage, count_forest, targets_of
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


@reusing_huge_buffers()
def finetune(run: Run, encoder: RegionEncoder, items: Sequence[RegionImage]) -> Backbone:
    settings, projection = run.config.finetune, encoder.projection
    assert projection is not None

    def positives_of(item: RegionImage) -> np.ndarray:
        counted = count_forest(item)
        return targets_of(item, counted, run.config.svm.samples)[: counted.trees.num_regions] > 0

    positives = list(track(map_in_threads(positives_of, items), "region labels", len(items)))
    present = np.array([positive.any(axis=0) for positive in positives])
    if not present.any():
        raise InputError(
            "No region matches a label well enough to fine-tune on. Lower regions.scale."
        )
    sampler = Sampler(present)

    def batch_at(step: int) -> Batch:
        # Seeded by the step, so that a resumed run draws what an unbroken one would.
        random = np.random.default_rng([run.config.seed, step])
        index = sampler.image(random)
        assert encoder.size
        canvas = to_canvas(items[index].source(), encoder.size)
        boxes, masks = place_regions(items[index].forest(), canvas.shape)
        return sampler.batch(random, canvas, boxes, masks, positives[index])

    inputs = VectorCache(encoder).key, [item.key for item in items], *positives
    key = digest(settings.steps, settings.learning_rate, run.config.seed, *inputs)
    folder = run.cache.folder("finetuning", key)
    state = start_tuning(encoder.backbone, projection.dimensions, present.shape[1])
    state, done = _resume(folder, state)
    on_device = jax.device_put(projection)
    batches = map_in_threads(batch_at, range(done, settings.steps), workers=1)
    for step, batch in enumerate(track(batches, "fine-tuning", settings.steps - done), done + 1):
        state, loss = tuning_step(
            state, on_device, batch, settings.steps, settings.learning_rate, encoder.crop
        )
        tell("finetune", step, settings.steps, loss=loss)
        if step % settings.checkpoint_every == 0 or step == settings.steps:
            arrays = {f"leaf{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
            if not np.isfinite(loss):
                raise InputError("Fine-tuning diverged. Lower finetune.learning_rate.")
            checkpoint.save(folder, {"step": step}, arrays, overwrite=True)
    return state.parameters["backbone"]


def _resume(folder: Path, fresh: TuningState) -> tuple[TuningState, int]:
    if not checkpoint.exists(folder):
        return fresh, 0
    try:
        manifest = checkpoint.read_manifest(folder)
        arrays = checkpoint.read_arrays(folder, manifest)
        leaves = [jax.device_put(arrays[f"leaf{i}"]) for i in range(len(arrays))]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves), manifest["step"]
    except (ValueError, KeyError):
        log.warning("The fine-tuning checkpoint is damaged, so fine-tuning starts again.")
        return fresh, 0
