"""Cuts a test split from the training images, so that each keeps its side as the set grows."""

import hashlib
from collections.abc import Sized
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, ValidationError

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import VOID, Dataset, Example, Pieces
from jcseg_jax.data.documents import read_json
from jcseg_jax.data.files import without_type
from jcseg_jax.errors import InputError

SPLIT_FILE = "holdout.json"
# Of so few images, chance would often take none or half, so exactly the share is taken.
_FEW_IMAGES = 10
_GAP = 3  # pixels


class SplitRecord(Settings):
    """The sides that a run gave its images. Later runs in its folder, and evaluation, keep them."""

    format_version: Literal[1] = 1
    seed: int
    holdout: float
    validation_fold: int | None
    train: list[str] = Field(default=[])
    test: list[str] = Field(default=[])

    @property
    def fold(self) -> int:
        return self.validation_fold or 0


def read_record(run: Path) -> SplitRecord | None:
    if not (path := run / SPLIT_FILE).is_file():
        return None
    try:
        return SplitRecord.model_validate(read_json(path, None))
    except ValidationError:
        raise InputError(
            f"{path}: is no record of a split that this release can read. Move it away."
        ) from None


def cut_test_split(
    dataset: Dataset,
    settings: DataSettings,
    seed: int,
    earlier: SplitRecord | None = None,
    by_place: bool = False,
) -> SplitRecord | None:
    """Moves `settings.holdout` of the training images to the test split, if any can be spared.

    `by_place` repeats the cut of the releases that kept no record, for their models.
    """
    examples = dataset.splits["train"]
    dataset.splits = {"train": examples}
    if any(example.pieces for example in examples) and settings.holdout:
        return _cut_pieces(dataset, settings, seed, earlier)
    # Images of one name in several folders stay together.
    names = [without_type(example.name) for example in examples]
    if len(set(names)) < 2 or not settings.holdout:
        cause = "One image cannot be split" if settings.holdout else "data.holdout is 0"
        dataset.notes += [f"{cause}, so there are no test figures."] * bool(examples)
        return None
    # Metrics need one kind of truth: masks, unless that would leave none to train on.
    masked = np.array([example.read_labels is not None for example in examples])
    candidates = np.flatnonzero(masked if masked.sum() > 1 else ~masked)
    record, known = _records(settings, seed, earlier)
    if by_place:
        order = np.random.default_rng(seed).permutation(candidates)
        tested = set(np.roll(order, -_count(order, record) * record.fold)[: _count(order, record)])
    else:
        chosen = _choose({names[i] for i in candidates}, known)
        tested = {index for index in candidates if names[index] in chosen}
    sides = {
        "train": [index for index in range(len(examples)) if index not in tested],
        "test": sorted(tested),
    }
    dataset.splits = {side: [examples[index] for index in own] for side, own in sides.items()}
    _note(dataset, record, f"{len(tested)} of the {len(examples)} training images")
    return record.model_copy(update={side: [names[i] for i in own] for side, own in sides.items()})


def _cut_pieces(
    dataset: Dataset, settings: DataSettings, seed: int, earlier: SplitRecord | None
) -> SplitRecord | None:
    """Whole polygons, blocks or runs of slices. A kind with only one stays in training."""
    examples, (record, known) = dataset.splits["train"], _records(settings, seed, earlier)
    pieces = [one.pieces or Pieces({without_type(one.name): VOID}) for one in examples]
    kinds, groups = (
        {name: kind for own in pieces for name, kind in own.kinds.items()},
        dict[int, set[str]](),
    )
    for name, kind in kinds.items():
        groups.setdefault(kind, set()).add(name)
    chosen = {name for own in groups.values() if len(own) > 1 for name in _choose(own, known)}
    if not chosen:
        dataset.notes.append(
            "Too little is labelled to hold any out, so there are no test figures."
        )
        return None
    dataset.splits = {
        side: [
            _side_of(example, chosen, side == "test")
            for example, own in zip(examples, pieces, strict=True)
            if any((name in chosen) == (side == "test") for name in own.kinds)
        ]
        for side in ("train", "test")
    }
    first = min(chosen).split()[0]
    unit = f"{first}s" if first in ("shape", "block") else "images or runs of slices"
    _note(dataset, record, f"{len(chosen)} of the {len(kinds)} labelled {unit}")
    return record.model_copy(
        update={"train": sorted(kinds.keys() - chosen), "test": sorted(chosen)}
    )


def _side_of(example: Example, tested: set[str], is_test: bool) -> Example:
    """Test pixels keep clear of the training pixels, which their neighbours give away."""
    if not (example.pieces and (owners := example.pieces.owners) and (read := example.read_labels)):
        return example

    def read_side(shape: tuple[int, int]) -> np.ndarray:
        from scipy import ndimage  # Slow to import.

        places, names = owners()
        trained = np.array([name not in tested for name in names] + [False])[places]
        kept = ~ndimage.maximum_filter(trained, 2 * _GAP + 1) if is_test else trained
        return np.where(kept, read(shape), np.int16(VOID))

    return replace(example, read_labels=read_side)


def _records(
    settings: DataSettings, seed: int, earlier: SplitRecord | None
) -> tuple[SplitRecord, SplitRecord]:
    """An empty one, and the earlier one if that was cut in the same way."""
    record = SplitRecord(
        seed=seed, holdout=settings.holdout, validation_fold=settings.validation_fold
    )
    same = earlier and earlier.model_copy(update={"train": [], "test": []}) == record
    return record, earlier if earlier and same else record


def _note(dataset: Dataset, record: SplitRecord, share: str) -> None:
    reason = "There is no test split" if record.validation_fold is None else "For validation"
    dataset.notes.append(
        f"{reason}: {share} are held out (seed {record.seed}). data.holdout: 0 trains on all."
    )


def _choose(names: set[str], earlier: SplitRecord) -> set[str]:
    """The test images. Unless there are few, a new image's side follows from its name alone."""
    draws = {name: _draw(earlier.seed, name) for name in names}
    order, count = sorted(names, key=draws.__getitem__), _count(names, earlier)
    if few := len(names) <= _FEW_IMAGES:
        first = count * earlier.fold % len(order)
        order = order[first:] + order[:first]
    else:
        draws = {name: (draw - earlier.fold * earlier.holdout) % 1 for name, draw in draws.items()}
        order.sort(key=draws.__getitem__)
    chosen, known = names.intersection(earlier.test), {*earlier.train, *earlier.test}
    new = [name for name in order if name not in known]
    if few:
        chosen.update(new[: max(0, count - len(chosen))])
    else:
        chosen.update(name for name in new if draws[name] < earlier.holdout)
    # Neither side may be empty.
    if chosen == names and len(names) > 1:
        chosen.remove((new or order)[-1])
    return chosen or {(new or order)[0]}


def _count(images: Sized, record: SplitRecord) -> int:
    return max(1, round(record.holdout * len(images)))


def _draw(seed: int, name: str) -> float:
    """Uniform between 0 and 1."""
    hashed = hashlib.sha256(f"{seed} {name}".encode(errors="backslashreplace")).digest()
    return int.from_bytes(hashed[:8]) / 2**64
