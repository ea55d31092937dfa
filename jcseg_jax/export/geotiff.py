"""Labels as a GeoTIFF that lies where its scene does."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jcseg_jax.data.documents import read_xml
from jcseg_jax.data.rasters.local import GDAL_SETTINGS
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.slides import Slide
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.export.legend import Legend
from jcseg_jax.model.large_map import BLOCK
from jcseg_jax.objects.numbering import BAND_PIXELS, Rows, bands_of

_CENTIMETRE = 3


@contextmanager
def writing(
    path: Path,
    scene: Scene,
    legend: Legend | None = None,
    name: str = "confidence",
    kind: Any = np.uint8,
) -> Iterator[Callable[[Window, np.ndarray], None]]:
    """Gives a function that takes each strip's labels, in windows from the top.

    Without a `legend`, it holds what `name` says, with 0 for no data.
    """
    import rasterio
    from rasterio._err import CPLE_BaseError
    from rasterio.enums import Resampling

    waiting = np.zeros((0, 0))

    def add(window: Window, values: np.ndarray) -> None:
        """Writes whole blocks, so that none is rewritten."""
        nonlocal waiting
        top, values = window.top - len(waiting), legend.table[values] if legend else values
        values = np.concatenate([waiting, values]) if len(waiting) else values
        ready = len(values) - len(values) % BLOCK * (window.bottom < scene.shape[0])
        if ready:
            place = (top, top + ready), (window.left, window.right)
            dataset.write(values[:ready].astype(kind), 1, window=place)
        waiting = values[ready:]

    kind, (gcps, gcp_crs) = legend.table.dtype if legend else kind, scene.gcps
    place = {"crs": scene.grid.crs, "transform": scene.grid.transform}
    profile = {"gcps": gcps, "crs": gcp_crs} if gcps and scene.grid.transform.is_identity else place
    profile |= {"rpcs": scene.rpcs} if scene.rpcs else {}
    profile |= {"height": scene.shape[0], "width": scene.shape[1], "count": 1, "dtype": kind}
    profile |= {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "compress": "deflate"}
    profile |= {"nodata": legend.void if legend else 0, "bigtiff": "if_safer"}
    try:
        with rasterio.Env(**GDAL_SETTINGS, GDAL_PAM_ENABLED="NO"):
            with rasterio.open(os.path.abspath(path), "w", "GTiff", **profile) as dataset:
                dataset.set_band_description(1, "class" if legend else name)
                if (
                    isinstance(scene, Slide)
                    and scene.pixel_size
                    and (metres := scene.pixel_size.metres)
                ):
                    down, across = (0.01 / side for side in metres)
                    tags = {
                        "YRESOLUTION": down,
                        "XRESOLUTION": across,
                        "RESOLUTIONUNIT": _CENTIMETRE,
                    }
                    dataset.update_tags(**{f"TIFFTAG_{key}": tag for key, tag in tags.items()})
                if legend:
                    dataset.write_colormap(1, dict(enumerate(legend.palette.tolist())))
                    names = legend.names_by_value.items()
                    dataset.update_tags(1, **{f"CLASS_{value}": text for value, text in names})
                yield add
                factors = [4**n for n in range(1, 9) if max(scene.shape) >> 2 * n - 2 > 4 * BLOCK]
                dataset.build_overviews(factors, Resampling.nearest)
            # GDAL only logs a write that fails as the file is closed.
            with rasterio.open(os.path.abspath(path), driver="GTiff") as dataset:
                dataset.checksum(1)
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise OSError(None, f"cannot be written ({error})", str(path)) from None


def write_rows(path: Path, scene: Scene, values: Rows, **options: Any) -> None:
    with writing(path, scene, **options) as add:
        for rows in bands_of(scene.shape, BAND_PIXELS):
            add(Window.of((rows, slice(0, scene.shape[1]))), values(rows))


def read(path: Path, legend: Legend | None, place: Window | slice) -> np.ndarray:
    """A window or some rows of what `writing` was given."""
    scene = Scene(path)
    window = Window.of((place, slice(0, scene.shape[1]))) if isinstance(place, slice) else place
    values = scene.read(window).as_stored().values[..., 0]
    return legend.labels(values) if legend else values


def category_names(legend: Legend) -> bytes:
    """For `NAME.tif.aux.xml`, the only place where GDAL and QGIS look for a GeoTIFF's legend."""
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    names = ElementTree.SubElement(band, "CategoryNames")
    for name in _categories(legend):
        ElementTree.SubElement(names, "Category").text = name
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=False) + b"\n"


def has_category_names(path: Path, legend: Legend) -> bool:
    with suppress(OSError, InputError):
        names = [category.text or "" for category in read_xml(path, None).iter("Category")]
        return names == _categories(legend)
    return False


def _categories(legend: Legend) -> list[str]:
    names = legend.names_by_value
    return ["".join(filter(str.isprintable, names.get(v, ""))) for v in range(max(names) + 1)]
