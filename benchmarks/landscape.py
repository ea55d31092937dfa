"""A generated scene of any size, with polygons on a few of its fields."""

import json
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.warp import transform_geom
from shapely.affinity import affine_transform

from jcseg_jax.data.rasters.window import Window, even_windows

CRS, PLACE = "EPSG:32633", rasterio.Affine(10, 0, 400_000, 0, -10, 5_000_000)
# Red, green, blue and near infrared. Wood and crop look alike but for the last.
SPECTRA = {
    "water": (300, 520, 760, 200),
    "wood": (420, 760, 380, 2400),
    "crop": (450, 800, 390, 3600),
    "soil": (1500, 1250, 950, 2000),
}
_FIELD = 64


def truth_at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Fields with bent borders."""
    down = (rows + 14 * np.sin(columns / 41)) // _FIELD
    across = (columns + 14 * np.sin(rows / 53)) // _FIELD
    return (np.sin(down * 12.9898 + across * 78.233) * 43758.5453 % 1 * len(SPECTRA)).astype(int)


def write_scene(path: Path, side: int) -> None:
    """Its top left corner has no data."""
    profile = {"height": side, "width": side, "count": 4, "dtype": "uint16", "nodata": 0}
    layout = {"tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "if_safer"}
    spectra, random = np.array([*SPECTRA.values()], np.uint16), np.random.default_rng(0)
    noise = 16 * random.integers(0, 16, (1024, 1024, 4), np.uint16)
    with rasterio.open(path, "w", crs=CRS, transform=PLACE, **profile, **layout) as file:
        for window in even_windows((-(-side // 1024) * 1024,) * 2, 1024):
            window = window.overlap(Window.whole((side, side)))
            rows, columns = np.ix_(*window.centres((side, side)))
            values = spectra[truth_at(rows, columns)] + noise[: window.rows, : window.columns]
            values[rows + columns < side // 5] = 0
            spans = (window.top, window.bottom), (window.left, window.right)
            file.write(np.moveaxis(values, 2, 0), window=spans)


def write_polygons(path: Path, side: int, each: int) -> list[tuple[shapely.Polygon, int]]:
    """So many of each class, anywhere. Returns them in pixels."""
    random, found, features = np.random.default_rng(0), [], []
    while len(found) < each * len(SPECTRA):
        top, left = random.integers(0, side - 24, 2).tolist()
        labels = truth_at(*np.ix_(range(top, top + 24), range(left, left + 24)))
        if (labels == (label := len(found) % len(SPECTRA))).all() and top + left > side // 5:
            found.append((shapely.box(left, top, left + 24, top + 24), label))
            shape = affine_transform(found[-1][0], PLACE.to_shapely())
            geometry = dict(transform_geom(CRS, "EPSG:4326", shape))
            properties = {"class": [*SPECTRA][label]}
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return found
