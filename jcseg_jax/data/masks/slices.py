"""Pairs the slices of a stack with those of its stack of masks."""

from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.dataset import RUNS, VOID, Dataset, Pieces
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import as_codes, read_stored
from jcseg_jax.data.pairing.matching import Pairs
from jcseg_jax.data.pairing.selection import example_of
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.stack_files import stack_files
from jcseg_jax.data.rasters.stacks import paired_slices
from jcseg_jax.runtime.progress import track

_SAMPLED_SLICES, _LEVELS = 8, 32


def by_slices(dataset: Dataset, settings: DataSettings, legend: Legend, pairs: Pairs) -> Pairs:
    """The same pairs, with the labelled slices in place of each stack."""
    result, runs = Pairs(), 1 if len(pairs) >= RUNS else RUNS
    for stack, mask in pairs:
        file, pages_are_bands = stack.file, bool(settings.bands)
        if not (mask and file and (slices := paired_slices(file.path, mask, pages_are_bands))):
            result.append((stack, mask))
            continue
        images, masks = map(list, zip(*slices, strict=True))
        dataset.accounted.update(stack_files(file.path), stack_files(mask))
        dataset.findings.add("These are read as stacks, with their pages as slices", stack.source)
        painted, empty = _painted_and_empty(dataset, settings, legend, images, masks)
        if left_out := len(masks) - len(painted) - len(empty):
            dataset.findings.add(
                "Slices whose masks are all 0 or void count as unpainted, and are left out",
                f"{left_out} of {len(masks)} in {mask}",
            )
        for index in sorted(painted + empty):
            # Each run has painted slices, and an empty one goes with the last of those.
            place = max(0, int(np.searchsorted(painted, index, "right")) - 1)
            path, run = images[index], place * min(runs, len(painted)) // max(len(painted), 1)
            pieces = Pieces({f"{stack.name}, run {run + 1}": 0})
            example = example_of(path, f"{stack.name}/{path.name}", tags=stack.tags, pieces=pieces)
            result.append((example, masks[index]))
            dataset.accounted.add(masks[index])
    return result


def _painted_and_empty(
    dataset: Dataset, settings: DataSettings, legend: Legend, images: list[Path], masks: list[Path]
) -> tuple[list[int], list[int]]:
    """An empty slice is labelled, and all of it has the class 0."""
    codes = [_only_code(path) for path in track(masks, masks[0].parent.name)]
    zeros = [at for at, code in enumerate(codes) if code in (0, (0, 0, 0))]
    painted = [at for at, code in enumerate(codes) if code not in (0, (0, 0, 0), *settings.void)]
    meaning = legend.lookup([codes[zeros[0]] or 0])[0] if zeros else None
    if meaning is None or meaning == VOID or settings.empty_slices == "unlabelled":
        return painted, []
    if settings.empty_slices or not painted or _look_empty(images, masks, painted, zeros):
        return painted, zeros
    dataset.questions.append(
        f"{masks[0].parent}: {len(zeros)} of its {len(masks)} slices are all 0, which is the class "
        f"'{legend.classes[meaning]}', but they do not look empty in the images. Set "
        "data.empty_slices to background if they are, or to unlabelled if nobody has labelled them."
    )
    return painted, []


def _only_code(path: Path) -> Code | None:
    first, *others = as_codes(read_stored(path, rounding=True).colours[:, :3].clip(0))
    return None if others else first


def _look_empty(
    images: list[Path], masks: list[Path], painted: list[int], zeros: list[int]
) -> bool:
    """Whether they lack the objects' brightness. Where that tells nothing, whether they are few."""
    shown, bare = spaced(painted, _SAMPLED_SLICES), spaced(zeros, _SAMPLED_SLICES)
    greys = {at: PictureFile(images[at]).decode().values.mean(axis=2) for at in shown + bare}
    stored = {at: read_stored(masks[at], rounding=True) for at in shown}
    if any(mask.shape != greys[at].shape for at, mask in stored.items()):
        return True  # The survey names that fault.
    values = np.array([greys[at] for at in shown])
    edges = np.linspace(np.nanmin(values), np.nanmax(values), _LEVELS)
    levels = np.digitize(values, edges)
    marks = np.array([mask.labels(mask.colours.max(axis=1)) > 0 for mask in stored.values()])
    inside, outside = (np.bincount(levels[part], minlength=_LEVELS + 1) for part in (marks, ~marks))
    telling = inside > outside
    if 2 * inside[telling].sum() < inside.sum():
        return len(zeros) <= len(painted)
    shares = [telling[np.digitize(greys[at], edges)].mean() for at in bare]
    return bool(2 * np.quantile(shares, 0.75) < telling[levels].mean())
