"""Trains from tags, a few masks and both, and rewrites docs/results/few-labels.md.

python -m benchmarks.pages.few_labels DATA      # DATA holds siftflow/, camvid/ and aerial/
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.pages.writing import start_page, write_page
from benchmarks.runs import ROOT, Runs, require_weights
from benchmarks.scribbles import scribbled
from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.loading import load_dataset

MASKS = 100


def read(runs: Runs, name: str) -> Dataset:
    config = load_config(ROOT / "configs" / f"{name}.yaml", [f"data.root={runs.data / name}"])
    return load_dataset(config.data, runs.folder, 0)


def labels_of(example: Example) -> np.ndarray:
    return example.read_labels(example.read_image().shape[:2])


def rewritten(runs: Runs, name: str, kind: str) -> str:
    """A `data` setting for a copy with scribbles, or with a few masks and everyone's tags."""
    dataset, root = read(runs, name), runs.folder / f"data_{name}_{kind}"
    train, rows = dataset.splits["train"], ["image,tags"]
    masked = set(
        np.random.default_rng(0).choice(len(train), min(MASKS, len(train)), False).tolist()
    )
    for split, examples in dataset.splits.items() if not (root / "tags.csv").exists() else ():
        for folder in (split, f"{split}_masks"):
            (root / folder).mkdir(parents=True, exist_ok=True)
        for index, example in enumerate(examples):
            link, labels = root / split / Path(example.source).name, labels_of(example)
            link.unlink(missing_ok=True)
            link.symlink_to(example.source)
            if split == "train":
                tags = [dataset.classes[label] for label in np.unique(labels[labels >= 0])]
                rows.append(f"{link.name},{';'.join(tags)}")
                labels = scribbled(labels, index) if kind == "scribbles" else labels
            if split == "test" or kind == "scribbles" or index in masked:
                mask = Image.fromarray(labels.astype(np.uint8))
                mask.save(root / f"{split}_masks" / f"{link.stem}.png")
    if len(rows) > 1:
        (root / "masked.txt").write_text("\n".join(Path(train[i].source).name for i in masked))
        (root / "tags.csv").write_text("\n".join(rows))
    splits = {split: {"images": split, "labels": f"{split}_masks"} for split in dataset.splits}
    return "data=" + json.dumps(
        {"root": str(root), "classes": dataset.classes, "void": [255]} | splits
    )


def suggestions(runs: Runs, name: str) -> dict[str, Any]:
    places = runs.data / name, runs.folder / "cache"
    return runs.result(f"{name}_suggestions", "races.suggesting", name, *places)


def with_masks(runs: Runs, name: str, *overrides: str) -> dict[str, Any]:
    return runs.train(name, "siftflow", rewritten(runs, "siftflow", "masks"), *overrides)


def main() -> None:
    runs, rows = start_page("few-labels", __doc__)
    require_weights("default")
    pools = "aerial", "camvid"
    write_page(
        rows,
        tags=rows.get("siftflow_tags", runs.train, "tags", "siftflow_weak"),
        masks=rows.get("siftflow_masks", with_masks, runs, "masks", "data.train.list=masked.txt"),
        mixed=rows.get("siftflow_mixed", with_masks, runs, "mixed", "data.train.tags=tags.csv"),
        suggestions={own: rows.get(f"{own}_suggestions", suggestions, runs, own) for own in pools},
        masks_count=MASKS,
    )


if __name__ == "__main__":
    main()
