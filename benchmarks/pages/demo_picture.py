"""Trains the demo with the default model and the paper's, and redraws docs/demo.png.

python -m benchmarks.pages.demo_picture
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.runs import ROOT
from jcseg_jax import train_model
from jcseg_jax.data.demo import scene
from jcseg_jax.evaluation.pictures import colour

SHOWN = 2


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        models = {
            title: train_model(
                ROOT / "configs/demo.yaml", [f"output={folder}/{kind}", f"model={kind}"]
            )
            for title, kind in (("the paper's regions", "regions"), ("the default", "fused"))
        }
    # The test scenes with the most classes, whatever the models make of them.
    scenes = [scene(1, index, thin_things=True) for index in range(40)]
    scenes.sort(key=lambda pair: -len(np.unique(pair[1])))
    figure, axes = plt.subplots(SHOWN, 4, figsize=(8, 2.15 * SHOWN), layout="constrained")
    for row, (image, truth) in zip(axes, scenes, strict=False):
        maps = [truth, *(model.predict(image) for model in models.values())]
        pictures = image, *(colour(own, len(models["the default"].classes)) for own in maps)
        for panel, picture in zip(row, pictures, strict=True):
            panel.imshow(picture, interpolation="nearest")
            panel.axis("off")
    for panel, title in zip(axes[0], ("image", "truth", *models), strict=True):
        panel.set_title(title)
    figure.savefig(ROOT / "docs" / "demo.png", dpi=100)


if __name__ == "__main__":
    main()
