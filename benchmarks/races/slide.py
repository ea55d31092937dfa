"""Trains on a generated slide and measures it, at one size and at a tenth of that.

python -m benchmarks.races.slide MEGAPIXELS FOLDER OUTPUT.json [--resolution 0.25um]

The slide's pixels are 0.25 micrometres wide, so that resolution reads all of them.
"""

import argparse
import csv
import json
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import tifffile

from benchmarks.runs import measure

COLOURS = {"Stroma": (228, 160, 200), "Tumor": (150, 90, 175), "Necrosis": (205, 140, 170)}
_GLASS, _GRAINS = (242, 241, 244), (16, 30, 6, 1)
_TILE, _FIELD, _DOWNSAMPLES = 256, 1024, (1, 4, 16, 64)
_DESCRIPTION = "Aperio Image Library v12.0.15\ngenerated|AppMag = 40|MPP = 0.25"


def truth_at(rows: np.ndarray, columns: np.ndarray, side: int) -> np.ndarray:
    """A disc of square fields that covers 38% of the slide. Glass is the last class."""
    down, across = rows // _FIELD, columns // _FIELD
    is_glass = (rows - side / 2) ** 2 + (columns - side / 2) ** 2 > (0.35 * side) ** 2
    return np.where(is_glass, len(COLOURS), (down * down + across) % len(COLOURS))


def write_slide(path: Path, side: int) -> None:
    """As an Aperio scanner does, in JPEG tiles."""
    noise = np.random.default_rng(0).uniform(-1, 1, (_TILE // 8, _TILE // 8, 3))
    noise, period = noise.repeat(8, 0).repeat(8, 1), np.arange(_TILE)
    textures = np.array([*COLOURS.values(), _GLASS])[:, None, None]
    textures = textures + np.reshape(_GRAINS, (-1, 1, 1, 1)) * noise

    def tiles(step: int) -> Iterator[np.ndarray]:
        squares = np.tile(textures, (1, 4, 4, 1)).reshape(4, -1, step, 4 * _TILE // step, step, 3)
        means = squares.mean(axis=(2, 4)).round().astype(np.uint8)
        means = np.tile(means, (1, step, step, 1))[:, :_TILE, :_TILE]
        for top in range(0, side // step, _TILE):
            for left in range(0, side // step, _TILE):
                truth = truth_at(*np.ix_(step * (top + period), step * (left + period)), side)
                is_even = (truth == truth[0, 0]).all()
                yield means[truth[0, 0]] if is_even else means[truth, *np.ix_(period, period)]

    common = {"description": _DESCRIPTION, "metadata": None, "photometric": "rgb"}
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for step in _DOWNSAMPLES:
            layout = {"shape": (side // step, side // step, 3), "tile": (_TILE, _TILE)}
            file.write(tiles(step), dtype="uint8", compression="jpeg", **layout, **common)
            if step == 1:
                file.write(np.full((64, 64, 3), _GLASS, np.uint8), **common)  # the thumbnail


def write_annotations(path: Path, side: int, each: int = 4) -> None:
    """So many squares of each class, anywhere."""
    random, features = np.random.default_rng(0), []
    while len(features) < each * len(COLOURS):
        top, left = random.integers(0, side - 400, 2).tolist()
        corners = truth_at(*np.ix_([top, top + 400], [left, left + 400]), side)
        if (corners == (label := len(features) % len(COLOURS))).all():
            geometry = shapely.geometry.mapping(shapely.box(left, top, left + 400, top + 400))
            properties = {"objectType": "annotation", "classification": [*COLOURS][label]}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def costs(megapixels: float, folder: Path, resolution: str | None) -> dict[str, Any]:
    """Of whole processes, and the largest error of a class's share of the tissue."""
    side, folder = round(1000 * math.sqrt(megapixels)), folder / f"slide_{megapixels:g}"
    shutil.rmtree(folder, ignore_errors=True)  # Its cache and its results would be reused.
    folder.mkdir(parents=True)
    write_slide(slide := folder / "slide.svs", side)
    write_annotations(folder / "slide.geojson", side)
    data = {"format": "geo", "classes": [*COLOURS], "holdout": 0, "resolution": resolution}
    data["train"] = {"images": "slide.svs", "labels": "slide.geojson"}
    config = {"output": "run", "cache": "cache", "recipe": "fast", "pixels": {"scale": 1}}
    (folder / "jcseg.yaml").write_text(json.dumps(config | {"data": data}))
    out = "--out", folder / "out", "--measure"
    train = measure("-m", "jcseg_jax", "train", "--config", folder / "jcseg.yaml")
    predict = measure("-m", "jcseg_jax", "predict", folder / "run", slide, *out)
    slide.unlink()
    with (folder / "out" / "images.csv").open(encoding="utf-8-sig") as file:
        shares = [float(row["share"]) for row in csv.DictReader(file)]
    places = np.linspace(0, side - 1, 2000).astype(int)
    counts = np.bincount(truth_at(*np.ix_(places, places), side).ravel())[: len(COLOURS)]
    error = float(np.abs(shares - counts / counts.sum()).max())
    return {"pixels": side**2, "train": train, "predict": predict, "share_error": error}


def race(megapixels: float, folder: Path, resolution: str | None = None) -> dict[str, Any]:
    """Both sizes' costs, the peak memory, and the ratio of their seconds for each pixel."""
    slides = [costs(size, folder, resolution) for size in (megapixels / 10, megapixels)]
    small, large = ((s["train"]["wall"] + s["predict"]["wall"]) / s["pixels"] for s in slides)
    peak = max(slide[stage]["peak_gb"] for slide in slides for stage in ("train", "predict"))
    return {"slides": slides, "peak_gb": peak, "cost_ratio": large / small}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("megapixels", type=float)
    for name in ("folder", "output"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--resolution")
    options = parser.parse_args()
    result = race(options.megapixels, options.folder, options.resolution)
    options.output.write_text(json.dumps(result))


if __name__ == "__main__":
    main()
