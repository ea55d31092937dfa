"""Trains the three kinds of model that the page on calibration uses, and saves their scores.

python -m benchmarks.pages.model_scores DATA NAME FOLDER

None of them sees a validation image. FOLDER/MODEL/SPLIT/ gets one .npz file an image.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from benchmarks.pages.validation import SPLITS
from benchmarks.peers.frozen import Encoded, Trainer, encode, logits_of, sample
from benchmarks.runs import ROOT
from jcseg_jax import train_model
from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Example
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.score_saving import _region_arrays

Splits = dict[str, list[Example]]


def save(folder: Path, images: Iterable[dict[str, np.ndarray]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for index, arrays in enumerate(images):
        np.savez(folder / f"{index:04}.npz", **arrays)


def logits(head: torch.nn.Module, image: Encoded) -> dict[str, np.ndarray]:
    """At the head's own stride, or at a quarter of the labels' size if that is finer."""
    grid = logits_of(head, image)
    sides = zip(image.labels.shape, grid.shape[2:], strict=True)
    cells = [(size, max(points - 1, size // 4)) for size, points in sides]
    rows, columns = ((np.arange(count) + 0.5) * size / count - 0.5 for size, count in cells)
    scores = sample(grid, image.places(rows[:, None], columns[None]))
    return {"scores": scores.half().numpy(), "labels": image.labels}


def heads(train: list[Example], splits: Splits, classes: int, scenes: bool, folder: Path) -> None:
    native = Resolution(1.0, None)
    trainer = Trainer(encode(train, native), classes, scenes, validation=False)
    np.save(folder / "log_shares.npy", trainer.log_shares.numpy())
    images = {
        name: [*map(trainer.standardise, encode(own, native))] for name, own in splits.items()
    }
    for model, weights in (("weighted", trainer.weights), ("plain", np.ones(classes, np.float32))):
        trainer.weigh(weights)
        head, _ = trainer.decoder()
        for name, own in images.items():
            save(folder / model / name, (logits(head, image) for image in own))


def svms(config: Path, overrides: list[str], splits: Splits, folder: Path) -> None:
    places = f"output={folder / 'regions'}", f"cache={folder / 'cache'}"
    scorer = train_model(config, [*overrides, *places, "model=regions", "overwrite=true"]).scorer

    def scores(example: Example) -> dict[str, np.ndarray]:
        image = example.rendering()
        arrays = _region_arrays(scorer, scorer.features(image), image.shape[:2])
        return arrays | {"labels": example.read_labels(image.shape[:2])}

    for name, own in splits.items():
        save(folder / "svms" / name, map_in_threads(scores, own))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("data", Path), ("name", str), ("folder", Path)):
        parser.add_argument(name, type=kind)
    options = parser.parse_args()
    reuse_large_buffers()
    torch.manual_seed(0)
    options.folder.mkdir(parents=True, exist_ok=True)
    config, root = ROOT / f"configs/{options.name}.yaml", f"data.root={options.data / options.name}"
    overrides = [root, *SPLITS[options.name]]
    whole, cut = (
        load_dataset(load_config(config, own).data, options.folder, 0)
        for own in ([root], overrides)
    )
    splits = {"validation": cut.splits["test"], "test": whole.splits["test"]}
    scenes = options.name in ("siftflow", "camvid")
    heads(cut.splits["train"], splits, len(cut.classes), scenes, options.folder)
    svms(config, overrides, splits, options.folder)
    (options.folder / "done").touch()


if __name__ == "__main__":
    main()
