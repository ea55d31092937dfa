"""The microscopes' own formats, through bioio and its plugins."""

import threading
from importlib import import_module
from pathlib import Path
from typing import Any

from jcseg_jax.data.files import MICROSCOPE_TYPES, type_of
from jcseg_jax.data.rasters.axes import LazyStack, Stack
from jcseg_jax.data.rasters.pixel_size import MICROMETRE, microscope_size
from jcseg_jax.data.rasters.raster import Description, Raster, decoding
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import has

# By default, these would read a whole volume for each slice. A is CZI's letter for the colours,
# which its plugin would otherwise fill with the first of them.
_BY_PLANES = {"czi": {"chunk_dims": "YXA"}, "lif": {"chunk_dims": "YXS"}}


class MicroscopeStack(Stack):
    """Several positions lie along a first axis, as those of an OME-TIFF do.

    Attributes:
        facts: For each position, the sizes of a voxel under OME's names.
    """

    suffix = ".ome.tif"

    def __init__(self, path: Path) -> None:
        plugin = MICROSCOPE_TYPES[type_of(path)]
        if not has("bioio", f"bioio_{plugin}"):
            raise InputError(f"{path}: needs a reader. Run `pip install bioio bioio-{plugin}`.")
        from bioio import BioImage

        self._positions, self._lock = list[LazyStack](), threading.Lock()
        self.facts, shapes = list[dict[str, Any]](), set[tuple[int, ...]]()
        with decoding(path):
            options: dict[str, Any] = _BY_PLANES.get(plugin, {})
            reader = import_module(f"bioio_{plugin}").Reader
            reader.is_supported_image(path)  # Its own error is shorter than BioImage's.
            image = BioImage(path, reader=reader, **options)
            if plugin == "czi" and _stored_scenes(path) > len(image.scenes):
                raise InputError(f"{path}: does not list its scenes. Export each as an OME-TIFF.")
            for index in range(len(image.scenes)):
                image.set_scene(index)
                self._add(path, image)
                shapes.add(image.shape)
        if len(shapes) != 1:
            raise InputError(
                f"{path}: holds images of {len(shapes)} sizes. Export each as an OME-TIFF."
            )
        first, *others = self._positions
        self.axes, self.channels = "Q" * bool(others) + first.axes, first.channels
        self.sizes = (len(self._positions),) * bool(others) + first.sizes
        self.step = first.step if all(other.step == first.step for other in others) else None

    def read(self, index: int, as_labels: bool = False) -> Raster:
        position, index = divmod(index, len(self._positions[0]))
        with self._lock:  # Some plugins open and close one handle for each plane.
            return self._positions[position].read(index)

    def _add(self, path: Path, image: Any) -> None:
        sizes = image.physical_pixel_sizes._asdict()  # in micrometres
        sizes = {axis: abs(float(size)) for axis, size in sizes.items() if size}
        pixel = microscope_size([sizes.get("Y", 0), sizes.get("X", 0)], [MICROMETRE] * 2)
        # bioio makes up a name such as Channel:0:1 for a channel that has none.
        names = tuple("" if n.startswith("Channel:") else n for n in map(str, image.channel_names))
        said, step = Description(names, pixel_size=pixel), pixel and sizes.get("Z")
        pixels, axes = image.dask_data, image.dims.order
        if axes.endswith("S") and type_of(path) == ".czi":
            pixels = pixels[..., 2::-1]  # Zeiss stores blue first.
        self._positions.append(LazyStack(path, pixels, axes, said, step))
        self.facts.append({f"PhysicalSize{axis}": size for axis, size in sizes.items()})


def _stored_scenes(czi: Path) -> int:
    """bioio knows only those that the metadata lists, which not every writer does."""
    blocks = import_module("aicspylibczi").CziFile(czi).get_dims_shape()
    return sum(len(range(*axes.get("S", (0, 1)))) for axes in blocks)
