"""LabelMe: one JSON file of shapes for each image, which may hold the image too."""

from dataclasses import replace
from functools import cache as cached
from functools import partial
from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits, splits_of_files
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.images import read_image
from jcseg_jax.data.pairing.matching import label_names, match_labels, no_labels
from jcseg_jax.data.pairing.selection import Selection, new_split, select
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.shapes.drawing import Painter
from jcseg_jax.data.shapes.sheet_pairing import Pairing, Reader, pair_sheets
from jcseg_jax.data.shapes.sheets import embedded_image, read_sheet
from jcseg_jax.errors import InputError


def load(settings: DataSettings, cache: Path) -> Dataset:
    # The root is the training split, unless one is given or has been taken away.
    whole = not settings.test or "train" not in settings.model_fields_set
    splits = {
        name: split.model_copy(update={"labels": split.labels or split.images})
        for name, split in (
            ({"train": SplitSettings()} if whole else {}) | settings.splits()
        ).items()
    }
    read = cached(partial(read_sheet, encoding=settings.encoding))
    pairings = {name: _pairing(settings, name, splits, read) for name in splits}
    files = (path for own in pairings.values() for path in (*own.names, *own.sheets.values()))
    drawings = [read(path).drawing for path in dict.fromkeys(files)]
    if all(drawing.error for drawing in drawings) and not settings.classes:
        empty = f"{settings.folder}: the splits hold no LabelMe JSON. Check the paths."
        raise InputError(drawings[0].error if drawings else empty)
    painter = Painter(settings, [], drawings)
    for name, split in splits.items():
        with new_split(painter.dataset, name) as examples:
            examples += _examples(painter, settings, name, split, pairings[name], read)
    return painter.dataset


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_splits(splits_of_files(inventory, "labelme"), [])


def _pairing(
    settings: DataSettings, name: str, splits: dict[str, SplitSettings], read: Reader
) -> Pairing:
    split = splits[name]
    folder, labels = settings.folder / split.images, settings.folder / (split.labels or "")
    names = label_names(settings, labels, find_files(labels, (".json",)))
    # A test split, or a part that has a format, may be read without the config's others.
    alone = name == "train" and not split.format
    alone &= [other.labels for other in splits.values()].count(split.labels) == 1
    images = find_files(folder, IMAGE_TYPES)
    return pair_sheets(names, read, folder, images, shared=labels != folder and not alone)


def _examples(
    painter: Painter,
    settings: DataSettings,
    name: str,
    split: SplitSettings,
    pairing: Pairing,
    read: Reader,
) -> list[Example]:
    dataset = painter.dataset
    folder, labels = settings.folder / split.images, settings.folder / (split.labels or "")
    dataset.searched |= {folder, labels}
    images = sorted([*pairing.images, *pairing.elsewhere])
    if pairing.names and not images:
        raise InputError(
            f"{min(pairing.names)}: holds no image, and its imagePath leads to none. Set the "
            f"images of data.{name} to the photos' folder, and its labels to the JSON files'."
        )
    selection = select(dataset, settings, name, split, images)
    pairs, examples = _pairs(dataset, selection, labels, pairing), []
    for example, found in pairs:
        if found is None and selection.mixed:
            examples += selection.labelled(dataset, [(example, None)])
        elif found is None:
            dataset.findings.add("Left out, as they have no JSON file", example.source)
        elif error := (sheet := read(found)).drawing.error:
            dataset.problems.append(error)
        else:
            if sheet.is_uncorrected:
                dataset.findings.add("Predictions that nobody has corrected are used", found)
            if source := pairing.elsewhere.get(Path(example.source)):
                example = _moved(example, source, settings.encoding)
            dataset.accounted.update((found, Path(example.source)))
            examples.append(replace(example, read_labels=partial(painter.paint, sheet.drawing)))
    if pairs and not any(found for _, found in pairs):
        raise InputError(no_labels(pairs[0][0], labels))
    for path in pairing.unused.keys() - {found for _, found in pairs}:
        dataset.accounted.add(path)
        dataset.findings.add(pairing.unused[path], path)
    return examples


def _pairs(
    dataset: Dataset, selection: Selection, labels: Path, pairing: Pairing
) -> list[tuple[Example, Path | None]]:
    """A list's second column overrules what the files say."""
    pairs, rest = list[tuple[Example, Path | None]](), []
    for example in selection.examples:
        place = Path(example.source)
        if place not in pairing.sheets or example.name in selection.listed_labels:
            rest.append(example)
        elif place in pairing.conflicts:
            dataset.problems.append(pairing.conflicts[place])
        else:
            pairs.append((example, pairing.sheets[place]))
    names = pairing.names | pairing.unpaired if selection.listed_labels else pairing.unpaired
    if rest:
        pairs += match_labels(dataset, selection._replace(examples=rest), labels, names)
    return sorted(pairs, key=lambda pair: Path(pair[0].source))


def _moved(example: Example, source: Path, encoding: str | None) -> Example:
    """The example with the image that is at `source`, or inside it."""
    if source.suffix.lower() == ".json":
        file = PictureFile(source, partial(embedded_image, source, encoding))
        return replace(example, source=str(source), file=file)
    read = partial(read_image, source)
    return replace(example, source=str(source), read_image=read, file=PictureFile(source))
