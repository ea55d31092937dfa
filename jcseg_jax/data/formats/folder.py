"""Folders of images with masks or tags."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings, SplitSettings
from jcseg_jax.data.classes import BACKGROUND, find_class
from jcseg_jax.data.dataset import VOID, Dataset, Example, LabelReader
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    VIDEO_TYPES,
    file_stem,
    find_files,
    is_file,
    relative_name,
    without_type,
)
from jcseg_jax.data.masks.instances import (
    MAY_BE_NUMBERED,
    instance_legend,
    may_be_instances,
    may_number_objects,
    numbers_objects,
)
from jcseg_jax.data.masks.legend import find_legend
from jcseg_jax.data.masks.per_class import group_by_class, read_per_class
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.slices import by_slices
from jcseg_jax.data.masks.style import naming_of, style_of_files
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.data.pairing.affixes import cores_of
from jcseg_jax.data.pairing.matching import (
    LabelNames,
    check_place,
    label_names,
    match_labels,
    other_stems,
)
from jcseg_jax.data.pairing.selection import SplitReader, folder_of, read_splits, recording
from jcseg_jax.data.pairing.words import in_label_folder, stem_key
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.stack_files import whole_stacks
from jcseg_jax.data.tables import classes_in_tags
from jcseg_jax.errors import InputError, abridged

_NO_CLASSES = "data.classes: is missing. List the classes, as in [sky, road]."


def load(settings: DataSettings, cache: Path) -> Dataset:
    parts, tags = settings.splits().values(), []
    if not settings.classes and not any(part.labels for part in parts):
        tables = [settings.folder / part.tags for part in parts if part.tags]
        tags = classes_in_tags(tables, settings.encoding)
    return pair_masks(settings, tags)


def pair_masks(
    settings: DataSettings, usual_classes: Sequence[str], usual_void: Sequence[Code] = ()
) -> Dataset:
    splits = settings.splits().values()
    legend_for = partial(
        find_legend, splits=splits, usual_classes=usual_classes, usual_void=usual_void
    )
    # Pairing needs the names, and what the values mean may depend on the masks that it finds.
    legend = legend_for(settings, notes=[])
    names = legend.classes
    if settings.instances or (not names and may_be_instances(settings)):
        legend = instance_legend(settings, names if names != usual_classes else [], [])
    if not legend.classes:
        raise InputError(_NO_CLASSES)
    dataset = Dataset(legend.classes, {})
    reader = MaskReader(legend, dataset.findings.add, settings.snap_masks)
    dataset.reviews.append(reader.review)
    read_splits(dataset, settings, partial(_examples, reader))
    if settings.instances or (
        may_be_instances(settings)
        and (not names or legend.may_be_binary)
        and numbers_objects(reader.files, settings.void)
    ):
        reader.legend = instance_legend(settings, dataset.classes, dataset.notes)
    elif names:
        settings = _with_no_data_void(settings, reader, dataset.notes)
        reader.legend = legend_for(settings, notes=dataset.notes, holds=reader.has_value)
        # Whoever has named the classes knows that they are classes.
        is_guess = settings.instances is None and all(name.startswith("class_") for name in names)
        if is_guess and 0 not in settings.void and may_number_objects(reader.files, settings.void):
            dataset.notes.append(MAY_BE_NUMBERED)
    else:
        raise InputError(_NO_CLASSES)
    return dataset


def _with_no_data_void(
    settings: DataSettings, reader: MaskReader, notes: list[str]
) -> DataSettings:
    """A list's first class has the no-data value 0, unless the masks cannot count from 0."""
    count = len(reader.legend.classes)
    if isinstance(settings.classes, dict) or reader.legend.lookup([0, count]) != [0, None]:
        return settings
    if not (reader.has_0_as_no_data() and reader.has_value(count)):
        return settings
    notes.append(
        f"The masks' no-data value is 0 and they hold {count}, so 0 is void. Set data.void: [0], "
        "so that this does not depend on what is painted."
    )
    return settings.changed(void=[*settings.void, 0])


def images_and_masks(settings: DataSettings, part: SplitSettings) -> tuple[list[Path], LabelNames]:
    """Of a stack in several files the first alone, unless the others are paired one by one."""
    images, masks = _files_of(settings, part)
    if (whole := whole_stacks(images)) != images:
        cores = set[str]().union(*map(cores_of, (masks[path] for path in whole_stacks(masks))))
        images = whole_stacks(images, lambda path: stem_key(file_stem(path)) in cores)
    stems = {stem_key(file_stem(path)) for path in whole}
    kept = whole_stacks(masks, lambda path: stem_key(masks.get(path, "")) in stems)
    return images, {path: masks[path] for path in kept}


