"""One race on a map or a stack.

python -m benchmarks.races.rasters RACE DATA FOLDER OUTPUT.json
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import rasterio
import shapely
import tifffile
from rasterio.features import rasterize
from sklearn.ensemble import RandomForestClassifier

from benchmarks.strokes.peers import Forest, filter_bank
from benchmarks.strokes.trials import mean_iou
from jcseg_jax import fit

SCENE = "LE70220491999322EDC01_stack.gtif"
FORESTS = ({}, {"class_weight": "balanced"}, {"max_features": None}, {"min_samples_leaf": 3})
DRAWS = 8
SLICES = (3, 10, 16)


def landsat(data: Path, folder: Path) -> dict[str, Any]:
    """The accuracy over two folds that take each class's polygons in turn.

    The polygons are first in their file's order, and then in random orders.
    """
    scene = data / "landsat" / SCENE
    facts, _, outlines, columns = pyogrio.raw.read(data / "landsat" / "training_data.shp")
    names = columns[[*facts["fields"]].index("class")]
    classes, labels = np.unique(names, return_inverse=True)
    with rasterio.open(scene) as file:
        numbered = [(shape, at) for at, shape in enumerate(shapely.from_wkb(outlines))]
        owners = rasterize(numbered, file.shape, -1, transform=file.transform, dtype="int16")
        rows, polygons = file.read()[:, owners >= 0].T, owners[owners >= 0]

    def accuracies(trained: np.ndarray) -> list[float]:
        """Ours, and each forest's."""
        known, truth = trained[polygons], labels[polygons]
        with tempfile.TemporaryDirectory() as scratch:
            path, layer = Path(scratch, "a.gpkg"), {"geometry_type": "Polygon", "crs": facts["crs"]}
            pyogrio.raw.write(path, outlines[trained], [names[trained]], ["class"], **layer)
            model = fit(scene, path, classes.tolist(), cache=folder / "cache")
        forests = (RandomForestClassifier(200, random_state=0, **own) for own in FORESTS)
        found = [model.predict(scene)[owners >= 0]]
        found += [one.fit(rows[known], truth[known]).predict(rows) for one in forests]
        return [100 * float(np.mean((own == truth)[~known])) for own in found]

    results = []
    for draw in range(1 + DRAWS):
        order = np.random.default_rng(draw).permutation(len(labels))
        order = order if draw else np.sort(order)
        turns = [np.sum(labels[order[:at]] == labels[own]) for at, own in enumerate(order)]
        folds = np.array(turns)[np.argsort(order)] % 2
        results.append(np.mean([accuracies(folds == fold) for fold in range(2)], axis=0))
    means = {"in_order": results[0], "drawn": np.mean(results[1:], axis=0)}
    return {
        name: {"ours": own[0], "forest": own[1], "best_forest": own[1:].max()}
        for name, own in means.items()
    }


def neurons(data: Path, folder: Path) -> dict[str, Any]:
    """The mean IoU on the other 17 slices, from the full masks of three."""
    path, chosen = data / "neurons" / "stack.tif", list(SLICES)
    stack, labels = tifffile.imread(path), tifffile.imread(path.with_name("labels.tif"))
    others, painted = np.setdiff1d(range(len(stack)), chosen), np.zeros_like(labels)
    painted[chosen] = labels[chosen]
    tifffile.imwrite(folder / "painted.tif", painted, imagej=True, metadata={"axes": "ZYX"})
    settings = {"empty_slices": "unlabelled", "cache": folder / "cache"}
    model = fit(path, folder / "painted.tif", [*"01234"], **settings)
    mirroring = fit(path, folder / "painted.tif", [*"01234"], pixels={"views": 4}, **settings)
    banks = (filter_bank(one[..., None]) for one in stack[chosen])
    forest = Forest(banks, labels[chosen].astype(np.int16))
    found = {
        "ours": list(model.predict(path)[others]),
        "alone": list(model.predict(stack[others], axes="TYX")),
        "mirrored": list(mirroring.predict(path)[others]),
        "forest": [forest.predict(filter_bank(one[..., None])) for one in stack[others]],
    }
    return {tool: mean_iou(list(labels[others]), own, 5) for tool, own in found.items()}


def main() -> None:
    races, parser = {"landsat": landsat, "neurons": neurons}, argparse.ArgumentParser(__doc__)
    parser.add_argument("race", choices=races)
    for name in ("data", "folder", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    result = races[options.race](options.data, options.folder)
    options.output.write_text(json.dumps(result))


if __name__ == "__main__":
    main()
