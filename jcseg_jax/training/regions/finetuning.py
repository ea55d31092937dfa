"""Fine-tunes the backbone on the training regions, with checkpoints to resume from."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.regions.encoder import RegionEncoder, place_regions, to_canvas
from jcseg_jax.regions.finetune import Batch, Sampler, TuningState, start_tuning, tuning_step
from jcseg_jax.runtime.allocator import reusing_huge_buffers
from jcseg_jax.runtime.progress import log, map_tracked, tell, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store import checkpoint
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.regions.images import RegionImage, count_forest, targets_of
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


class Batches:
    """Each step's image and regions. A resumed run draws what an unbroken one would."""

    def __init__(self, run: Run, encoder: RegionEncoder, items: Sequence[RegionImage]) -> None:
        def positives_of(item: RegionImage) -> np.ndarray:
            counted, samples = count_forest(item), run.config.svm.samples
            return targets_of(item, counted, samples)[: counted.trees.num_regions] > 0

        assert encoder.size
        self.items, self.size, self.seed = items, encoder.size, run.config.seed
        self.positives = list(map_tracked(positives_of, items, "region labels"))
        present = np.array([positive.any(axis=0) for positive in self.positives])
        if not present.any():
            raise InputError(
                "No region matches a label well enough to fine-tune on. Lower regions.scale."
            )
        self.sampler = Sampler(present)

    def at(self, step: int) -> Batch:
        random = np.random.default_rng([self.seed, step])
        index = self.sampler.image(random)
        canvas = to_canvas(self.items[index].source(), self.size)
        boxes, masks = place_regions(self.items[index].forest(), canvas.shape)
        return self.sampler.batch(random, canvas, boxes, masks, self.positives[index])


@reusing_huge_buffers()
def finetune(run: Run, encoder: RegionEncoder, batches: Batches) -> dict[str, Any]:
    """The tuned `backbone`, and the `classifier` that it was tuned with."""
    settings, projection = run.config.finetune, encoder.projection
    assert projection is not None
    inputs = VectorCache(encoder).key, [item.key for item in batches.items], *batches.positives
    key = digest(settings.steps, settings.learning_rate, run.config.seed, *inputs)
    folder = run.cache.folder("finetuning", key)
    sizes = projection.dimensions, batches.positives[0].shape[1]
    state, done = _resume(folder, partial(start_tuning, encoder.backbone, *sizes))
    if 0 < done < settings.steps:
        log.info(f"Fine-tuning resumes at step {done} of {settings.steps}.")
    on_device = jax.device_put(projection)
    drawn = map_in_threads(batches.at, range(done, settings.steps), workers=1)
    for step, batch in enumerate(track(drawn, "fine-tuning", settings.steps - done), done + 1):
        state, loss = tuning_step(
            state, on_device, batch, settings.steps, settings.learning_rate, encoder.crop
        )
        if not np.isfinite(loss):
            raise InputError("Fine-tuning diverged. Lower finetune.learning_rate.")
        tell("finetune", step, settings.steps, loss=loss)
        if step % settings.checkpoint_every == 0 or step == settings.steps:
            _save(folder, state, step)
    return state.parameters


def _save(folder: Path, state: TuningState, step: int) -> None:
    """These views must end here, or the next step cannot reuse the state's memory."""
    arrays = {f"leaf{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
    checkpoint.save(folder, {"step": step}, arrays, overwrite=True)


def _resume(folder: Path, start: Callable[[], TuningState]) -> tuple[TuningState, int]:
    if not checkpoint.exists(folder):
        return start(), 0
    try:
        manifest = checkpoint.read_manifest(folder)
        arrays = checkpoint.read_arrays(folder, manifest)
        leaves = [jax.device_put(arrays[f"leaf{i}"]) for i in range(len(arrays))]
        structure = jax.tree.structure(jax.eval_shape(start))
        return jax.tree.unflatten(structure, leaves), manifest["step"]
    except (ValueError, KeyError):
        log.warning("The fine-tuning checkpoint is damaged, so fine-tuning starts again.")
        return start(), 0
