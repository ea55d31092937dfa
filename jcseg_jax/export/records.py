"""What an output folder holds of each image, as notes in its ledger."""

import os
import re
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import StrEnum, auto
from pathlib import Path

from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.data.files import file_stem, real_path
from jcseg_jax.data.rasters.band_files import scene_name
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.outputs import OutputFolder

# Holds each image's share of the tables and of the COCO file, so that they can be put together.
SHARES = ".jcseg-shares"
TABLE_NAMES = "images.csv", "objects.csv"
COCO_NAME = "annotations.json"
# The keys of notes: the start of each record's, the summaries' names, and whether these are due.
_NOTE, _SUMMARIES, _UNSUMMARISED = "prediction ", "summaries", "unsummarised"


class Role(StrEnum):
    """Of one of an image's files. The last three are also their folders."""

    MASK = auto()
    CATEGORIES = auto()
    SHAPES = auto()
    COCO = auto()
    TABLES = auto()
    OVERLAYS = auto()
    CONFIDENCE = auto()
    OBJECTS = auto()


class File(Settings):
    role: str
    sha256: str = ""


class Record(Settings):
    """Of one image's results."""

    stem: str
    source: str = ""  # seen from the folder; version 1 of the ledger did not keep it
    content: str = ""  # a checksum of the image's files
    recipe: str = ""  # one of the model and of the options that decide the labels
    corrections: str = ""  # and one of a person's masks
    legend: str = ""  # the key of the note with its classes, unless its files name them
    unlike: str = ""  # how the image differs from the training images
    files: dict[str, File] = Field(default={})  # by their names
    is_whole: bool = True  # False while its files are being replaced

    @property
    def labels(self) -> tuple[str, ...]:
        """Is equal for records whose files show the same labels."""
        return self.stem, self.content, self.recipe, self.corrections

    def names(self, *roles: str) -> list[str]:
        return [name for name, file in self.files.items() if file.role in roles]


def stem_of(image: Path) -> str:
    return scene_name(part.file) if (part := Part.of(image)).all_bands else file_stem(image)


