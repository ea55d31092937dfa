"""Pairs the slices of a stack with those of its stack of masks."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.dataset import Dataset, Example, Pieces
from jcseg_jax.data.images import read_image
from jcseg_jax.data.masks.stored import as_codes, read_stored
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.stacks import slices_of, stack_in
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import track

Pairs = list[tuple[Example, Path | None]]
_RUNS = 5  # that a lone stack is cut into, for a test split


def by_slices(dataset: Dataset, settings: DataSettings, pairs: Pairs) -> Pairs:
    """The same pairs, with the painted slices in place of each stack."""
    stacks: dict[int, tuple[list[Path], Path, list[Code]]] = {}
    for place, (example, mask) in enumerate(pairs):
        if mask and (file := example.file) and stack_in(file.path, bool(settings.bands)):
            stacks[place] = slices_of(file.path), mask, settings.void
    result, runs = Pairs(), 1 if len(pairs) >= _RUNS else _RUNS
    for place, pair in enumerate(pairs):
        result += _painted(dataset, pair[0], *stacks[place], runs) if place in stacks else [pair]
    return result


def _painted(
    dataset: Dataset, stack: Example, images: list[Path], mask: Path, void: list[Code], runs: int
) -> Pairs:
    if len(masks := slices_of(mask)) != len(images):
        raise InputError(
            f"{stack.source}: is a stack of {len(images)} pages or frames, and {mask} has "
            f"{len(masks)}. Give it a stack of as many masks, in which unpainted ones are all 0. "
            "If the pages are channels, set data.bands."
        )
    painted = [
        index for index, one in enumerate(track(masks, mask.name)) if not _is_blank(one, void)
    ]
    dataset.findings.add("These are read as stacks, with their pages as slices", stack.source)
    if len(painted) < len(masks):
        dataset.findings.add(
            "Slices whose masks are all 0 or void count as unpainted, and are left out",
            f"{len(masks) - len(painted)} of {len(masks)} in {mask}",
        )
    pairs = Pairs()
    for place, index in enumerate(painted):
        path, run = images[index], place * min(runs, len(painted)) // len(painted)
        example = replace(
            stack,
            name=f"{stack.name}/{path.name}",
            source=str(path),
            read_image=partial(read_image, path),
            file=PictureFile(path),
            pieces=Pieces({f"{stack.name}, run {run + 1}": 0}),
        )
        pairs.append((example, masks[index]))
        dataset.accounted.add(masks[index])
    return pairs


def _is_blank(path: Path, void: list[Code]) -> bool:
    first, *others = as_codes(read_stored(path, rounding=True).colours[:, :3].clip(0))
    return not others and first in (0, (0, 0, 0), *void)
