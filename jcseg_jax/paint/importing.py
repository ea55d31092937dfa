"""Tells a folder's images from its labels, and copies those into the masks, a few at a time."""

import io
import re
import time
from collections import defaultdict
from collections.abc import Collection, Container, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import default_cache
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.discovery.inventory import Inventory, NoLabels
from jcseg_jax.data.files import find_files, real_path, tidy
from jcseg_jax.data.inputs import find_images
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.pairing.words import in_label_folder
from jcseg_jax.data.rasters.decoding import open_picture
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.shapes.boxes import paint
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.paint.gallery import Gallery, named
from jcseg_jax.paint.masks import Masks, digest_of, write_files
from jcseg_jax.paint.objects import MOST_OBJECTS, Mask, numbered
from jcseg_jax.paint.project import CONFIG, Project
from jcseg_jax.paint.state import UNKNOWN, Record
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import write_bytes
from jcseg_jax.store.checksums import digest
from jcseg_jax.store.outputs import LEDGER

if TYPE_CHECKING:
    from jcseg_jax.data.discovery.starter import Reading

_SECONDS_AT_A_TIME = 0.15


class LabelledImage(NamedTuple):
    example: Example
    test: bool


class Existing(NamedTuple):
    classes: list[str]
    images: dict[Path, LabelledImage]  # by `place_of` their files, or of their copies
    label_files: set[Path]
    reading: dict[str, Any]  # the keys of a config's `data` that say how to read the images
    chips: dict[Path, list[LabelledImage]]  # by their scenes' files
    is_settled: bool  # whether they are the same for as long as the folder's files are

    def labels_of(self, path: Path) -> LabelledImage | None:
        """A map's are pieced together from its chips. With test chips alone, it is a test."""
        part = Part.of(place_of(path))
        chips = [c for c in self.chips.get(place_of(part.file), ()) if _meets(c, part)]
        if not chips:
            return self.images.get(place_of(path))
        is_test = all(chip.test for chip in chips)
        examples = [chip.example for chip in chips if chip.test == is_test]
        read = partial(_pieced, examples, part)
        return LabelledImage(replace(examples[0], read_labels=read, read_objects=None), is_test)


def place_of(path: Path) -> Path:
    """The same by any way to it. A linked file counts under its own name."""
    file = Part.of(path).file
    return real_path(file.parent) / path.relative_to(file.parent)


def pictures_in(folder: Path) -> list[Path]:
    """All that the painter may show: no results of ours, and none from outside the folder."""

    @cache
    def holds_results(below: Path) -> bool:
        return below != folder and ((below / LEDGER).exists() or holds_results(below.parent))

    @cache
    def leads_out(path: Path) -> bool:
        return not real_path(path).is_relative_to(folder)

    files, failures = find_images([folder])
    for failure in failures if files else ():
        log.warning(failure)
    shown, left_out = [], defaultdict(list)
    for path in (file for file in files if not holds_results(file.parent)):
        if leads_out(path if path.is_symlink() else path.parent):
            left_out["links lead out of the folder"].append(path)
        elif re.search("[\ud800-\udfff]", tidy(str(path).removeprefix(str(folder)))):
            left_out["their names are not UTF-8"].append(path)
        else:
            shown.append(path)
    for reason, paths in left_out.items():
        log.warning(f"Left out, as {reason}: {abridged(paths, 3)}.")
    return shown


def listing_of(folder: Path) -> str:
    """A digest that changes with any of the folder's files."""
    files = named(find_files(folder, None), folder, folder)
    statuses = zip(files, map(Path.lstat, files.values()), strict=True)
    return digest([(name, status.st_size, status.st_mtime_ns) for name, status in statuses])


def label_files(folder: Path, pictures: list[Path], existing: Existing | None) -> list[str]:
    """The pictures that are labels, or lie in folders that are named as labels are."""
    known = {Part.of(path).file for path in existing.images} if existing else set()
    labels = existing.label_files if existing else set()
    names = []
    for name, path in named(pictures, folder, folder).items():
        place = place_of(path) if existing else None
        if place not in known and (place in labels or in_label_folder(PurePath(name))):
            names.append(name)
    return names if known or len(names) < len(pictures) else []


def without_labels(folder: Path, pictures: list[Path], names: Collection[str]) -> list[Path]:
    """Nor those that have come to lie beside them in a folder for labels."""
    labels = {folder / name for name in names}
    homes = {(folder / name).parent for name in names if in_label_folder(PurePath(name))}
    return [path for path in pictures if path not in labels and path.parent not in homes]