class Records:
    """Changes a folder's results image by image. Its summaries go before the first change."""

    def __init__(self, folder: OutputFolder) -> None:
        self.folder, self._root, self._lock = folder, folder.root, threading.Lock()
        self.doomed: list[Record] = []  # go before the first change too
        self.by_stem = _of_version_1(folder)
        for key, note in folder.notes.items():
            with suppress(ValueError):
                if str(key).startswith(_NOTE) and (record := Record.model_validate(note)):
                    self.by_stem[record.stem] = record
        for record in [*self]:
            if not (record.is_whole and self._is_there(record)):
                self._forget(record)

    def __iter__(self) -> Iterator[Record]:
        return iter(self.by_stem.values())

    def way_to(self, source: Path) -> str:
        """Relative, so that images and results can be moved or copied together."""
        try:
            return Path(os.path.relpath(source, real_path(self._root))).as_posix()
        except ValueError:  # They are on different drives.
            return os.path.abspath(source)

    def source_of(self, record: Record) -> Path:
        return Path(os.path.normpath(real_path(self._root) / record.source))

    def earlier(self, contents: Mapping[Path, str]) -> dict[Path, Record]:
        """Each image's record: that of its place, or else of its name and content if it moved."""
        by_place, moved = {}, defaultdict(list)
        for record in (record for record in self if record.source):
            source = self.source_of(record)
            by_place[real_path(source.parent) / source.name] = record
            if not (os.path.lexists(source) or os.path.isfile(source.parent)):
                moved[source.name, record.content].append(record)
        by_image = {}
        for path, content in contents.items():
            if (place := real_path(path.parent) / path.name) in by_place:
                by_image[path] = by_place[place]
            elif candidates := moved[path.name, content]:
                by_image[path] = candidates.pop(0)
        return by_image

    def classes(self, record: Record) -> list[list[str]]:
        """The value and the name of each."""
        return self.folder.notes.get(record.legend) or []

    def has(self, record: Record, names: Iterable[str]) -> bool:
        """Whether these files are as they were written for this record."""
        return all(
            name in record.files
            and self.folder.checksum(self._root / name) == record.files[name].sha256
            for name in names
        )

    def is_intact(self, record: Record) -> bool:
        """Whether its labels, and its share of the summaries, are as they were written."""
        labels = record.names(Role.MASK) or record.names(Role.SHAPES)
        return self.has(record, [*labels, *record.names(Role.TABLES, Role.COCO)])

    def is_tabled(self, record: Record) -> bool:
        if record.source:
            return bool(record.names(Role.TABLES))
        return self.folder.is_ours(self._root / TABLE_NAMES[0])  # Version 1 does not say of whom.

    def keep(self, record: Record) -> None:
        self.folder.note(_NOTE + record.stem, record.model_dump(exclude_defaults=True))
        self.by_stem[record.stem] = record

    def replace(
        self,
        record: Record,
        drafts: Mapping[str, Path],
        earlier: Record | None,
        renamed: Record | None,
    ) -> None:
        """Moves in the drafts, by their names. Earlier files stay if they show the same labels.

        Those of the record that the image had before it was `renamed` go.
        """
        with self._lock:
            self.folder.refuse_others(self._root / name for name in drafts)
            while self.doomed:
                self.remove(self.doomed.pop())
            if renamed and self.by_stem.get(renamed.stem) is renamed:
                self.remove(renamed, replaced=drafts)
            files = {}
            if earlier and earlier.labels == record.labels:
                files = earlier.files
                record = record.changed(legend=record.legend or earlier.legend)
            elif earlier and self.by_stem.get(earlier.stem) is earlier:
                self.remove(earlier, replaced=drafts)
            self._remove_summaries()
            self.keep(record.changed(files=files | record.files, is_whole=False))
            for name, draft in drafts.items():
                checksum = self.folder.move_in(draft, self._root / name)
                files = files | {name: File(role=record.files[name].role, sha256=checksum)}
            self.keep(record.changed(files=files))

    def remove(self, record: Record, replaced: Iterable[str] = ()) -> None:
        self._remove_summaries()
        self.keep(record.changed(is_whole=False))
        _warn_of(set(self._forget(record)) - {self._root / name for name in replaced})

    def replace_summaries(self, contents: Mapping[str, bytes]) -> None:
        """One that has its content already is left untouched."""
        outdated = (name for name in self._summaries() if name not in contents)
        _warn_of(self.folder.remove_ours(self._root / name for name in outdated))
        self.folder.note(_SUMMARIES, [*contents] or None)
        for name, content in contents.items():
            if not ((path := self._root / name).is_file() and path.read_bytes() == content):
                self.folder.write(path, content)
        self.folder.note(_UNSUMMARISED, None)

    def _summaries(self) -> list[str]:
        return self.folder.notes.get(_SUMMARIES) or []

    def _forget(self, record: Record) -> list[Path]:
        """Returns its files that stay."""
        changed = self.folder.remove_ours(self._root / name for name in record.files)
        self.folder.note(_NOTE + record.stem, None)
        del self.by_stem[record.stem]
        return changed

    def _remove_summaries(self) -> None:
        self.folder.note(_UNSUMMARISED, True)
        self.folder.remove_ours(self._root / name for name in (*TABLE_NAMES, *self._summaries()))

    def _is_there(self, record: Record) -> bool:
        """False once the user has deleted all that could be seen of it."""
        if record.names(Role.COCO) and self.folder.notes.get(_UNSUMMARISED):
            return True
        names = [name for name in record.files if not name.startswith(SHARES)]
        names += [COCO_NAME] if record.names(Role.COCO) else []
        return any(os.path.lexists(self._root / name) for name in names)


def _warn_of(changed: Iterable[Path]) -> None:
    for path in changed:
        log.warning(f"{path}: is of an earlier prediction. It stays, as it was changed since.")


def _of_version_1(folder: OutputFolder) -> dict[str, Record]:
    """That ledger has files alone. Those that share their stem with an overlay are one image's."""
    pattern = r"(?:(overlays|confidence|objects)/)?(.+?)\.(?:png|tif|mp4|(tif\.aux\.xml))"
    matches = [match for name in folder.checksums if (match := re.fullmatch(pattern, name))]
    stems = {match[2] for match in matches if match[1] == Role.OVERLAYS}
    files = defaultdict[str, dict[str, File]](dict)
    for match in matches:
        (place, stem, is_legend), path = match.groups(), folder.root / match[0]
        if stem in stems and _NOTE + stem not in folder.notes and folder.is_ours(path):
            role = place or (Role.CATEGORIES if is_legend else Role.MASK)
            files[stem][match[0]] = File(role=role, sha256=folder.checksum(path) or "")
    return {stem: Record(stem=stem, files=named) for stem, named in files.items()}
