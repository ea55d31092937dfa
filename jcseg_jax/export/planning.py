"""Which images of a prediction are still to do, and whether the folder can take their results."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jcseg_jax.data.files import VOLUME_TYPES, real_path, tidy, type_of
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.inputs import failure, files_of, scenes_for
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError, abridged, counted
from jcseg_jax.export.geotiff import has_category_names
from jcseg_jax.export.order import Order
from jcseg_jax.export.records import File, Record, Records, Role, stem_of
from jcseg_jax.export.summaries import summary_names
from jcseg_jax.export.writer import Writer
from jcseg_jax.runtime.progress import log
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.checksums import digest, sha256

_LABELS = Role.MASK, Role.SHAPES, Role.COCO


class Task(NamedTuple):
    writer: Writer
    record: Record
    earlier: Record | None
    renamed: Record | None  # its record under the name that it had before


class Plan:
    """It is refused before anything is changed, unless all of it may be carried out.

    It turns on the order's `measure` if the folder's other results are measured.

    Attributes:
        tasks: The images to label.
        done: The records of those whose results are there already.
        failures: A message for each image that cannot be labelled.
    """

    def __init__(
        self, records: Records, order: Order, inputs: Sequence[Path], images: list[Path]
    ) -> None:
        self._records, self._root, self._order = records, order.root, order
        self.tasks, self.done, self.failures = list[Task](), list[Record](), list[str]()
        # Results that lie among their images are no inputs, unless they are named as such.
        results = {real_path(self._root / name) for record in records for name in record.files}
        results.difference_update(map(real_path, inputs))
        sources = {path: real for path in images if (real := real_path(path)) not in results}
        self._sources = set(sources.values())
        wanted, earlier, renamed = self._identified(inputs, list(sources))
        matched = {record.stem for record in earlier.values()}
        strangers = [record for record in records if record.stem not in matched]
        outdated = {record.stem for record in renamed.values()}
        others = [] if order.only else [old for old in strangers if old.stem not in outdated]
        staying = others + [
            old for path, old in earlier.items() if old.labels == wanted[path].labels
        ]
        alike = [old for old in renamed.values() if old.recipe == order.recipe]
        order.measure |= any(map(records.is_tabled, staying + alike))
        for path, record in wanted.items():
            try:
                self._add(path, record, earlier.get(path), renamed.get(path))
            except InputError as error:
                self.failures.append(failure(path, error))
        if order.format == "labelme":
            self._spare_corrections()
        self._check_neighbours(others)
        self._check_files(staying)
        records.doomed = [*filter(self._contradicts, [*earlier.values(), *renamed.values()])]
        for record in strangers if order.only else ():
            records.remove(record)

    def _identified(
        self, inputs: Sequence[Path], images: list[Path]
    ) -> tuple[dict[Path, Record], dict[Path, Record], dict[Path, Record]]:
        """For each image its new record, without files, its earlier one, and a former name's."""
        records, order, wanted = self._records, self._order, {}
        files = scenes_for(images, len(order.model.inputs.reading.curves), order.corrections)
        contents = dict(zip(files, map_in_threads(_content, files), strict=True))
        earlier = records.earlier(contents)
        renamed = {} if order.only else self._renamed(contents, earlier)
        # Training pairs a mask with its photo by their subfolders too.
        tops = {order.top} if order.top else set(inputs if order.format == "masks" else ())
        freed = {record.stem for record in renamed.values()}
        taken = {record.stem for record in records if record.source} - freed
        for path, stem in _stems(files, tops, earlier, taken).items():
            if stem in records.by_stem:
                earlier.setdefault(path, records.by_stem[stem])
            wanted[path] = Record(
                stem=stem,
                source=records.way_to(path),
                content=contents[path],
                recipe=order.recipe,
                corrections=order.corrections_of(path).checksum,
                legend=order.legend_key,
            )
        reused = {record.stem for record in earlier.values()}
        return wanted, earlier, {p: old for p, old in renamed.items() if old.stem not in reused}

    def _renamed(
        self, contents: Mapping[Path, str], earlier: Mapping[Path, Record]
    ) -> dict[Path, Record]:
        """For images that are new in their places, a record whose own image they must be.

        That is one of the same content, which no longer lies where it did. A copy is another image.
        """
        records, renamed = self._records, {}
        matched = {record.stem for record in earlier.values()}
        spare = grouped(
            (old for old in records if old.content and old.stem not in matched),
            # All windows of a map have its content.
            lambda old: (old.content, Part.named(Path(old.source))[1:]),
        )
        for path, content in contents.items():
            candidates = spare[content, Part.named(path)[1:]]
            is_new = path not in earlier or earlier[path].content != content
            while is_new and candidates and path not in renamed:
                if _content(records.source_of(old := candidates.pop(0))) != content:
                    renamed[path] = old
        return renamed

    def _add(
        self, path: Path, record: Record, earlier: Record | None, renamed: Record | None
    ) -> None:
        writer = Writer(self._order, path, stem := PurePosixPath(record.stem))
        names = writer.names
        kind = type_of(PurePosixPath(names.get(Role.MASK, "")))
        if kind in (".tif", *VOLUME_TYPES) and self._is_input(names[Role.MASK]):
            names[Role.MASK] = f"{stem}-labels{kind}"
            log.warning(f"{path}: lies in --out itself, so its labels are {names[Role.MASK]}.")
        if writer.labeller.scene:
            side = self._root / (name := f"{names[Role.MASK]}.aux.xml")
            # QGIS adds its statistics to this file, which is no reason to refuse a new prediction.
            may_write = self._records.folder.may_write(side)
            if may_write or not has_category_names(side, self._order.shown):
                names[Role.CATEGORIES] = name
        if (
            earlier
            and earlier.labels == record.labels
            and self._records.has(earlier, names.values())
        ):
            self.done.append(earlier.changed(source=record.source))
            return
        if stem.name != stem_of(path):
            log.warning(f"{path}: shares its stem with another image, so it is {stem}.")
        files = {name: File(role=role) for role, name in names.items()}
        self.tasks.append(Task(writer, record.changed(files=files), earlier, renamed))

    def _is_input(self, name: str) -> bool:
        return real_path(self._root / name) in self._sources

    def _spare_corrections(self) -> None:
        """People correct LabelMe's files where they lie, so the other images go ahead."""
        paths = {writer.source: self._root / writer.names[Role.SHAPES] for writer, *_ in self.tasks}
        if kept := {image for image in paths if not self._records.folder.may_write(paths[image])}:
            log.warning(
                f"Skipped, as {self._root} already has a JSON for them that may hold "
                f"corrections: {abridged(sorted(kept))}. --overwrite replaces those."
            )
            self.tasks = [task for task in self.tasks if task.writer.source not in kept]

    def _contradicts(self, record: Record) -> bool:
        """Whether no one legend could describe its files and the new ones."""
        pairs = zip(self._records.classes(record), self._order.classes, strict=False)
        is_other = bool(self._order.legend_key) and any(old != new for old, new in pairs)
        return is_other and any(os.path.lexists(self._root / n) for n in record.names(*_LABELS))

    def _check_neighbours(self, others: list[Record]) -> None:
        def refuse(records: Iterable[Record], cause: str) -> None:
            if stems := sorted(record.stem for record in records):
                raise InputError(
                    f"{self._root}: holds the results of {counted(len(stems), 'other image')} "
                    f"({abridged(stems)}), {cause}. Choose another --out, or predict those images "
                    "in the same command."
                )

        refuse(filter(self._contradicts, others), "in which values stand for other classes")
        if self._order.measure:
            plain = (old for old in others if old.names(*_LABELS) and not old.names(Role.TABLES))
            refuse(filter(self._records.is_intact, plain), "which the tables would leave out")
        if mixed := [record.stem for record in others if record.recipe != self._order.recipe]:
            log.warning(
                f"{self._root}: also holds results of another model, release or options, which "
                f"stay: {abridged(sorted(mixed))}."
            )

    def _check_files(self, staying: list[Record]) -> None:
        new = [task.record for task in self.tasks]
        names = [name for record in new for name in record.files]
        if source := next(filter(self._is_input, names), None):
            raise InputError(
                f"{self._root / source}: a result would overwrite an input. Choose another --out."
            )
        # The training masks' affixes can give two stems one name.
        owners = {(name, record.stem) for record in staying + new for name in record.files}
        if shared := [name for name, count in Counter(n for n, _ in owners).items() if count > 1]:
            raise InputError(
                f"{self._root / shared[0]}: would be the result of two images. Rename one of them."
            )
        names += summary_names(staying + new, self._order.legend)
        self._records.folder.refuse_others(self._root / name for name in names)


