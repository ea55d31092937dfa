"""Trains on a generated volume and measures it, at one size and at a tenth of that.

python -m benchmarks.races.volume MEGAVOXELS FOLDER OUTPUT.json [OPTIONS OF PREDICT]

The volume holds separate balls, and three of its slices have strokes.
"""

import argparse
import csv
import json
import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.runs import measure

_PITCH, _STEP = 40, 2  # between the balls and between the slices, in pixels of 0.5 micrometres
_LAYER = _PITCH // _STEP  # slices
_PAINTED = (6, 10, 13)


def radii_of(megavoxels: float) -> np.ndarray:
    """Of a grid of balls, in a volume that has about four times as many rows as slices."""
    across = max(3, round(math.cbrt(4e6 * megavoxels) / _PITCH))
    layers = max(1, round(1e6 * megavoxels / (across * _PITCH) ** 2 / _LAYER))
    return np.random.default_rng(0).uniform(9, 15, (layers, across, across))


def truth_at(radii: np.ndarray, z: int) -> np.ndarray:
    offsets = np.arange(_PITCH) - (_PITCH - 1) / 2
    squares = offsets[:, None] ** 2 + offsets**2 + offsets[z % _LAYER * _STEP] ** 2
    inside = squares[:, None] < radii[z // _LAYER, :, None, :, None] ** 2
    return inside.reshape(radii.shape[1] * _PITCH, -1)


def write_volume(folder: Path, radii: np.ndarray) -> None:
    depth, side = len(radii) * _LAYER, radii.shape[1] * _PITCH
    random, is_stroke = np.random.default_rng(0), np.arange(side)[:, None] % (3 * _PITCH) == 20
    images = (
        np.uint8(140) * truth_at(radii, z) + random.integers(30, 90, (side, side), np.uint8)
        for z in range(depth)
    )
    strokes = (
        np.uint8((1 + truth_at(radii, z)) * is_stroke * (z in _PAINTED)) for z in range(depth)
    )
    layout: dict[str, Any] = {"shape": (depth, side, side), "dtype": "uint8", "imagej": True}
    layout |= {"resolution": (2, 2), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 1}}
    tifffile.imwrite(folder / "volume.tif", images, **layout)
    tifffile.imwrite(folder / "labels.tif", strokes, compression="zlib", **layout)


def costs(megavoxels: float, folder: Path, options: Sequence[str]) -> dict[str, Any]:
    """Of whole processes, with the count and the volume beside the true ones."""
    radii, folder = radii_of(megavoxels), folder / f"volume_{megavoxels:g}"
    shutil.rmtree(folder, ignore_errors=True)  # Its cache and its results would be reused.
    folder.mkdir(parents=True)
    write_volume(folder, radii)
    data = {"classes": {"background": 1, "ball": 2}, "void": [0], "holdout": 0}
    data["train"] = {"images": "volume.tif", "labels": "labels.tif"}
    config = {"output": "run", "cache": "cache", "recipe": "fast", "pixels": {"scale": 1}}
    (folder / "jcseg.yaml").write_text(json.dumps(config | {"data": data}))
    volume, out = folder / "volume.tif", ("--out", folder / "out", "--measure", *options)
    train = measure("-m", "jcseg_jax", "train", "--config", folder / "jcseg.yaml")
    predict = measure("-m", "jcseg_jax", "predict", folder / "run", volume, *out)
    volume.unlink()
    with (folder / "out" / "images.csv").open(encoding="utf-8-sig") as file:
        _, balls = csv.DictReader(file)
    return {
        "voxels": radii.size * _LAYER * _PITCH**2,
        "train": train,
        "predict": predict,
        "objects": {"found": int(balls["objects"]), "true": radii.size},
        "volume_error": float(balls["volume"]) / np.sum(4 / 3 * np.pi * (radii / 2) ** 3) - 1,
    }


def race(megavoxels: float, folder: Path, options: Sequence[str] = ()) -> dict[str, Any]:
    """Both sizes' costs, the peak memory, and each stage's ratio of the seconds for each voxel."""
    small, large = (costs(size, folder, options) for size in (megavoxels / 10, megavoxels))
    stages, growth = ("train", "predict"), large["voxels"] / small["voxels"]
    ratios = {stage: large[stage]["wall"] / small[stage]["wall"] / growth for stage in stages}
    peak = max(volume[stage]["peak_gb"] for volume in (small, large) for stage in stages)
    return {"volumes": [small, large], "peak_gb": peak, "cost_ratios": ratios}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("megavoxels", type=float)
    for name in ("folder", "output"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    known, options = parser.parse_known_args()
    known.output.write_text(json.dumps(race(known.megavoxels, known.folder, options)))


if __name__ == "__main__":
    main()
