"""Fine-tunes at several rates, and gives each one's loss on every fifth training image.

python -m benchmarks.races.choosing_rate CONFIG KEY=VALUE... --rates 0.0003 0.001 0.003

The loss is fine-tuning's own, a cross-entropy in which all classes weigh the same, so no features
or SVMs are computed. A short schedule ranks the rates only roughly. Stopped runs resume.
"""

import argparse
from dataclasses import replace

import jax
import numpy as np

from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.regions.finetune import tuning_loss
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.regions.finetuning import Batches, finetune
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.vectors import canvas_size, fit_encoder
from jcseg_jax.training.run import backbone_for, start_run

# Enough for the features' means and one common scale.
_PROJECTION_IMAGES = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--rates", nargs="+", type=float, required=True)
    parser.add_argument("--batches", type=int, default=200, help="of validation, one image each")
    options = parser.parse_args()
    reuse_large_buffers()
    config = load_config(options.config, options.overrides)
    with start_run(config) as run:
        examples = check_data(run, load_dataset(config.data, run.cache.root, config.seed))["train"]
        items = [RegionImage(checked, config.regions, run.cache) for checked in examples]
        learned = [item for index, item in enumerate(items) if index % 5]
        sample = learned[:: max(1, len(learned) // _PROJECTION_IMAGES)]
        backbone = backbone_for(config, run.devices)
        encoder = fit_encoder(run, backbone, canvas_size(run, items), sample)
        training, validation = Batches(run, encoder, learned), Batches(run, encoder, items[::5])
        loss_of = jax.jit(tuning_loss, static_argnums=3)

        def losses_at(rate: float) -> np.ndarray:
            rated = [*options.overrides, f"finetune.learning_rate={rate:f}"]
            tuned = finetune(
                replace(run, config=load_config(options.config, rated)), encoder, training
            )
            batches = map(validation.at, range(options.batches))
            return np.array([loss_of(tuned, encoder.projection, b, encoder.crop) for b in batches])

        first = None
        for rate in options.rates:
            losses = losses_at(rate)
            gaps = losses - (first := losses if first is None else first)
            error = gaps.std() / len(gaps) ** 0.5
            print(
                f"Rate {rate:g}: the validation loss is {losses.mean():.3f}, which is "
                f"{gaps.mean():+.3f} from the first rate's, with a standard error of {error:.3f}.",
                flush=True,
            )


if __name__ == "__main__":
    main()
