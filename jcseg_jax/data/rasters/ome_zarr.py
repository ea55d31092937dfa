"""The finest level of an OME-Zarr image or label image.

TensorStore reads the pixels. zarr-python would unpickle a chunk where the store asks it to.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore

from jcseg_jax.data.documents import read_json
from jcseg_jax.data.files import real_path
from jcseg_jax.data.rasters.axes import LazyStack
from jcseg_jax.data.rasters.pixel_size import MICROMETRE, microscope_size
from jcseg_jax.data.rasters.raster import Description, decoding
from jcseg_jax.errors import InputError

_UNITS = {"nanometer": "nm", "micrometer": MICROMETRE, "millimeter": "mm"}
_LETTERS = {"time": "T", "channel": "C"}
_TYPES = {"t": "time", "c": "channel"}
_CACHED_BYTES = 256 << 20  # of chunks, each of which may hold many slices


class OmeZarr(LazyStack):
    """Attributes:
    multiscale: Its axes and place, as NGFF has them for an image of this one level.
    lengths: Of all its axes, by their letters.
    is_version_3: Of Zarr, which goes with version 0.5 of NGFF.
    """

    suffix = ".zarr"

    def __init__(self, path: Path) -> None:
        with decoding(path, "an OME-Zarr image"):
            group = _image_in(path)
            facts, self.is_version_3 = _attributes(group), (group / "zarr.json").is_file()
            multiscale = facts["multiscales"][0]
            level = multiscale["datasets"][0]
            if real_path(path) not in (chunks := real_path(group / level["path"])).parents:
                raise InputError(f"{path}: refers to {level['path'][:200]}, which is outside it.")
            driver = "zarr3" if self.is_version_3 else "zarr"
            store = {"driver": "file", "path": f"{chunks}/"}
            spec = {"driver": driver, "kvstore": store, "recheck_cached_data": "open"}
            array = tensorstore.open(spec, read=True, context=_context()).result()
            # Before version 0.4, an axis is only a name, or one of five that go without saying.
            axes: list[Any] = [
                {"name": axis, "type": _TYPES.get(axis, "space")} if isinstance(axis, str) else axis
                for axis in multiscale.get("axes", "tczyx")
            ]
            letters: list[str] = [
                _LETTERS.get(axis.get("type"), axis["name"].upper()) for axis in axes
            ]
            self.lengths = dict(zip(letters, array.shape, strict=True))
            unscaled = [{"type": "scale", "scale": [1] * len(axes)}]
            own = level.get("coordinateTransformations", unscaled)
            shared = multiscale.get("coordinateTransformations", [])
            scales = np.prod([step["scale"] for step in own + shared if "scale" in step], axis=0)
            sides = dict(zip(letters, scales.tolist(), strict=True))
            stated = dict(zip(letters, (axis.get("unit") or "" for axis in axes), strict=True))
            units = {letter: _UNITS.get(unit, unit) for letter, unit in stated.items()}
            size = microscope_size([sides["Y"], sides["X"]], [units["Y"], units["X"]])
            step = size and "Z" in sides and size.in_unit(sides["Z"], units["Z"])
            channels = (facts.get("omero") or {}).get("channels", [])
            names = tuple(str(channel.get("label") or "") for channel in channels)
        self.multiscale = {
            "axes": axes,
            "datasets": [{"path": "0", "coordinateTransformations": own}],
        } | ({"coordinateTransformations": shared} if shared else {})
        said = Description(names, pixel_size=size)
        super().__init__(path, array, "".join(letters), said, step or None)


def _attributes(group: Path) -> dict[str, Any]:
    if (file := group / "zarr.json").is_file():
        return dict(read_json(file, None).get("attributes", {}).get("ome", {}))
    return dict(read_json(file, None)) if (file := group / ".zattrs").is_file() else {}


def _image_in(path: Path) -> Path:
    """bioformats2raw numbers its images, even if there is but one."""
    if "multiscales" in (facts := _attributes(path)):
        return path
    if "plate" not in facts and "multiscales" in _attributes(path / "0"):
        if not (path / "1").exists():
            return path / "0"
    elif not facts:
        raise InputError(
            f"{path}: has no OME metadata. Copy it again with its hidden files, or save it as "
            "OME-Zarr."
        )
    inner = "A/1/0" if "plate" in facts else "0"
    raise InputError(f"{path}: holds several images. Name one of them, as in {path / inner}.")


@cache
def _context() -> tensorstore.Context:
    return tensorstore.Context({"cache_pool": {"total_bytes_limit": _CACHED_BYTES}})
