"""Cuts a volume into slices along any of its axes, in linear time and little memory."""

import math
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

_BLOCK_VOXELS = 1 << 24
_COARSE = 1.9  # times the other spacings. It is no round number, which rounding could straddle.
_TOLERATED_VOXELS = 0.25


class View:
    """Slices as a radiologist sees them: axial, unless the voxels are much longer another way.

    Attributes:
        axes: The voxels' axes that count the slices, the rows and the columns.
        steps: For each of those three, -1 if it is stored backwards.
        shape: Their lengths.
        spacing: Their steps in the affine's unit.
    """

    def __init__(self, affine: np.ndarray, shape: tuple[int, ...]) -> None:
        import nibabel

        world, signs = nibabel.io_orientation(affine).T  # to the right, the front and the top
        if np.isnan(world).any():
            raise ValueError("its affine gives an axis no direction")
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        is_coarse = lengths > _COARSE * np.median(lengths)
        across = max(range(3), key=lambda axis: (shape[axis] == 1, is_coarse[axis], world[axis]))
        self.axes = [across, *sorted({0, 1, 2} - {across}, key=lambda axis: -world[axis])]
        self.steps: list[int] = (signs[self.axes] * [1, -1, -1]).astype(int).tolist()
        self.shape = tuple(shape[axis] for axis in self.axes)
        self.spacing = [float(f"{length:.6g}") for length in lengths[self.axes]]  # from float32
        self._moves = affine[:3, self.axes] * self.steps
        last = np.subtract(self.shape, 1)
        self._origin = affine[:3, 3] - self._moves @ (last * (np.array(self.steps) < 0))
        self._corners = self._origin[:, None] + self._moves @ np.c_[np.zeros(3), np.diag(last)]

    def __str__(self) -> str:
        shape, spacing = (" x ".join(f"{n:g}" for n in s) for s in (self.shape, self.spacing))
        origin = ", ".join(f"{place:g}" for place in self._origin)
        directions = (self._moves / self.spacing).T.round(2) + 0
        return f"{shape} voxels of {spacing} from ({origin}) along {directions.tolist()}"

    def matches(self, other: "View") -> bool:
        gaps = np.linalg.solve(self._moves, other._corners - self._corners)
        return self.shape == other.shape and bool(abs(gaps).max() < _TOLERATED_VOXELS)

    def voxels_at(self, index: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(4, pixels): the indices under which a slice's pixels are stored, with the time last."""
        frame, index = divmod(index, self.shape[0])
        voxels = np.full((4, len(rows)), frame)
        shown = np.broadcast_arrays(index, rows, columns)
        for axis, step, size, places in zip(self.axes, self.steps, self.shape, shown, strict=True):
            voxels[axis] = np.arange(size)[::step][places]
        return voxels

    def to_voxels(self, slices: np.ndarray) -> np.ndarray:
        """(slices, rows, columns, ...) with its first three axes as they are stored."""
        stored = slices[tuple(slice(None, None, step) for step in self.steps)]
        return np.moveaxis(stored, (0, 1, 2), self.axes)


class Reslicer:
    """Keeps some volumes in a scratch `file`, where each slice lies in one piece.

    They go in and come out as the view's slices, or as flat blocks in NIfTI's order, in which the
    first axis runs fastest.
    """

    def __init__(self, file: IO[bytes], view: View, kind: np.dtype, volumes: int) -> None:
        self._file, self._view, self._kind, self._volumes = file, view, kind, volumes
        self._shape = [view.shape[view.axes.index(axis)] for axis in (2, 1, 0)]
        self._axis, self._pixels = 2 - view.axes[0], math.prod(view.shape[1:])

    def read(self, index: int) -> np.ndarray:
        stored, shown = self._blank()
        self._fill(stored, self._start_of(index))
        return shown

    def write(self, index: int, values: np.ndarray) -> None:
        stored, shown = self._blank()
        np.copyto(shown, values, "safe")
        self._keep(stored, self._start_of(index))

    def block_sizes(self) -> Iterator[int]:
        return (block.size for block, _ in self._blocks())

    def read_blocks(self) -> Iterator[np.ndarray]:
        for block, starts in self._blocks():
            for strip, start in zip(np.moveaxis(block, self._axis, 0), starts, strict=True):
                self._fill(strip, start)
            yield block.ravel()

    def write_blocks(self, blocks: Iterable[np.ndarray]) -> None:
        for values, (block, starts) in zip(blocks, self._blocks(), strict=True):
            strips = np.moveaxis(values.reshape(block.shape), self._axis, 0)
            for strip, start in zip(strips, starts, strict=True):
                self._keep(strip, start)

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each as a blank array, with where its strip of each slice starts in the file."""
        depth, *sides = self._shape
        most = max(1, _BLOCK_VOXELS // math.prod(sides))
        for volume in range(self._volumes):
            for first in range(0, depth, most):
                block = np.empty((min(most, depth - first), *sides), self._kind)
                skipped = first * self._pixels // (depth if self._axis else 1)
                slices = volume * self._view.shape[0] + np.arange(block.shape[self._axis])
                yield block, slices * self._pixels + skipped

    def _blank(self) -> tuple[np.ndarray, np.ndarray]:
        """A slice as it is kept, and the same memory as it is shown."""
        (_, rows, columns), (_, down, across) = self._view.axes, self._view.steps
        stored = np.empty(np.delete(self._shape, self._axis), self._kind)
        return stored, (stored if rows > columns else stored.T)[::down, ::across]

    def _start_of(self, index: int) -> int:
        slices = range(count := self._view.shape[0])[:: self._view.steps[0]]
        return (index - index % count + slices[index % count]) * self._pixels

    def _fill(self, values: np.ndarray, start: int) -> None:
        self._file.seek(int(start) * self._kind.itemsize)
        values[:] = np.frombuffer(self._file.read(values.nbytes), self._kind).reshape(values.shape)

    def _keep(self, values: np.ndarray, start: int) -> None:
        self._file.seek(int(start) * self._kind.itemsize)
        self._file.write(np.ascontiguousarray(values, self._kind).data)
