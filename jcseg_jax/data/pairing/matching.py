"""Finds each image's label file: by a list, by the same name, or by a name with other affixes."""

from pathlib import Path, PurePosixPath

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.files import FileIndex, not_through_links, relative_name, without_type
from jcseg_jax.data.pairing.affixes import Affixes, infer_affixes
from jcseg_jax.data.pairing.selection import Selection, recording
from jcseg_jax.data.pairing.words import names_images, names_labels
from jcseg_jax.errors import InputError, abridged


def label_names(settings: DataSettings, folder: Path, files: list[Path]) -> dict[Path, str]:
    """The files that have the config's prefix and suffix, named without those and their type."""
    affixes, names = Affixes(settings.label_prefix or "", settings.label_suffix or ""), {}
    images = (settings.folder / part.images for _, part in settings.parts())
    for path in not_through_links(files, folder, images):
        name = PurePosixPath(relative_name(path, folder))
        # The suffix may or may not include the file's type.
        if core := affixes.strip(name.stem) or affixes.strip(name.name):
            names[path] = str(name.parent / without_type(core))
    return names


def match_labels(
    dataset: Dataset, selection: Selection, folder: Path, labels: dict[Path, str]
) -> list[tuple[Example, Path | None]]:
    """Each example with its file, if it has one. One that is ambiguous becomes a problem."""
    names = {example.name: without_type(example.name) for example in selection.examples}
    as_typed = FileIndex(
        (relative_name(path, folder), path) for path in labels if selection.listed_labels
    )
    unlisted = {own: name for own, name in names.items() if own not in selection.listed_labels}
    renamed, labels = _without_affixes(dataset, folder, unlisted, labels)
    names |= renamed
    index = _LabelIndex(labels)
    pairs, owners = list[tuple[Example, Path | None]](), dict[Path, str]()
    for example in selection.examples:
        with recording(dataset):
            typed = selection.listed_labels.get(example.name)
            found = as_typed.find(typed) if typed else None
            if typed and not found and PurePosixPath(typed).suffix[1:].isalpha():
                raise InputError(f"{example.source}: its labels '{typed}' are not in {folder}.")
            found = found or index.find(names[example.name])
            if found and owners.setdefault(found, example.source) != example.source:
                raise InputError(
                    f"{example.source}: would share the labels {found} with {owners[found]}. Give "
                    "each its own, under the same name and subfolder."
                )
            pairs.append((example, found))
    dataset.accounted.update(owners)
    dataset.label_files.update(owners)
    return pairs


def no_labels(example: Example, folder: Path) -> str:
    return (
        f"{example.source}: has no labels in {folder}. Add them, or set data.label_prefix or "
        "data.label_suffix if their names have one."
    )


class _LabelIndex:
    def __init__(self, labels: dict[Path, str]) -> None:
        self._by_name = FileIndex((f"{name}.png", path) for path, name in labels.items())
        self._by_scene = FileIndex((_scene(name), path) for path, name in labels.items())

    def find(self, name: str) -> Path | None:
        """All get one type, since a label's type says nothing about its image's."""
        try:
            return self._by_name.find(f"{name}.png")
        except InputError:
            return self._by_scene.find(_scene(name))


def _scene(name: str) -> str:
    """`north/images/1` and `north/masks/1` -> `north/1.png`."""
    *folders, stem = PurePosixPath(name).parts
    kept = [part for part in folders if not (names_images(part) or names_labels(part))]
    return "/".join([*kept, f"{stem}.png"])


def _without_affixes(
    dataset: Dataset, folder: Path, images: dict[str, str], labels: dict[Path, str]
) -> tuple[dict[str, str], dict[Path, str]]:
    image_stems = [PurePosixPath(name).name for name in images.values()]
    label_stems = [PurePosixPath(name).name for name in labels.values()]
    if set(map(str.casefold, image_stems)) & set(map(str.casefold, label_stems)):
        return images, labels
    ours, kinds = infer_affixes(image_stems, label_stems)
    if not kinds:
        return images, labels
    if len(kinds) > 1:
        raise InputError(
            f"{folder}: has several kinds of labels for each image: {abridged(kinds)}. Choose one "
            "with data.label_suffix or data.label_prefix."
        )
    dataset.findings.add(f"Images named {ours} are paired with labels named {kinds[0]}", folder)
    return (
        {own: _stripped(name, ours) or name for own, name in images.items()},
        {path: core for path, name in labels.items() if (core := _stripped(name, kinds[0]))},
    )


def _stripped(name: str, affixes: Affixes) -> str | None:
    path = PurePosixPath(name)
    core = affixes.strip(path.name)
    return core and str(path.parent / core)
