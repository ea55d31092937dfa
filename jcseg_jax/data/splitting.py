"""Cuts a test split from the training images, so that each keeps its side as the set grows."""

import hashlib
from collections import defaultdict
from itertools import groupby
from pathlib import Path

import numpy as np
import scipy  # Its parts load on first use.
from natsort import natsorted
from pydantic import ValidationError

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import RUNS, VOID, Dataset, Example, Pieces, SplitRecord, clear_of
from jcseg_jax.data.documents import read_json
from jcseg_jax.data.files import without_type
from jcseg_jax.errors import InputError, counted

SPLIT_FILE = "holdout.json"
# Of so few images, chance would often take none or half, so exactly the share is taken.
_FEW_IMAGES = 10
# What stays on one side: the names of images or of their pieces, under the first of those.
Units = dict[str, list[str]]


class MissingFoldError(InputError):
    """The images make fewer folds than were asked for."""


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
    dataset: Dataset, settings: DataSettings, seed: int, earlier: SplitRecord | None
) -> None:
    """Moves `settings.holdout` of the training images to the test split, if any can be spared."""
    examples, has_test = dataset.splits["train"], "test" in dataset.splits
    dataset.splits, fold = {"train": examples}, settings.validation_fold
    if not (examples and settings.cuts):
        dataset.notes += ["data.holdout is 0, so there are no test figures."] * bool(examples)
        return
    record = SplitRecord(seed=seed, holdout=settings.holdout, validation_fold=fold)
    kinds, tested, reserved = _units_by_kind(examples), set[str](), set[str]()
    for units in kinds if settings.holdout and not has_test else ():
        tested.update(_test_side(units, record, earlier))
    if fold is not None:
        reserved = tested
        rest = [{unit: units[unit] for unit in units if unit not in reserved} for units in kinds]
        tested = _fold(rest, seed, fold, settings.fold_count, salt="" if has_test else "fold ")
    if not tested:
        is_alone = len(examples) == 1 and not examples[0].scope
        cause = "One image cannot be split" if is_alone else "Too little is labelled to be split"
        dataset.notes.append(f"{cause}, so there are no test figures.")
        return
    pieces = {name for example in examples for name in _pieces(example).kinds}
    trained = pieces - tested - reserved
    train, test = _side(examples, trained), _side(examples, tested, is_test=True)
    dataset.splits, dataset.is_cut = {"train": train, "test": test}, True
    sides = {"train": sorted(trained), "test": sorted(tested), "reserved": sorted(reserved)}
    dataset.record = record.changed(**sides)

    reason = "There is no test split" if fold is None else "For validation"
    share = f"{len(test)} of the {len(examples)} training images"
    if _pieces(test[0]).owners:
        share = f"{len(tested)} of the {len(pieces)} labelled {min(tested).split()[0]}s"
    remark = " The test side is left out too." * bool(reserved)
    remark += " data.holdout: 0 trains on all." * (fold is None)
    dataset.notes.append(f"{reason}: {share} are held out (seed {seed}).{remark}")


def held_out(
    examples: list[Example], record: SplitRecord | None, fold: int | None
) -> list[Example]:
    """What a run kept for the test or for that fold. All, if it names none of them."""
    names = (record.test if record.validation_fold == fold else record.reserved) if record else []
    masked = [example for example in examples if example.read_labels]
    return _side(examples, set(names), is_test=True) or masked or examples


def _side(examples: list[Example], names: set[str], is_test: bool = False) -> list[Example]:
    """The images and pieces of those names. Test pixels keep clear of all other pieces."""

    def narrowed(example: Example) -> Example:
        if not (owners := _pieces(example).owners):
            return example

        def scope() -> np.ndarray:
            places, pieces = owners()
            others = np.array([piece not in names for piece in pieces] + [False])[places]
            return clear_of(others) if is_test else ~others

        return example.within(scope)

    return [narrowed(example) for example in examples if names & _pieces(example).kinds.keys()]


def _pieces(example: Example) -> Pieces:
    """Images of one name in several folders stay together."""
    return example.pieces or Pieces({without_type(example.name): VOID})


