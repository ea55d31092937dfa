"""Our splitting beside connected parts and scikit-image's watershed, on one model's labels.

python -m benchmarks.races.counting RUN NUCLEI OUTPUT.json
"""

import argparse
import json
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import feature, measure, segmentation

import jcseg_jax
from jcseg_jax.objects.matching import object_metrics, overlaps_of


def watershed(labels: np.ndarray, distance: int, smoothing: float, min_area: int) -> np.ndarray:
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(labels), smoothing)
    peaks = feature.peak_local_max(
        depth, distance, labels=measure.label(labels), exclude_border=False
    )
    seeds = np.zeros(labels.shape, int)
    seeds[tuple(peaks.T)] = 1 + np.arange(len(peaks))
    numbers = segmentation.watershed(-depth, seeds, mask=labels > 0)
    return numbers * (np.bincount(numbers.ravel())[numbers] >= min_area)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("run", "data", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    model = jcseg_jax.Segmenter.load(options.run)
    train, test = (
        [
            (model.predict(mask.parents[1] / "images" / mask.name), np.array(Image.open(mask), int))
            for mask in sorted((options.data / split / "masks").iterdir())
        ]
        for split in ("train", "test")
    )

    def figures(way: partial, pairs: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
        return object_metrics(
            np.array([overlaps_of(t, way(labels)).counts() for labels, t in pairs])
        )

    peers = [
        partial(watershed, distance=d, smoothing=s, min_area=a)
        for d, s, a in product((3, 5, 8), (1, 2), (15,))
    ]
    ways = {
        "connected parts": partial(measure.label),
        "a tuned watershed": max(peers, key=lambda way: np.subtract(*figures(way, train).values())),
        "our splitting": partial(
            lambda labels: jcseg_jax.measure(labels, model, split=True).numbers
        ),
    }
    options.output.write_text(json.dumps({name: figures(way, test) for name, way in ways.items()}))


if __name__ == "__main__":
    main()