def find_labels(folder: Path, copies: Path) -> Existing | None:
    """By the folder's config, or else as `jcseg init` would read it. Faulty files are named."""
    from jcseg_jax.data.loading import list_dataset  # Slow to import.

    try:
        if settings := _configured(folder):
            dataset, has_test = list_dataset(settings, default_cache()), bool(settings.test)
            reading = settings.model_dump(mode="json", include={"bands", "intensity_range"})
            remarks = []
        else:
            proposal, dataset = _guessed(folder)
            has_test, reading = bool(proposal.data.get("test")), {}
            remarks = [f"A guess about the folder's labels: {guess}" for guess in proposal.guesses]
    except NoLabels:
        return None
    if any(example.read_layers for split in dataset.splits.values() for example in split):
        remarks.append("Some of the folder's labels are boxes, whose insides open unlabelled.")
    remarks += [f"Some labels are left out until this is mended. {p}" for p in dataset.problems[:3]]
    for remark in dict.fromkeys(remarks):
        log.warning(remark)
    files, chips = list(_files(dataset, has_test, real_path(folder), copies)), defaultdict(list)
    for path, labelled in files:
        if labelled.example.pieces and (part := Part.of(path)).window:
            chips[part.file].append(labelled)
    labels = set(map(place_of, dataset.label_files))
    reading["resolution"] = dataset.resolution
    reading = {key: value for key, value in reading.items() if value}
    is_settled = not (settings or dataset.problems)  # A config may name labels elsewhere.
    return Existing(dataset.classes, dict(files), labels, reading, chips, is_settled)


def _guessed(folder: Path) -> "Reading":
    from jcseg_jax.data.discovery.starter import best_reading

    try:
        return best_reading(Inventory(folder))
    except NoLabels:
        raise
    except InputError:
        with suppress(InputError):
            return best_reading(Inventory(folder, tolerant=True))
        raise


def _meets(chip: LabelledImage, part: Part) -> bool:
    return not part.window or all(_extent(part).overlap(_extent(chip.example.part)).shape)


def _extent(part: Part, shape: tuple[int, int] = (0, 0)) -> Window:
    """In the pixels of its file's full resolution, since a slide's chips may be at another."""
    window, step = part.window or Window.whole(shape), part.downsample or 1
    return Window(window.top * step, window.left * step, *window.shape, step)


def _pieced(chips: list[Example], part: Part, shape: tuple[int, int]) -> np.ndarray:
    labels, window = np.full(shape, VOID, np.int16), _extent(part, shape)
    centres = window.centres((window.bottom, window.right))
    for chip in chips:
        assert chip.read_labels
        place = _extent(chip.part)
        rows, columns = (
            (at - start) // place.step for at, start in zip(centres, place[:2], strict=True)
        )
        down, across = (rows >= 0) & (rows < place.rows), (columns >= 0) & (columns < place.columns)
        theirs = chip.read_labels(place.shape)[np.ix_(rows[down], columns[across])]
        labels[np.ix_(down, across)] = np.maximum(labels[np.ix_(down, across)], theirs)
    return labels


def _configured(folder: Path) -> DataSettings | None:
    """From the usual config, or else from the only one that lies in the folder."""
    if (folder / CONFIG).exists():
        return load_config(folder / CONFIG).data
    configs = []
    for path in folder.glob("*.y*ml"):
        with suppress(InputError, OSError):
            configs.append(load_config(path).data)
    return configs[0] if len(configs) == 1 else None


def _files(
    dataset: Dataset, has_test: bool, folder: Path, copies: Path
) -> Iterator[tuple[Path, LabelledImage]]:
    """An image that an annotation holds becomes a file among the copies."""
    for split, examples in dataset.splits.items():
        for example in examples:
            if not (file := example.file):
                continue
            path = place_of(file.path)
            if file.embedded and folder in real_path(path).parents:
                with suppress(InputError):  # Its labels cannot be read either, which gets a note.
                    path = _copied(file.embedded(), path.relative_to(folder), copies)
            yield path, LabelledImage(example, has_test and split == "test")


def _copied(content: bytes, annotation: Path, copies: Path) -> Path:
    kind = None
    with suppress(OSError):
        kind = open_picture(io.BytesIO(content), annotation).format
    # Pictures are read by their content, so the suffix is only for other programs.
    suffix = {"JPEG": ".jpg", "TIFF": ".tif"}.get(kind or "", ".png")
    path = copies / f"{tidy(annotation.stem)}-{digest(annotation.as_posix())[:8]}{suffix}"
    if not path.exists():
        write_bytes(path, content)
    return place_of(path)