def _units_by_kind(examples: list[Example]) -> list[Units]:
    """A map's polygons or blocks by their class, and all other images as one kind."""
    kinds: dict[int, Units] = defaultdict(dict)
    on_maps = [pieces.kinds for pieces in map(_pieces, examples) if pieces.owners]
    for name, kind in dict(item for pieces in on_maps for item in pieces.items()).items():
        kinds[kind][name] = [name]
    # Metrics need one kind of truth: masks, unless that would leave none to train on.
    by_masks = sum(example.read_labels is not None for example in examples) > 1
    whole = [example for example in examples if not _pieces(example).owners]
    if images := [image for image in whole if (image.read_labels is not None) == by_masks]:
        kinds[VOID] = _units(images)
    return list(kinds.values())


def _units(images: list[Example]) -> Units:
    """Copies, sequences and stacks stay whole, but a lone one is cut into runs of neighbours."""
    names = [min(_pieces(image).kinds) for image in images]
    joined, firsts = scipy.cluster.hierarchy.DisjointSet(names), dict[int | str, str]()
    for image, name in zip(images, names, strict=True):
        group = image.origin if image.group < 0 else image.group
        joined.merge(name, firsts.setdefault(group, name))
    if len(units := joined.subsets()) == 1:
        runs = groupby(enumerate(natsorted(joined)), lambda item: item[0] * RUNS // len(joined))
        units = [{name for _, name in run} for _, run in runs]
    return {min(unit): sorted(unit) for unit in units}


def _test_side(units: Units, record: SplitRecord, earlier: SplitRecord | None) -> list[str]:
    """Unless there are few, a new image's side follows from its name alone."""
    total, was_tested = sum(map(len, units.values())), _known_sides(earlier, record)
    # A sequence that is most of the data is needed for training.
    order = [unit for unit, names in units.items() if 2 * len(names) <= total]
    order.sort(key=lambda unit: _draw(record.seed, unit))
    sides = {unit: set(map(was_tested.get, units[unit])) - {None} for unit in order}
    chosen = [unit for unit in order if sides[unit] == {True}]
    new = [unit for unit in order if not sides[unit]]
    if len(units) <= _FEW_IMAGES:
        wanted = max(1, round(record.holdout * len(units)))
        chosen += new[: max(0, wanted - len(chosen))]
    else:
        chosen += [unit for unit in new if _draw(record.seed, unit) < record.holdout]
    # Neither side may be empty.
    chosen = chosen[: len(units) - 1] or (new or order)[:1]
    return [name for unit in chosen for name in units[unit]]


def _known_sides(earlier: SplitRecord | None, record: SplitRecord) -> dict[str, bool]:
    """Whether each name was on the test side of an earlier cut with the same settings."""
    if not earlier or (earlier.seed, earlier.holdout) != (record.seed, record.holdout):
        return {}
    tested = earlier.test if earlier.validation_fold is None else earlier.reserved
    names = [*earlier.train, *earlier.test] if tested else []
    return dict.fromkeys(names, False) | dict.fromkeys(tested, True)


def _fold(kinds: list[Units], seed: int, fold: int, count: int, salt: str) -> set[str]:
    """Each unit is in just one fold. A kind with only one unit stays in training."""
    folds, dealt = defaultdict[int, set[str]](set), 0
    for units in (units for units in kinds if len(units) > 1):
        draws = {unit: _draw(seed, salt + unit) for unit in units}
        places = {unit: int(count * draw) for unit, draw in draws.items()}
        if len(units) <= _FEW_IMAGES or len(set(places.values())) < count:
            order = sorted(units, key=draws.__getitem__)
            places = {unit: (dealt + at) % count for at, unit in enumerate(order)}
            dealt += len(units)
        for unit, place in places.items():
            folds[place].update(units[unit])
    if fold not in folds:
        raise MissingFoldError(
            f"data.validation_fold: is {fold}, and the training side makes "
            f"{counted(len(folds), 'fold')}, counted from 0. More need a higher data.folds, or "
            "more images that are no copies or frames of each other."
        )
    return folds[fold]


def _draw(seed: int, name: str) -> float:
    """Uniform between 0 and 1."""
    hashed = hashlib.sha256(f"{seed} {name}".encode(errors="backslashreplace")).digest()
    return int.from_bytes(hashed[:8]) / 2**64
