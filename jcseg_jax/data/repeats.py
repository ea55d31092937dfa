"""Keeps out of the test figures whatever a model has learned, be it an image or part of one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.data.classes import count_classes
from jcseg_jax.data.copies import Match, is_blank, matches
from jcseg_jax.data.dataset import Dataset, clear_of
from jcseg_jax.data.fingerprints import FINGERPRINT, Fingerprints, packed
from jcseg_jax.data.geo.warping import grids_of, overlapping, place_of, shows_the_same, warped
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.rasters.maps import Grid
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.errors import abridged

# Of a given test split. Published ones have a few copies. Shifted or cropped ones may be meant.
_MOST_COPIES, _MOST_REPEATED, _FEW = 0.02, 0.5, 2


def fingerprints_of(examples: Sequence[CheckedExample]) -> Fingerprints:
    """Only a map's chips count as learned in part, since one scene serves both splits."""
    images = np.array([checked.fingerprint for checked in examples], FINGERPRINT)
    return Fingerprints(images, [*map(_learned, examples)])


def _learned(checked: CheckedExample) -> str:
    labels, grid = checked.labels() if checked.example.scope else None, checked.example.grid
    if labels is None:
        return ""
    return f"{packed(labels >= 0)} {place_of(grid)}" if grid else packed(labels >= 0)


def unseen(
    dataset: Dataset, examples: list[CheckedExample], trained: Fingerprints
) -> list[CheckedExample]:
    """The test examples without what `trained` holds.

    Before training, a given test split that repeats much is a problem. Afterwards, it is too late.
    """
    images = np.array([checked.fingerprint for checked in examples], FINGERPRINT)
    pairs = matches(images, trained.images) if len(trained.images) else []
    by_image = grouped(pairs, lambda match: match.image)
    grids = grids_of(trained) if any(checked.example.grid for checked in examples) else {}
    kept, repeats, copies = list[CheckedExample](), dict[str, float](), 0.0
    altered = 0
    for index, checked in enumerate(examples):
        chips = _same_ground(checked, by_image[index], trained, grids)
        seen = partial(_seen, checked, by_image[index], chips, trained)
        rest, share = _without(checked, seen) if by_image[index] or chips else (checked, 0)
        kept += [rest] if rest else []
        is_same = checked.fingerprint["digest"] in trained.images["digest"]
        altered += not (rest or is_same or checked.example.grid)
        if share:
            repeats[checked.example.source] = share
        if chips or any(match.in_place for match in by_image[index]):
            copies += share
    total, is_saved = len(examples), "train" not in dataset.splits
    is_repeated = sum(repeats.values()) > max(_MOST_REPEATED * total, _FEW)
    is_much = is_repeated or copies > _MOST_COPIES * total
    which = f"({len(repeats):,} of {total:,}): {abridged(repeats, 8)}."
    if dataset.scores_repeats and not dataset.is_cut:
        note = f"The figures include test images that repeat training images {which}"
        dataset.notes += [note] if repeats else []
        return examples
    if is_much and not (is_saved or dataset.is_cut):
        dataset.problems.append(
            f"data.test: images that repeat training images test nothing {which} Remove them from "
            "one split, or leave out data.test to have a clean one cut."
        )
    elif is_saved and not dataset.is_cut and altered > max(len(kept), _FEW):
        dataset.problems.append(
            f"data.test: is mostly altered copies of training images {which} The rest may be "
            "copies that are harder to know. Give new images alone."
        )
    elif repeats:
        note = f"What test images repeat of the training images is left out of the figures {which}"
        dataset.notes.append(note)
    # Any set may have blank images, so only the company they keep tells whose they are.
    others = [checked for checked in kept if not _is_known_blank(checked.fingerprint, trained)]
    return others if is_saved and (is_much or not others) else kept


def _is_known_blank(fingerprint: np.ndarray, trained: Fingerprints) -> bool:
    return bool(is_blank(fingerprint) and fingerprint["digest"] in trained.images["digest"])


def _same_ground(
    checked: CheckedExample, pairs: list[Match], trained: Fingerprints, grids: dict[int, Grid]
) -> dict[int, Grid]:
    """The training chips that a chip shows too, but in other pixels."""
    grid, exact = checked.example.grid, {match.other for match in pairs if match.corner}
    if not grid or not (near := {*overlapping(grid, grids)} - exact):
        return {}
    image = checked.example.rendering()
    return {
        at: grids[at] for at in near if shows_the_same(image, grid, trained.images[at], grids[at])
    }


def _without(
    checked: CheckedExample, seen: Callable[[], np.ndarray]
) -> tuple[CheckedExample | None, float]:
    """What is left of it, and the share of its labels that were learned."""
    labels = checked.labels()
    if labels is None or not checked.pixels.any():
        share = float(seen().mean())
        return (checked, 0) if share < _MOST_REPEATED else (None, share)
    marks = seen()
    pixels = count_classes(labels[clear_of(marks)], len(checked.pixels))
    rest = replace(checked, example=checked.example.within(lambda: clear_of(seen())), pixels=pixels)
    return rest if pixels.any() else None, float(marks[labels >= 0].mean())


def _seen(
    checked: CheckedExample, pairs: list[Match], chips: dict[int, Grid], trained: Fingerprints
) -> np.ndarray:
    shape, grid = checked.shape, checked.example.grid
    marks, is_placed = np.zeros(shape, bool), chips or any(match.corner for match in pairs)
    for other, place in chips.items():
        assert grid
        learned = trained.learned_pixels(other)
        if checked.zoom and max(checked.zoom) < 1:  # The gap counts in the coarser pixels.
            learned = ~clear_of(learned)
        marks |= warped(learned, place, grid) > 0
    for match in (match for match in pairs if match.other not in chips):
        learned = trained.learned_pixels(match.other)
        if match.corner:
            window = Window(*match.corner, *learned.shape)
            shared = window.overlap(Window(0, 0, *shape))
            marks[shared.slices()] |= learned[shared.slices(window)]
        elif match.in_place:
            marks |= resize_labels(learned, shape)
        # A chip is also a shifted copy of its neighbour, whose learned pixels lie elsewhere.
        elif not (is_placed and trained.learned[match.other]):
            marks[:] = True
    return marks
