"""Puts the tested slices together again as volumes, also where several hosts have tested them."""

import base64
import json
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.dataset import Example
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.depth import volumes_in, voxel_size
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.evaluation.volumes import Volume
from jcseg_jax.objects.blocks import Packed
from jcseg_jax.objects.finding import Finder
from jcseg_jax.objects.matching import Overlaps, overlaps_of
from jcseg_jax.runtime.devices import Devices

# Of the numbers that two neighbouring slices share, so many overlap if they are objects in 3D.
_FOLLOWED = 0.9


class SliceResult(NamedTuple):
    """It travels between hosts as JSON."""

    file: str
    volume: int
    z: int
    name: str  # its volume's
    voxel: Any
    counts: Any  # of pixels
    objects: Any  # the counts of its sections, if its mask numbers them
    planes: Any  # its shape, and its labels and true numbers, if those may go on through depth


def slice_result(
    example: Example, counts: np.ndarray, objects: Any, labels: np.ndarray, numbers: Any
) -> SliceResult | None:
    """None unless its stack has, or may have, a depth. Objects are followed only where it has."""
    part = example.part
    if part.slice is None or not (stack := stack_in(part.file)) or not (places := _places(stack)):
        return None
    volume, z, voxel = places[part.slice]
    name, planes = Part.named(Path(example.name)).file.as_posix(), None
    name += f", frame {volume}" * (places[len(stack) - 1][0] > 0)
    if numbers is not None and example.numbers_all and stack.doubtful_axis is None:
        packed = zlib.compress(np.array([labels, numbers], np.int32).data, 1)
        planes = labels.shape, base64.b64encode(packed).decode()
    return SliceResult(str(part.file), volume, z, name, voxel, counts, objects, planes)


def volumes_of(
    devices: Devices, slices: Sequence[SliceResult], finder: Finder
) -> tuple[list[Volume], list[np.ndarray]]:
    """Of all hosts. Also the objects' counts, of each volume or else of each of its slices."""
    texts = [json.dumps(tested, default=np.ndarray.tolist) for tested in slices]
    every = sorted(SliceResult(*json.loads(text)) for text in devices.gather_texts(texts))
    volumes, counts = [], []
    for members in grouped(every, lambda tested: tested[:2]).values():
        objects = _in_depth(members, finder) if all(tested.planes for tested in members) else None
        sections = [np.array(tested.objects) for tested in members if tested.objects]
        counts += sections if objects is None else [objects]
        if (pixels := np.sum([tested.counts for tested in members], axis=0)).any():
            volumes.append(Volume(members[0].name, len(members), pixels, objects))
    return volumes, counts


@lru_cache(maxsize=8)
def _places(stack: Stack) -> dict[int, tuple[int, int, tuple[float, ...]]]:
    """Each slice's volume, its place in that, and the voxel there."""
    places: dict[int, Any] = {}
    volumes = volumes_in(stack, "", "volume")
    for volume, indices in enumerate([] if volumes is None else volumes.tolist()):
        voxel = voxel_size(stack, indices[0]).voxel
        places |= {index: (volume, z, voxel) for z, index in enumerate(indices)}
    return places


def _in_depth(slices: list[SliceResult], finder: Finder) -> np.ndarray | None:
    """The sum over the runs of neighbouring slices. None if the masks number each slice anew."""
    runs = groupby(enumerate(slices), lambda pair: pair[1].z - pair[0])
    stacks = [_unpacked([tested for _, tested in run]) for _, run in runs]
    shared = followed = 0
    for _, truth in stacks:
        for upper, lower in pairwise(truth[z : z + 1] for z in range(truth.shape[0])):
            shared += len(np.intersect1d(upper[upper > 0], lower))
            followed += len(np.unique(upper[(upper == lower) & (upper > 0)]))
    if not followed >= _FOLLOWED * shared > 0:
        return None
    finder, counts = finder.in_volume(tuple(slices[0].voxel)), []
    for labels, truth in stacks:
        found = finder.objects(finder.cleaned(labels.__getitem__, labels.shape), labels.shape)
        bands = (overlaps_of(truth[band], found(band)) for band in found.bands)
        counts.append(Overlaps(*map(np.concatenate, zip(*bands, strict=True))).counts())
    return np.sum(counts, axis=0)


def _unpacked(run: list[SliceResult]) -> tuple[Packed, Packed]:
    shape = len(run), *run[0].planes[0]
    labels, truth = Packed(shape, np.int16), Packed(shape, np.int32)
    for z, tested in enumerate(run):
        planes = np.frombuffer(zlib.decompress(base64.b64decode(tested.planes[1])), np.int32)
        labels[z : z + 1], truth[z : z + 1] = planes.reshape(2, 1, *shape[1:])
    return labels, truth
