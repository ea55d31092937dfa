"""The volume that a slice lies in, for a model that looks along depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.depth import STATED, volumes_in, voxel_size
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rendering import Rendering


@dataclass(frozen=True, eq=False)
class Volume:
    """Attributes:
    indices: Of its slices in their stack, along depth.
    read_slice: Takes one of those.
    spacing: Gives the distance between the slices in their pixels, if that is known.
    rivals: How many of the stack's volumes have their slices in turn.
    name: For a note on what a model removes from it. Without one, there is no such note.
    memo: What a model keeps of it from slice to slice.
    """

    indices: Sequence[int]
    read_slice: Callable[[int], Rendering]
    spacing: Callable[[], float | None]
    rivals: int = 1
    name: str = ""
    memo: dict[Any, Any] = field(default_factory=dict)


def places_in(
    open_stack: Callable[[], Stack],
    read_slice: Callable[[int], Rendering],
    choice: str = STATED,
    given: PixelSize | None = None,
    name: str = "",
) -> dict[int, tuple[Volume, int]]:
    """Each slice's volume and its place in that. There are none unless the stack has a depth.

    They do not hold the stack, of which a data set has too many to keep all open.
    """

    def spacing(index: int) -> float | None:
        size = voxel_size(open_stack(), index, given)
        return size.voxel[0] if size.depth else None

    volumes = volumes_in(open_stack(), "", choice, given)
    if volumes is None or volumes.shape[1] < 2:
        return {}
    places, rivals = dict[int, tuple[Volume, int]](), int(volumes[0, 1] - volumes[0, 0])
    for indices in volumes.tolist():
        volume = Volume(indices, read_slice, partial(spacing, indices[0]), rivals, name)
        places |= {index: (volume, z) for z, index in enumerate(indices)}
    return places
