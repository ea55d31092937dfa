"""Calibrates a model that is not ours: a per-pixel softmax head on CamVid.

python -m benchmarks.softmax_head DATA      # DATA holds camvid/

The head is trained with plain cross-entropy on the training split, over frozen EfficientNet-Lite0
maps. Calibration, and the temperature of logit adjustment (Menon et al., ICLR 2021), are fitted on
the training and validation splits, and again on the validation split alone.
Logits and labels are taken at every eighth pixel.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jcseg_jax import calibrate, load_backbone
from jcseg_jax.calibration.measures import PIXEL_METRICS, TITLES, overall
from jcseg_jax.calibration.search.assembly import ImageScores
from jcseg_jax.data.images import read_image

CLASSES, VOID, STRIDE = 11, 11, 8
PIXELS_PER_IMAGE, STEPS, BATCH = 600, 3000, 512
TEMPERATURES = np.linspace(0, 2, 41)


@jax.jit
def pixel_features(backbone: object, image: jax.Array) -> jax.Array:
    """(45, 60, channels) for a 360 x 480 image."""
    maps = backbone.maps(jnp.pad(image, ((0, 24), (0, 0), (0, 0)), mode="edge")[None])
    rows, columns = jnp.mgrid[:45, :60]

    def sample(grid: jax.Array) -> jax.Array:
        step = 48 / (len(grid) - 1)
        return jax.scipy.ndimage.map_coordinates(grid, [rows / step, columns / step], order=1)

    return jnp.concatenate([jax.vmap(sample, 2, 2)(grid[0]) for grid in maps], axis=2)


def read_split(root: Path, split: str, backbone: object) -> list[tuple[np.ndarray, np.ndarray]]:
    pairs = []
    for path in sorted((root / split).iterdir()):
        labels = read_image(root / f"{split}annot" / f"{path.stem}.png")[::STRIDE, ::STRIDE, 0]
        features = np.asarray(pixel_features(backbone, read_image(path)), np.float16)
        pairs.append((features, np.where(labels == VOID, -1, labels.astype(int))))
    return pairs


def train_head(
    train: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The head's kernel and bias, and the log prior of each class."""
    random = np.random.default_rng(0)
    picks = [random.choice(np.flatnonzero(labels >= 0), PIXELS_PER_IMAGE) for _, labels in train]
    x = np.concatenate(
        [f.reshape(-1, f.shape[2])[p] for (f, _), p in zip(train, picks, strict=True)]
    )
    y = np.concatenate([labels.ravel()[p] for (_, labels), p in zip(train, picks, strict=True)])
    mean, spread = x.mean(axis=0, dtype=np.float32), x.std(axis=0, dtype=np.float32)
    optimizer = optax.adamw(optax.cosine_decay_schedule(3e-3, STEPS), weight_decay=0.1)

    @jax.jit
    def step(head: tuple, state: optax.OptState, x: jax.Array, y: jax.Array) -> tuple:
        def loss(head: tuple) -> jax.Array:
            logits = (x - mean) / spread @ head[0] + head[1]
            return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

        updates, state = optimizer.update(jax.grad(loss)(head), state, head)
        return optax.apply_updates(head, updates), state

    head = jnp.zeros((x.shape[1], CLASSES)), jnp.zeros(CLASSES)
    state = optimizer.init(head)
    for batch in random.integers(len(x), size=(STEPS, BATCH)):
        head, state = step(head, state, x[batch], y[batch])
    kernel = np.asarray(head[0]) / spread[:, None]
    return kernel, np.asarray(head[1]) - mean @ kernel, np.log(np.bincount(y) / len(y))


def score(
    split: tuple[np.ndarray, np.ndarray], a: np.ndarray, b: np.ndarray
) -> dict[str, np.ndarray]:
    logits, labels = split
    return overall(
        ImageScores(logits.reshape(-1, CLASSES), labels=labels.ravel()).confusion(a, b), False
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    root, backbone = parser.parse_args().data / "camvid", load_backbone()
    splits = {name: read_split(root, name, backbone) for name in ("train", "val", "test")}
    kernel, bias, log_prior = train_head(splits["train"])

    def scored(*names: str) -> tuple[np.ndarray, np.ndarray]:
        features, labels = zip(*(pair for name in names for pair in splits[name]), strict=True)
        return np.array([own @ kernel + bias for own in features]), np.array(labels)

    plain, test = -np.ones(CLASSES), scored("test")
    rows = {"argmax": (plain, 0 * plain)}
    for names in (("train", "val"), ("val",)):
        fitted = scored(*names)
        trials = [score(fitted, plain, t * log_prior) for t in TEMPERATURES]
        for metric in ("class_accuracy", "mean_iou"):
            best = TEMPERATURES[np.argmax([trial[metric] for trial in trials])]
            joint = calibrate(*fitted, objective=metric, memory_gb=0.3)
            title = f"for {TITLES[metric]}, on {' + '.join(names)}"
            rows[f"logit adjustment {title} (temperature {best:.2f})"] = plain, best * log_prior
            rows[f"joint calibration {title}"] = joint.a, joint.b
    print("| | " + " | ".join(TITLES[name] for name in PIXEL_METRICS) + " |\n" + "| --- " * 4 + "|")
    for name, parameters in rows.items():
        cells = [f"{100 * value:.1f}" for value in score(test, *parameters).values()]
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
