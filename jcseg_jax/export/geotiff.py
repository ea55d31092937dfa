"""Labels as a GeoTIFF that lies where its scene does."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jcseg_jax.data.colours import palette
from jcseg_jax.data.rasters.maps import GDAL_SETTINGS, Scene
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.model.windows import BLOCK


def label_type(classes: int) -> np.dtype:
    """Its highest value, which is what -1 becomes, stands for no data."""
    return np.dtype(np.uint8 if classes < 256 else np.uint16)


class BlockWriter:
    """Takes each strip's rows from the top, and writes whole blocks, so that none is rewritten."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._waiting = dataset, np.zeros((0, 0))

    def add(self, window: Window, values: np.ndarray) -> None:
        top, values = window.top - len(self._waiting), values.astype(self._dataset.dtypes[0])
        values = np.concatenate([self._waiting, values]) if len(self._waiting) else values
        ready = len(values) - len(values) % BLOCK * (window.bottom < self._dataset.height)
        if ready:
            place = (top, top + ready), (window.left, window.right)
            self._dataset.write(values[:ready], 1, window=place)
        self._waiting = values[ready:]


@contextmanager
def writing(
    path: Path,
    scene: Scene,
    classes: Sequence[str] = (),
    name: str = "confidence",
    kind: Any = None,
) -> Iterator[BlockWriter]:
    """Without `classes`, it holds what `name` says, with 0 for no data."""
    import rasterio
    from rasterio._err import CPLE_BaseError
    from rasterio.enums import Resampling

    kind, (gcps, gcp_crs) = kind or label_type(len(classes)), scene.gcps
    place = {"crs": scene.grid.crs, "transform": scene.grid.transform}
    profile = {"gcps": gcps, "crs": gcp_crs} if gcps and not scene.grid.crs else place
    profile |= {"height": scene.shape[0], "width": scene.shape[1], "count": 1, "dtype": kind}
    profile |= {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "compress": "deflate"}
    profile |= {"nodata": np.iinfo(kind).max if classes else 0, "bigtiff": "if_safer"}
    try:
        with rasterio.Env(**GDAL_SETTINGS, GDAL_PAM_ENABLED="NO"):
            with rasterio.open(os.path.abspath(path), "w", "GTiff", **profile) as dataset:
                dataset.set_band_description(1, "class" if classes else name)
                if classes:
                    dataset.write_colormap(1, dict(enumerate(palette(len(classes)).tolist())))
                    dataset.update_tags(1, **{f"CLASS_{i}": own for i, own in enumerate(classes)})
                yield BlockWriter(dataset)
                factors = [4**n for n in range(1, 9) if max(scene.shape) >> 2 * n - 2 > 4 * BLOCK]
                dataset.build_overviews(factors, Resampling.nearest)
            # GDAL only logs a write that fails as the file is closed.
            with rasterio.open(os.path.abspath(path), driver="GTiff") as dataset:
                dataset.checksum(1)
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise OSError(None, f"cannot be written ({error})", str(path)) from None


def category_names(classes: Sequence[str]) -> bytes:
    """For `NAME.tif.aux.xml`, the only place where GDAL and QGIS look for a GeoTIFF's legend."""
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    names = ElementTree.SubElement(band, "CategoryNames")
    for name in classes:
        ElementTree.SubElement(names, "Category").text = "".join(filter(str.isprintable, name))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=False) + b"\n"