def _content(path: Path) -> str:
    """Empty for what cannot be read, of which its writer will say more."""
    with suppress(OSError, InputError):
        return digest(*map(sha256, files_of(path)))
    return ""


def _stems(
    files: Sequence[Path], tops: set[Path], earlier: Mapping[Path, Record], taken: Iterable[str]
) -> dict[Path, str]:
    """Each file's stem, behind its subfolders in one of the `tops`.

    It is numbered if, to a file system that ignores case, it is `taken` or another file's. A file
    keeps the number that it had `earlier`.
    """

    def key(stem: str) -> str:
        return tidy(stem).casefold()

    used, stems, clashing, numbers = set(map(key, taken)), {}, [], dict[str, int]()
    for path in files:
        folder = Part.of(path).file.parent
        top = next((up for up in (folder, *folder.parents) if up in tops), folder)
        stems[path] = stem = (folder.relative_to(top) / stem_of(path)).as_posix()
        old = earlier[path].stem if path in earlier else ""
        if re.fullmatch(rf"{re.escape(key(stem))}(-\d+)?", key(old)):
            stems[path] = old
        elif key(stem) in used:
            clashing.append(path)
        used.add(key(stems[path]))
    for path in clashing:
        plain = key(stems[path])
        while f"{plain}-{numbers.setdefault(plain, 2)}" in used:
            numbers[plain] += 1
        stems[path] += f"-{numbers[plain]}"
        used.add(key(stems[path]))
    return stems
