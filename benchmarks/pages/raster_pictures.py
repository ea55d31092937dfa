"""Redraws docs/maps.png and docs/microscopy.png from generated data.

python -m benchmarks.pages.raster_pictures
"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks.landscape import SPECTRA, write_polygons, write_scene
from benchmarks.runs import ROOT
from benchmarks.scribbles import scribbled
from jcseg_jax import fit
from jcseg_jax.data.colours import palette
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.evaluation.pictures import colour


def save(name: str, figure: Figure, panels: dict[str, np.ndarray]) -> None:
    for axes, (title, pixels) in zip(figure.axes, panels.items(), strict=True):
        axes.imshow(pixels, interpolation="antialiased")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(ROOT / "docs" / f"{name}.png", dpi=80)


def map_picture(folder: Path) -> None:
    write_scene(scene := folder / "scene.tif", 512)
    polygons = write_polygons(folder / "fields.geojson", 512, 2)
    labels = fit(scene, folder / "fields.geojson", [*SPECTRA], recipe="fast").predict(scene)
    figure = Figure((8, 4.2), layout="constrained")
    for shape, label in (polygons, axes := figure.subplots(1, 2))[0]:
        axes[0].fill(*shape.exterior.xy, facecolor=palette(4)[label] / 255, edgecolor="white")
    photo = (Scene(scene).read().values[..., :3] / 1800).clip(0, 1)
    save("maps", figure, {"the scene, with eight polygons": photo, "the map": colour(labels, 4)})


def stack_picture() -> None:
    random = np.random.default_rng(0)
    blobs = ndimage.gaussian_filter(random.normal(size=(12, 256, 256)), (3, 8, 8))
    truth = (blobs > np.quantile(blobs, 0.8)).astype(np.int16)
    stack = random.poisson(20 + 25 * ndimage.gaussian_filter(1.0 * truth, (0, 1.5, 1.5)))
    strokes = np.full(truth.shape, -1)
    strokes[2] = scribbled(truth[2], 0)
    model = fit(stack.astype(np.uint16), strokes, axes="ZYX", recipe="fast")
    labels, grey = model.predict(stack, axes="ZYX"), (stack[..., None] / 70).clip(0, 1)
    drawn = np.where(strokes[2, ..., None] < 0, grey[2], colour(strokes[2], 2) / 255)
    found = {
        f"slice {n + 1}, predicted": 0.6 * grey[n] + colour(labels[n], 2) / 640 for n in (5, 9)
    }
    figure = Figure((9, 3.3), layout="constrained")
    figure.subplots(1, 3)
    save("microscopy", figure, {"slice 3, with strokes": drawn} | found)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        map_picture(Path(scratch))
    stack_picture()
