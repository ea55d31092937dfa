"""Small inputs, and slow references that are plainly right."""

import json
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

from jcseg_jax.data.demo import CLASSES, scene

ROOT = Path(__file__).parent.parent
# What every test trains with, whatever the default is: it is small and quick.
BACKBONE = "efficientnet_lite0"
SMALL_FEATURES = {"backbone": BACKBONE, "size": 96, "dimensions": 64}
# Names it for code that a test cannot configure, such as the manual's. Kernels run this too.
DEFAULT_TO_BACKBONE = f"""
from jcseg_jax.config.recipes import RECIPES
RECIPES["default"] = RECIPES["default"]._replace(backbone={BACKBONE!r})
"""


def real_data(name):
    path = Path(os.environ.get("JCSEG_DATA", ROOT / "data")) / name
    if not path.exists():
        pytest.skip(f"the real data set {name} is not in $JCSEG_DATA")
    return path


def demo_config(folder, features=SMALL_FEATURES, **more):
    return {
        "output": folder / "run",
        "cache": folder / "cache",
        "data": {"format": "demo", "scenes": 24},
        "features": {"backbone": BACKBONE} | features,
        "model": "regions",
    } | more


def fused_config(folder, **more):
    """The default model, with a weight set so that both of its heads are at work."""
    pixels = {"steps": 120, "region_weight": 1}
    return demo_config(folder, model=None, pixels=pixels) | more


def with_recipe(config, recipe):
    """The config, with its backbone left to the recipe."""
    features = {key: value for key, value in config["features"].items() if key != "backbone"}
    return config | {"recipe": recipe, "features": features}


def block_features(images):
    """A backbone as a user might write it: each 8 x 8 block's mean colour, and its spread."""
    blocks = images.reshape(len(images), images.shape[1] // 8, 8, -1, 8, 3) / 255
    return np.concatenate([blocks.mean(axis=(2, 4)), blocks.std(axis=(2, 4))], axis=3)


def cache_entries(cache, kind="*"):
    """When each entry was written. Whatever a run computes again, it writes again."""
    return {path: path.stat().st_mtime_ns for path in cache.glob(f"{kind}/*/*.npz")}


def lowers(function, *arguments):
    """For CUDA and TPU, where a product without a stated precision would drop bits."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module()):
        assert product.count("HIGHEST") == 2, product
    return exported


def grid_scores(scorer, rgb):
    from jcseg_jax.calibration.upsampling import joined
    from jcseg_jax.data.rendering import Rendering
    from jcseg_jax.features.tiles import grid_shape

    grid = grid_shape(scorer.resolution.working_shape(rgb.shape))
    return joined(scorer.scores_of(scorer.features(Rendering(rgb)), grid))


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())["test"]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path)
    return path


def write_scenes(root, train=24, test=8):
    """The demo's scenes as a folder data set, with tags CSVs. Returns its `data` section."""
    for number, (split, count) in enumerate({"train": train, "test": test}.items()):
        rows = ["image,tags"]
        for index in range(count):
            image, labels = scene(number, index)
            save(root / split / f"{index:03}.png", image)
            save(root / f"{split}_masks" / f"{index:03}.png", labels.astype(np.uint8))
            rows.append(f"{index:03}.png," + ";".join(CLASSES[i] for i in np.unique(labels)))
        save(root / f"{split}.csv", "\n".join(rows))
    splits = {split: {"images": split, "labels": f"{split}_masks"} for split in ("train", "test")}
    return {"root": root, "classes": list(CLASSES), **splits}


def random_tree(random, leaves):
    parents, roots = np.arange(2 * leaves - 1), list(range(leaves))
    for node in range(leaves, 2 * leaves - 1):
        for _ in range(2):
            parents[roots.pop(random.integers(len(roots)))] = node
        roots.append(node)
    return parents


def random_scores(seed, images=6, classes=4, ties=False, tags=False):
    """Region scores with void, a one-superpixel image, and a last class that never occurs."""
    random, result = np.random.default_rng(seed), []
    for index in range(images):
        leaves = 1 if index == 0 else int(random.integers(2, 12))
        superpixels = random.permutation(np.arange(30) % leaves).reshape(5, 6)
        labels = random.integers(classes - 1, size=leaves)[superpixels]
        noisy = random.random(labels.shape) < 0.3
        labels[noisy] = random.integers(-1, classes - 1, size=noisy.sum())
        scores = random.normal(size=(2, 2 * leaves - 1, classes)).astype(np.float32)
        truth = (
            {"tags": np.append(random.random(classes - 1) < 0.5, False)}
            if tags
            else {"labels": labels}
        )
        result.append(
            {
                "superpixels": superpixels,
                "parents": np.stack([random_tree(random, leaves) for _ in range(2)]),
                "scores": np.round(scores * 2) / 2 if ties else scores,
                **truth,
            }
        )
    return result


def network_logits(seed=0, images=12):
    """(images, 16, 20, 4) logits that neglect rare classes and are exact in bfloat16; labels."""
    random, shares = np.random.default_rng(seed), [0.7, 0.2, 0.07, 0.03]
    labels = random.choice(4, (images, 16, 20), p=shares)
    logits = 2 * (2 * np.eye(4)[labels] + random.normal(size=(*labels.shape, 4)))
    logits += 2 * np.log(shares)
    labels[:, :2, :3] = -1
    return (np.round(logits * 8) / 8).astype(np.float32), labels


def members(parents, node):
    """The leaves below a node."""
    children = [child for child, parent in enumerate(parents) if parent == node != child]
    return [leaf for child in children for leaf in members(parents, child)] or [node]


def brute_labels(image, a, b):
    """Equation 1 of the paper: each pixel's best class over every region that covers it."""
    best = np.full((*image["superpixels"].shape, len(a)), -np.inf)
    for parents, scores in zip(image["parents"], image["scores"], strict=True):
        for node, own in enumerate(scores):
            covered = np.isin(image["superpixels"], members(parents, node))
            best[covered] = np.maximum(best[covered], -(np.float64(a) * own + b))
    return best.argmax(axis=2)


def brute_loss(images, predictions, objective):
    classes = images[0]["scores"].shape[-1]
    if "tags" in images[0]:
        truth = np.array([image["tags"] for image in images])
        found = np.array([np.bincount(own.ravel(), minlength=classes) for own in predictions]) > 0
        truth, wrong = truth[:, truth.any(axis=0)], (truth != found)[:, truth.any(axis=0)]
        if objective == "hamming":
            return (wrong / truth.sum(axis=0)).sum()
        misses = (wrong & truth).sum(axis=0) / truth.sum(axis=0)
        return np.mean(misses + (wrong & ~truth).sum(axis=0) / (~truth).sum(axis=0).clip(1)) / 2
    truth = np.concatenate([image["labels"].ravel() for image in images])
    found = np.concatenate([labels.ravel() for labels in predictions])[truth >= 0]
    truth = truth[truth >= 0]
    if objective == "pixel_accuracy":
        return np.mean(found != truth)
    if objective == "class_accuracy":
        return np.mean([np.mean(found[truth == c] != c) for c in np.unique(truth)])
    pairs = [(found == c, truth == c) for c in np.unique(truth)]
    if objective == "dice":
        return 1 - np.mean([2 * (p & t).sum() / (p.sum() + t.sum()) for p, t in pairs])
    return 1 - np.mean([(one & other).sum() / (one | other).sum() for one, other in pairs])
