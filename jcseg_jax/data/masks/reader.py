"""Reads a data set's masks, and notes the choices that it makes."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.config.data import UNNUMBERED, Code
from jcseg_jax.data.dataset import VOID, Dataset, Remark
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.masks.audit import MaskAudit
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import StoredMask, as_codes, read_stored, readable
from jcseg_jax.data.masks.views import ALPHA, View, is_in_alpha, view_of
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import Report, silent

# Lossy compression moves values by less than this, except at sharp edges.
SAFE_GAP = 16
_SNAP = "set data.snap_masks: true to take the nearest listed value"
_SAMPLED_MASKS = 32


class MaskReader:
    def __init__(self, legend: Legend, remark: Remark, snaps: bool = False) -> None:
        self.legend, self.remark, self.snaps = legend, remark, snaps
        self.files: list[Path] = []  # all the data set's masks
        self.layers: list[Path] = []  # those that hold one class each
        self._audit = MaskAudit()

    def read(self, path: Path, shape: tuple[int, int] | None = None) -> np.ndarray:
        """Class indices with VOID, for an image of that shape."""
        mask = self.open(path, shape)
        view = view_of(mask, self.legend, self.is_in_alpha(mask))
        if None in view.meanings or mask.lossy:
            view = self._snapped(mask, view)
        if view.place:
            self.remark(f"The labels of these masks are read from {view.place}", path)
        # The colours of numbered objects mean nothing.
        if view.codes and self.legend.others is None:
            self._audit.record(path, mask, view)
        return mask.labels(np.array(view.meanings, np.int16))

    def objects(self, path: Path, shape: tuple[int, int]) -> np.ndarray | None:
        return None if self.legend.others is None else self.open(path, shape).numbered()

    def objects_beside(
        self, numbers: Path, mask: Path, background: int, shape: tuple[int, int]
    ) -> np.ndarray:
        """From a file of their own, in which 0 is no object. Only the `background` has none."""
        stored = self.open(numbers, shape)
        ranks = stored.labels(np.arange(1, len(stored.pixels) + 1) * stored.colours.any(axis=1))
        return np.where(
            self.read(mask, shape) == background, 0, np.where(ranks > 0, ranks, UNNUMBERED)
        )

    def open(self, path: Path, shape: tuple[int, int] | None) -> StoredMask:
        mask = self.load(path, shape, lambda finding: self.remark(finding, path))
        if mask.lossy and not self.snaps:
            raise InputError(
                f"{path}: is a {mask.lossy}, whose compression changes label values. Export the "
                f"masks again as PNG or, if their values are far apart, {_SNAP}."
            )
        if shape and mask.shape != shape:
            turned = " If the image has an EXIF rotation, the mask must match it upright."
            raise InputError(
                f"{path}: is {mask.shape[1]}x{mask.shape[0]} but its image is "
                f"{shape[1]}x{shape[0]}. Export both at one size."
                + (turned if mask.shape == shape[::-1] else "")
            )
        return mask

    def load(
        self, path: Path, shape: tuple[int, int] | None = None, remark: Report = silent
    ) -> StoredMask:
        return read_stored(path, shape, self.snaps, self._is_label, remark)

    def has_value(self, value: int) -> bool:
        masks = readable(self.files + self.layers)
        return any((mask.colours == value).all(axis=1).any() for mask in masks)

    def has_0_as_no_data(self) -> bool:
        tiffs = [path for path in self.files if path.suffix.lower() in (".tif", ".tiff")]
        return any(mask.no_data == 0 for mask in readable(tiffs[:1]))

    def is_in_alpha(self, mask: StoredMask) -> bool:
        """A mask of one colour and one opacity cannot tell, so the others are asked."""
        if mask.has_alpha and len(mask.pixels) == 1:
            return self._others_are_in_alpha
        return is_in_alpha(mask, self.legend)

    def review(self, dataset: Dataset) -> None:
        # A host has seen only its share of the masks, in which a rare class may be missing.
        for path in self.files if self._audit.suspects_white() else ():
            with suppress(InputError):
                self.read(path)
        self._audit.review(dataset)

    def _is_label(self, codes: list[Code]) -> bool:
        """Whether a class has the no-data value. So it is with 255 if no mask has a 1."""
        listed = self.legend.meanings
        greys = [(code,) * 3 for code in codes if isinstance(code, int)]
        if meanings := [listed[code] for code in (*codes, *greys) if code in listed]:
            return meanings[0] != VOID
        if self.layers and codes[0] == 0:
            return True
        is_binary = self.legend.may_be_binary or bool(self.layers)
        return codes[0] == 255 and is_binary and not self._has_1

    @cached_property
    def _has_1(self) -> bool:
        return self.has_value(1)

    @cached_property
    def _others_are_in_alpha(self) -> bool:
        masks = readable(spaced(self.files, _SAMPLED_MASKS))
        telling = next((mask for mask in masks if len(mask.pixels) > 1), None)
        return telling is not None and is_in_alpha(telling, self.legend)

    def _snapped(self, mask: StoredMask, view: View) -> View:
        """Gives the in-between pixels of smoothed masks the nearest listed value or colour."""
        if not self.snaps:
            raise InputError(self._about_unknown(mask, view))
        # Smoothing mixes what is shown, and not the indices.
        colours = as_colours(view.codes if mask.palette is None else as_codes(mask.shown))
        listed = self.legend.meanings
        if self.legend.by_colour:
            listed = {code: meaning for code, meaning in listed.items() if isinstance(code, tuple)}
        elif self.legend.may_be_binary and colours.max() >= SAFE_GAP:
            listed = {0: listed[0], 255: listed[1]}
        targets = as_colours(list(listed))
        # Of two that are equally near, the first listed wins.
        meanings = np.array([*listed.values()])[scipy.cluster.vq.vq(colours, targets)[0]].tolist()
        if mask.lossy and any(meanings) and _least_gap(targets) < SAFE_GAP:
            raise InputError(
                f"{mask.source}: is a {mask.lossy}, and the listed values are too close to be told "
                "apart after its compression. Export the masks again as PNG."
            )
        finding = "Unlisted values in these masks are snapped to the nearest listed one"
        self.remark(finding, mask.source)
        return view._replace(meanings=meanings)

    def _about_unknown(self, mask: StoredMask, view: View) -> str:
        unknown = [
            f"{list(code) if isinstance(code, tuple) else code} ({count:,} pixels)"
            for code, meaning, count in zip(view.codes, view.meanings, mask.counts, strict=True)
            if meaning is None
        ]
        kind = "colours" if unknown[0].startswith("[") else "values"
        place = f" in {ALPHA}" if view.place == ALPHA else ""
        return (
            f"{mask.source}: has {kind} that belong to no class{place}: {abridged(unknown, 8)}. "
            f"Add them to data.classes or data.void. If they are smoothed edges, {_SNAP}."
            + " If they number objects, set data.instances: true."
            * self.legend.may_be_binary
        )


def _least_gap(colours: np.ndarray) -> float:
    gaps = scipy.spatial.distance.pdist(colours, "chebyshev")
    return gaps[gaps > 0].min(initial=np.inf)


def as_colours(codes: list[Code]) -> np.ndarray:
    return np.array([code if isinstance(code, tuple) else (code,) * 3 for code in codes], float)
