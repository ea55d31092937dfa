"""Reads a mask in the first way that gives all its pixels a meaning."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.classes import background_of
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.findings import Remark
from jcseg_jax.data.masks import channels
from jcseg_jax.data.masks.audit import MaskAudit
from jcseg_jax.data.masks.channels import View
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.palettes import palette_view
from jcseg_jax.data.masks.predictions import predicted_view
from jcseg_jax.data.masks.snapping import SAFE_GAP, snap
from jcseg_jax.data.masks.stored import StoredMask, as_codes, read_stored
from jcseg_jax.errors import InputError, abridged

_SNAP = "set data.snap_masks: true to take the nearest listed value"
_SAMPLED_MASKS = 32


class MaskReader:
    def __init__(self, legend: Legend, remark: Remark, snaps: bool = False) -> None:
        self.legend, self.remark, self.snaps = legend, remark, snaps
        self.files: list[Path] = []  # all the data set's masks
        self.layers: list[Path] = []  # those that hold one class each
        self._audit = MaskAudit()

    def read(self, path: Path, shape: tuple[int, int]) -> np.ndarray:
        mask = self.open(path, shape)
        return mask.labels(np.array(self._meanings(path, mask), np.int16))

    def objects(self, path: Path, shape: tuple[int, int]) -> np.ndarray | None:
        return None if self.legend.others is None else self.open(path, shape).numbered()

    def quiet(self) -> "MaskReader":
        """A reader that reads alike, and reports nothing to the data set."""
        reader = MaskReader(self.legend, lambda *_: None, self.snaps)
        reader.files = self.files
        return reader

    def load(self, path: Path, shape: tuple[int, int] | None = None) -> StoredMask:
        mask = read_stored(path, shape, self.snaps, self._is_label)
        for finding in mask.findings:
            self.remark(finding, path)
        return mask

    def _is_label(self, codes: list[Code]) -> bool:
        """Whether a class has the no-data value. So it is with 255 if no mask has a 1."""
        listed = self.legend.meanings
        greys = [(code,) * 3 for code in codes if isinstance(code, int)]
        if meanings := [listed[code] for code in (*codes, *greys) if code in listed]:
            return meanings[0] != VOID
        if self.layers and codes[0] == 0:
            return True
        return (
            codes[0] == 255 and bool(self.legend.may_be_binary or self.layers) and not self._has_1
        )

    @cached_property
    def _has_1(self) -> bool:
        return self.has_value(1)

    def has_0_as_no_data(self) -> bool:
        for path in [own for own in self.files if own.suffix.lower() in (".tif", ".tiff")][:1]:
            with contextlib.suppress(InputError):
                return read_stored(path).no_data == 0
        return False

    def open(self, path: Path, shape: tuple[int, int]) -> StoredMask:
        mask = self.load(path, shape)
        if mask.lossy and not self.snaps:
            raise InputError(
                f"{path}: is a {mask.lossy}, whose compression changes label values. Export the "
                f"masks again as PNG or, if their values are far apart, {_SNAP}."
            )
        if mask.shape != shape:
            turned = " If the image has an EXIF rotation, the mask must match it upright."
            raise InputError(
                f"{path}: is {mask.shape[1]}x{mask.shape[0]} but its image is "
                f"{shape[1]}x{shape[0]}. Export both at one size."
                + (turned if mask.shape == shape[::-1] else "")
            )
        return mask

    def has_value(self, value: int) -> bool:
        for path in self.files + self.layers:
            with contextlib.suppress(InputError):
                if (read_stored(path).colours == value).all(axis=1).any():
                    return True
        return False

    def review(self, dataset: Dataset) -> None:
        def read_all() -> None:
            for path in self.files:
                with contextlib.suppress(InputError):
                    self._meanings(path, self.load(path))

        self._audit.review(dataset, read_all)

    def _meanings(self, path: Path, mask: StoredMask) -> list[int]:
        view, meanings = self.interpret(path, mask)
        # The colours of numbered objects mean nothing.
        if view.codes and self.legend.others is None:
            self._audit.record(path, mask, view, meanings)
        return meanings

    def interpret(self, path: Path, mask: StoredMask) -> tuple[View, list[int]]:
        """Where the labels are, and the meaning of each distinct pixel. One-hot has no codes."""
        if not mask.counts.any():
            return View([]), [VOID]
        if (meanings := self._one_hot(mask)) is not None:
            self.remark("These masks are read as one-hot, with a channel for each class", path)
            return View([]), meanings
        if mask.paged or mask.colours.shape[1] not in (1, 3):
            raise InputError(
                f"{path}: has {mask.pixels.shape[1]} {'pages' if mask.paged else 'channels'}, "
                f"which are not one-hot for {len(self.legend.channels)} classes. Save one mask of "
                "shape (H, W) for each image, and each slice of a stack as its own file."
            )
        predicted = predicted_view(path, mask, self.legend)
        for view in [predicted] if predicted else () if mask.lossy else self._views(mask):
            meanings = [of for of in self.legend.lookup(view.codes) if of is not None]
            if len(meanings) == len(view.codes):
                break
        else:
            view = next(self._views(mask))
            meanings = self._snapped(path, mask, view)
        if view.source:
            self.remark(f"The labels of these masks are read from {view.source}", path)
        return view, meanings

    def _one_hot(self, mask: StoredMask) -> list[int] | None:
        hot, order = channels.one_hot(mask), self.legend.channels
        count = mask.pixels.shape[1]
        if hot is None or (self.legend.by_colour and count in (3, 4) and mask.pixels.max() > 1):
            return None
        if count == len(order):
            # Black with pure colours, or with one channel of ones, is more likely a picture.
            pictorial = count == 3 and not mask.paged and hot.min() < 0
            if pictorial and (len(hot) == 2 or mask.pixels.max() > 1):
                return None
            return [order[channel] if channel >= 0 else VOID for channel in hot]
        if count == len(order) - 1 and order[0] == background_of(self.legend.classes):
            return [order[channel + 1] for channel in hot]
        return None

    def _views(self, mask: StoredMask) -> Iterator[View]:
        if mask.palette is not None:
            yield palette_view(mask.pixels[:, 0], mask.palette, self.legend)
        elif self.legend.by_colour:
            # Tools leave any colour under full transparency, and here it would hide the outline.
            hidden = channels.only_alpha_varies(mask) & (mask.pixels[:, -1:] == 0)
            yield from channels.plain_views(mask.colours * ~hidden)
        elif self.is_in_alpha(mask):
            yield from (
                View(view.codes, channels.ALPHA)
                for view in channels.plain_views(mask.pixels[:, -1])
            )
        else:
            yield from channels.plain_views(mask.colours)
            yield from channels.index_views(mask.colours)
            if mask.has_alpha and self.legend.may_be_binary and not mask.pixels[:, -1].all():
                strokes = np.unique(mask.colours[mask.pixels[:, -1] > 0], axis=0)
                yield from [channels.alpha_view(mask)] if len(strokes) == 1 else []

    def is_in_alpha(self, mask: StoredMask) -> bool:
        if mask.has_alpha and len(mask.pixels) == 1:
            return self._others_are_in_alpha
        if channels.only_alpha_varies(mask):
            return True
        if channels.is_cut_out(mask):
            # Transparency may also just show which pixels are void.
            meanings = self.legend.lookup(as_codes(mask.colours))
            return None in meanings or (self.legend.may_be_binary and VOID not in meanings)
        return False

    @cached_property
    def _others_are_in_alpha(self) -> bool:
        """A mask of one colour and one opacity cannot tell, so its fellows are asked."""
        for path in self.files[:: max(1, len(self.files) // _SAMPLED_MASKS)]:
            with contextlib.suppress(InputError):
                mask = read_stored(path)
                if len(mask.pixels) > 1:
                    return self.is_in_alpha(mask)
        return False

    def _snapped(self, path: Path, mask: StoredMask, view: View) -> list[int]:
        if not self.snaps:
            raise InputError(self._unknown(path, mask, view))
        # Smoothing mixes what is shown, and not the indices.
        codes = view.codes if mask.palette is None else as_codes(mask.palette[mask.pixels[:, 0]])
        meanings, gap = snap(codes, self.legend)
        if mask.lossy and gap < SAFE_GAP and any(meanings):
            raise InputError(
                f"{path}: is a {mask.lossy}, and the listed values are too close to be told apart "
                "after its compression. Export the masks again as PNG."
            )
        self.remark("Unlisted values in these masks are snapped to the nearest listed one", path)
        return meanings

    def _unknown(self, path: Path, mask: StoredMask, view: View) -> str:
        unknown = [
            (code, count)
            for code, count, of in zip(
                view.codes, mask.counts, self.legend.lookup(view.codes), strict=True
            )
            if of is None
        ]
        kind = "colours" if isinstance(unknown[0][0], tuple) else "values"
        listing = abridged(
            (f"{list(c) if isinstance(c, tuple) else c} ({n:,} pixels)" for c, n in unknown), 8
        )
        return (
            f"{path}: has {kind} that belong to no class"
            f"{f' in {view.source}' if view.source == channels.ALPHA else ''}: {listing}. Add them "
            f"to data.classes or data.void. If they are smoothed edges, {_SNAP}."
            + " If they number objects, set data.instances: true."
            * self.legend.may_be_binary
        )
