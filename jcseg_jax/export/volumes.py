"""Labels as NIfTI or OME-Zarr, in the place of the volume that they belong to."""

import gzip
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore

from jcseg_jax.data.rasters.nifti import Nifti
from jcseg_jax.data.rasters.ome_zarr import OmeZarr
from jcseg_jax.data.rasters.reslicing import Reslicer
from jcseg_jax.store.atomic import scratch_file, write_json

# The other fields describe the intensities, or may name the patient.
_PLACING_FIELDS = (
    "pixdim",
    "xyzt_units",
    "toffset",
    "qform",
    "quatern",
    "qoffset",
    "sform",
    "srow",
)
_CHUNK_SIDE = 1024


def write_nifti(path: Path, like: Nifti, planes: Iterator[np.ndarray], kind: np.dtype) -> None:
    header = type(like.header)()
    header.set_data_shape(like.label_shape)
    header.set_data_dtype(kind)
    for field in (field for field in header if field.startswith(_PLACING_FIELDS)):
        header[field] = like.header[field]
    if "T" in like.axes:
        header.set_intent("time series")
    with scratch_file(path.parent) as scratch, path.open("wb") as file:
        slices = Reslicer(scratch, like.view, kind, math.prod(like.label_shape[3:]))
        for index, plane in enumerate(planes):
            slices.write(index, plane)
        # Without a name and a time, the same labels give the same file.
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            header.write_to(packed)
            for block in slices.read_blocks():
                packed.write(block.data)


def write_zarr(
    path: Path,
    like: OmeZarr,
    planes: Iterator[np.ndarray],
    kind: np.dtype,
    colours: np.ndarray | None,
    are_labels: bool,
) -> None:
    """A label image or one of intensities. `colours` are those of the first labels."""
    letters = "".join(like.lengths)
    shape = [1 if letter == "C" else length for letter, length in like.lengths.items()]
    chunk = [min(like.lengths[letter], _CHUNK_SIDE) if letter in "YX" else 1 for letter in letters]
    facts: dict[str, Any] = {"multiscales": [like.multiscale]}
    if are_labels:
        facts["image-label"] = {}
    if colours is not None:
        entries = [
            {"label-value": at, "rgba": [*rgb, 255]} for at, rgb in enumerate(colours.tolist())
        ]
        facts["image-label"]["colors"] = entries
    layout: dict[str, Any]
    if like.is_version_3:
        group = {"zarr_format": 3, "node_type": "group"}
        write_json(path / "zarr.json", group | {"attributes": {"ome": facts | {"version": "0.5"}}})
        names = [axis["name"] for axis in like.multiscale["axes"]]
        layout = {"dimension_names": names, "codecs": [{"name": "zstd"}]}
    else:
        facts["multiscales"] = [like.multiscale | {"version": "0.4"}]
        write_json(path / ".zgroup", {"zarr_format": 2})
        write_json(path / ".zattrs", facts)
        layout = {"dimension_separator": "/"}
    spec = {
        "driver": "zarr3" if like.is_version_3 else "zarr",
        "kvstore": {"driver": "file", "path": f"{path.resolve() / '0'}/"},
        "metadata": layout,
        "context": {"file_io_sync": False},
    }
    chunks = tensorstore.ChunkLayout(chunk_shape=chunk)
    array = tensorstore.open(
        spec, create=True, dtype=kind, shape=shape, chunk_layout=chunks, fill_value=0
    ).result()
    slices = array[tensorstore.d[letters.index("Y"), letters.index("X")].transpose[-2:]]
    for place, plane in zip(np.ndindex(slices.shape[:-2]), planes, strict=True):
        if error := slices[place].write(plane).exception():
            raise OSError(None, str(error))  # TensorStore reports a full disk as a ValueError.