def _merged(painted: Mask, earlier: Mask, labels: Mask) -> Mask:
    """The new labels, but where the user has changed the earlier ones."""
    mine, old, new = (
        np.array([plane.labels() for plane in mask], np.int32)
        for mask in (painted, earlier, labels)
    )
    is_changed = (mine != old).any(axis=0)
    mine[1] += (mine[1] > 0) * MOST_OBJECTS
    classes, numbers = np.where(is_changed, mine, new)
    return Mask(Runs.of(classes), numbered(numbers))


class Finding(NamedTuple):
    """Of a look for labels."""

    existing: Existing | None = None
    listing: str | None = None  # of the folder's files, unless the next start is to look again


class Importer:
    """New or changed labels replace all pixels but those that the user has changed."""

    def __init__(
        self,
        finding: Finding,
        project: Project,
        gallery: Gallery,
        masks: Masks,
        undecided: Container[int],
    ) -> None:
        self._project, self._gallery, self._masks = project, gallery, masks
        existing, self._listing = finding
        self.waiting: dict[int, LabelledImage] = {}
        every = map(existing.labels_of, gallery.images.files) if existing else ()
        for index, labels in enumerate(every):
            record = masks.record(index)
            if index in undecided:
                self._listing = None
            elif labels and labels.example.read_labels and (record and record.imported) != UNKNOWN:
                self.waiting[index] = labels
        self._values = self._values_of(existing.classes) if existing and self.waiting else []
        self._note_end()

    def fetch(self, index: int) -> None:
        """For an image that is wanted now."""
        if index in self.waiting:
            self._copy([index])

    def go_on(self) -> None:
        self._copy(list(self.waiting))

    def _values_of(self, names: list[str]) -> list[int]:
        """They hold, whatever the classes are called later."""
        state, known = self._project.state, self._project.state.label_classes
        new = [name for name in names if name not in known]
        state, values = state.with_named(new, unlike=[known[n] for n in names if n in known])
        known = known | dict(zip(new, values, strict=True))
        self._project.commit(state.changed(label_classes=known))
        return [known[name] for name in names]

    def _copy(self, indices: list[int]) -> None:
        began, records, tried = time.monotonic(), {}, []
        for index in indices:
            tried.append(index)
            try:
                if (record := self._copied(index)) != self._masks.record(index):
                    records[self._gallery.name(index)] = record
            except InputError as error:
                self._listing = None
                log.warning(f"This image opens without its labels. {error}")
            if time.monotonic() - began > _SECONDS_AT_A_TIME:
                break
        if records:
            state = self._project.state
            # What was painted stays the latest.
            self._project.commit(state.changed(records=records | state.records | records))
        for index in tried:
            del self.waiting[index]
        self._note_end()

    def _copied(self, index: int) -> Record:
        (example, is_test), files = self.waiting[index], self._masks.files(index)
        assert example.read_labels
        classes = example.read_labels(shape := self._gallery.images.shape(index))
        numbers = example.objects(classes)
        objects = Runs.empty(shape) if numbers is None else numbered(numbers)
        labels = Mask(Runs.of(classes).mapped(self._values), objects)
        record = (self._masks.record(index) or self._masks.new_record(index)).changed(test=is_test)
        # Boxes that an earlier release has filled stay as they are.
        if example.read_layers and record.imported != digest_of(labels):
            paint(classes, example.read_layers(shape), np.full(shape, VOID, np.int8))
            labels = Mask(Runs.of(classes).mapped(self._values), objects)
        if record.imported == digest_of(labels):
            return record
        mask, copy = self._masks.read(index, files), self._masks.imported_files(record)
        if digest_of(mask) == record.imported or not (mask.runs.classes or record.imported):
            write_files(files, mask := labels)
        else:
            write_files(files, mask := _merged(mask, self._masks.read(index, copy), labels))
            write_files(copy, labels)
        holds = {"painted": bool(mask.runs.classes), "numbered": bool(mask.objects.classes)}
        return record.changed(imported=digest_of(labels), **holds)

    def _note_end(self) -> None:
        if not self.waiting and self._project.state.listing != self._listing:
            self._project.commit(self._project.state.changed(listing=self._listing))
            self._gallery.checksums.save()
