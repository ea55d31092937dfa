"""Tells photos that nobody has labelled yet from photos whose masks are misnamed."""

import contextlib
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.files import IMAGE_TYPES, find_files, tidy, without_type
from jcseg_jax.data.pairing.affixes import cuts
from jcseg_jax.data.pairing.matching import no_labels
from jcseg_jax.data.pairing.words import in_label_folder, names_images, names_labels
from jcseg_jax.errors import InputError, abridged, counted


def leave_out(
    dataset: Dataset,
    settings: DataSettings,
    split: SplitSettings,
    labelled: list[Example],
    unlabelled: list[Example],
    masks: dict[Path, str],
) -> None:
    """Notes the split's `unlabelled` images, or makes them problems if its `masks` do not pair."""
    folder = settings.folder / (split.labels or "")
    if not labelled:
        dataset.problems += [no_labels(example, folder) for example in unlabelled]
        return
    names = abridged(example.name for example in unlabelled)
    spare = {path: name for path, name in masks.items() if path not in dataset.accounted}
    if 2 * len(spare) > len(masks):
        # The folder may also hold the masks of another split, or several kinds for each image.
        used = {_stem(name) for path, name in masks.items() if path not in spare}
        known = used | _other_images(settings, split, masks, unlabelled)
        orphans = [path.name for path, name in spare.items() if known.isdisjoint(_parts_of(name))]
        if 2 * len(orphans) > len(masks):
            dataset.problems.append(
                f"{folder}: {len(orphans)} of its {len(masks)} masks have no image "
                f"({abridged(orphans)}), while images have no labels ({names}). Give each mask "
                "its image's name, or set data.label_prefix or data.label_suffix."
            )
            return
    count = len(unlabelled)
    dataset.notes.append(
        f"Left out {counted(count, 'image')} of {settings.folder / split.images} "
        f"without labels in {folder}: {names}."
    )


def named_in(masks: dict[Path, str], examples: list[Example]) -> list[Example]:
    """The examples whose stem is part of some mask's name."""
    parts = {core for name in masks.values() for core in _parts_of(name)}
    return [example for example in examples if _stem(without_type(example.name)) in parts]


def bare_namesakes(masks: dict[Path, str], examples: list[Example]) -> set[str]:
    """The name `y/0.png`, if `x/0.png` has a mask in a folder `x` and there is none in a `y`."""
    stems = {example.name: _stem(without_type(example.name)) for example in examples}
    if len(set(stems.values())) == len(stems):
        return set()
    places = {(_place(name), core) for name in masks.values() for core in _parts_of(name)}
    served = {name for name, stem in stems.items() if (_place(name), stem) in places}
    taken = {stems[name] for name in served}
    return {name for name, stem in stems.items() if stem in taken and name not in served}


def _place(name: str) -> tuple[str, ...]:
    folders = PurePosixPath(name.casefold()).parent.parts
    return tuple(part for part in folders if not (names_images(part) or names_labels(part)))


def _other_images(
    settings: DataSettings, split: SplitSettings, masks: Collection[Path], unlabelled: list[Example]
) -> set[str]:
    """The stems of the pictures that masks in the split's folder could belong to."""
    root = settings.folder
    apart = [
        root / folder
        for other in settings.splits().values()
        if other.labels != split.labels and other.images != split.images
        for folder in (other.images, other.labels)
        if folder and not (root / split.images).is_relative_to(root / folder)
    ]
    sources = {Path(example.source) for example in unlabelled}
    stems = set()
    for folder in {root, root / split.images}:
        with contextlib.suppress(InputError, OSError):
            stems |= {
                _stem(path.stem)
                for path in find_files(folder, IMAGE_TYPES)
                if not (path in masks or path in sources or _is_below(path, apart))
                and not in_label_folder(path.relative_to(folder))
            }
    return stems


def _is_below(path: Path, folders: Iterable[Path]) -> bool:
    return any(map(path.is_relative_to, folders))


def _parts_of(name: str) -> set[str]:
    """What a mask's image may be called."""
    return {_stem(name), *(core for core, _ in cuts(_stem(name)))}


def _stem(name: str) -> str:
    return tidy(PurePosixPath(name).name).casefold()