def _files_of(settings: DataSettings, part: SplitSettings) -> tuple[list[Path], LabelNames]:
    """Either folder may lie in the other, or be the other."""
    folder = settings.folder / part.images
    images = [folder] if is_file(folder) else find_files(folder, IMAGE_TYPES)
    images = images or find_files(folder, VIDEO_TYPES)
    if part.labels is None:
        return images, {}
    if (inner := settings.label_suffix or "").startswith("/"):  # within each OME-Zarr image
        names = {Path(f"{path}{inner}"): relative_name(path, folder_of(folder)) for path in images}
        return images, {path: without_type(name) for path, name in names.items() if is_file(path)}
    if is_file(labels := settings.folder / part.labels):
        images = [path for path in images if path != labels]
        if len(whole := whole_stacks(images)) == 1:
            return whole, {labels: file_stem(whole[0])}
        return images, label_names(settings, labels.parent, [labels])
    files = find_files(labels, (*MASK_TYPES, Path(f"x{settings.label_suffix}").suffix))
    if labels in folder.parents:
        files = [path for path in files if not path.is_relative_to(folder)]
    elif folder in labels.parents:
        images = [path for path in images if not path.is_relative_to(labels)]
    elif labels == folder and not (settings.label_prefix or settings.label_suffix):
        below = [path for path in files if in_label_folder(path.relative_to(folder))]
        if not below and part.list:
            return images, label_names(settings, labels, files)
        if not (files := below):
            raise InputError(
                f"{folder}: holds both images and labels. Set data.label_suffix or "
                "data.label_prefix to tell them apart."
            )
    masks = label_names(settings, labels, files)
    return [path for path in images if path not in masks], masks


def _examples(reader: MaskReader, split: SplitReader) -> list[Example]:
    images, masks = images_and_masks(split.settings, split.part)
    examples = split.select(images)
    sources = {Path(example.source) for example in examples}
    masks = {path: name for path, name in masks.items() if path not in sources}
    layered, plain_masks = _per_class_readers(reader, split, examples, masks)
    pairs = match_labels(split, [e for e in examples if e.name not in layered], plain_masks)
    for example, path in pairs:
        with recording(split.dataset):
            if path:
                check_place(Path(example.source), path)
    sliced = by_slices(split.dataset, split.settings, reader.legend, pairs)
    files = [path for _, path in sliced if path]
    reader.files += files

    def style(classes: list[str]) -> MaskStyle:
        named = [(without_type(example.name), masks[path]) for example, path in pairs if path]
        naming = naming_of(split.settings, named)
        return style_of_files(reader, files, classes).changed(**naming)

    readers = [(e, layered.get(e.name)) for e in examples if e.name in layered]
    for example, path in sliced:
        example = _with_objects(reader, split, example, path) if path else example
        readers.append((example, partial(reader.read, path) if path else None))
    if layered:
        places = {example.part.file: place for place, example in enumerate(examples)}
        readers.sort(key=lambda pair: places[pair[0].part.file])
    if not split.takes_tags and (bare := [example for example, path in pairs if not path]):
        _check_spare_masks(split, masks, bare)
    mask_style = style if split.part.labels else None
    return split.labelled((replace(e, mask_style=mask_style), read) for e, read in readers)


def _with_objects(reader: MaskReader, split: SplitReader, example: Example, mask: Path) -> Example:
    if not split.part.objects:
        return replace(example, read_objects=partial(reader.objects, mask))
    if not (folder := split.settings.folder / split.part.objects).is_dir():
        raise InputError(
            f"{folder}: is no folder. Correct data.{split.name}.objects, or remove it."
        )
    split.dataset.searched.add(folder)
    numbers = folder / mask.relative_to(folder_of(split.labels))
    if not (file := Part.of(numbers).file).exists():
        return example
    split.dataset.accounted.add(file)
    split.dataset.label_files.add(file)
    background = find_class(split.settings.background or BACKGROUND, split.dataset.classes)
    read = partial(reader.objects_beside, numbers, mask, VOID if background is None else background)
    return replace(example, read_objects=read, numbers_all=False)


def _per_class_readers(
    reader: MaskReader, split: SplitReader, examples: list[Example], masks: LabelNames
) -> tuple[dict[str, LabelReader], LabelNames]:
    """For the images that have a mask for each class, by name; and the masks left for others."""
    names = {example.name: without_type(example.name) for example in examples}
    groups = group_by_class(masks, list(names.values()), split.dataset.classes)
    if split.listed_labels or not groups:
        return {}, masks
    files: dict[str, dict[int, Path]] = defaultdict(dict)
    for label, group in sorted(groups.items()):
        for example, path in match_labels(split, examples, group):
            if path:
                files[example.name][label] = path
                reader.layers.append(path)
    split.dataset.findings.add("The masks are named after their classes", folder_of(split.labels))
    single = all(len(layers) == 1 for layers in files.values())
    plain = {stem.casefold() for name, stem in names.items() if name not in files}
    return (
        {name: partial(read_per_class, reader, layers, single) for name, layers in files.items()},
        {path: name for path, name in masks.items() if name.casefold() in plain},
    )


def _check_spare_masks(split: SplitReader, masks: LabelNames, bare: list[Example]) -> None:
    """Tells photos that nobody has labelled yet from photos whose masks are misnamed."""
    spare = {path: name for path, name in masks.items() if path not in split.dataset.accounted}
    if not len(masks) / 2 < len(spare) < len(masks):
        return
    known = other_stems(split, masks, bare)
    orphans = [path.name for path, name in spare.items() if known.isdisjoint(cores_of(name))]
    if 2 * len(orphans) > len(masks):
        split.dataset.problems.append(
            f"{split.labels}: {len(orphans)} of its {len(masks)} masks have no image "
            f"({abridged(orphans)}), while images have no labels "
            f"({abridged(example.name for example in bare)}). Give each mask its image's name, or "
            "set data.label_prefix or data.label_suffix."
        )
