"""Which images of a prediction are still to do, and whether the folder can take their results."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jcseg_jax.data.files import real_path
from jcseg_jax.data.inputs import failure, files_of, scenes_for
from jcseg_jax.errors import InputError, abridged, counted
from jcseg_jax.export.destinations import COCO, MASK, SHAPES, TABLES, result_stems, stem_of
from jcseg_jax.export.records import File, Record, Records
from jcseg_jax.export.summaries import summary_names
from jcseg_jax.export.tables import FILE_NAMES
from jcseg_jax.export.writers.choice import writer_for
from jcseg_jax.export.writers.order import Order
from jcseg_jax.export.writers.picture import Writer
from jcseg_jax.runtime.progress import log
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.checksums import digest, sha256


class Task(NamedTuple):
    writer: Writer
    record: Record
    earlier: Record | None


class Plan:
    """It is refused before anything is changed, unless all of it may be carried out.

    Attributes:
        order: As given, but measuring if the folder's other results are measured.
        tasks: The images to label.
        done: The records of those whose results are there already.
        failures: A message for each image that cannot be labelled.
    """

    def __init__(
        self, records: Records, order: Order, inputs: Sequence[Path], found: list[Path]
    ) -> None:
        self._records, self._root, self.order = records, order.root, order
        self.tasks, self.done, self.failures = list[Task](), list[Record](), list[str]()
        # Results that lie among their images are no inputs, unless they are named as such.
        results = {real_path(self._root / n) for own in records.by_stem.values() for n in own.files}
        results.difference_update(map(real_path, inputs))
        sources = {path: real for path in found if (real := real_path(path)) not in results}
        self._sources = set(sources.values())
        wanted, earlier = self._identified(inputs, list(sources))
        matched = {record.stem for record in earlier.values()}
        strangers = [record for stem, record in records.by_stem.items() if stem not in matched]
        others = [] if order.only else strangers
        same = [own for path, own in earlier.items() if own.labels == wanted[path].labels]
        if self._has_tables(others + same):
            self.order = replace(order, measure=True)
        for path, record in wanted.items():
            try:
                self._add(path, record, earlier.get(path))
            except InputError as error:
                self.failures.append(failure(path, error))
        self._spare_corrections()
        self._check_neighbours(others)
        self._check_files(others + same)
        records.doomed = [record for record in earlier.values() if self._contradicts(record)]
        for record in strangers if order.only else ():
            records.remove(record)

    def _identified(
        self, inputs: Sequence[Path], found: list[Path]
    ) -> tuple[dict[Path, Record], dict[Path, Record]]:
        """For each image its new record, as yet without files, and its earlier one."""
        records, order = self._records, self.order
        files = scenes_for(found, len(order.model.inputs.reading.curves))
        contents = dict(zip(files, map_in_threads(_content, files), strict=True))
        earlier, known = records.earlier(contents), records.by_stem
        stems = result_stems(
            files,
            # Training pairs a mask with its photo by their subfolders too.
            inputs if order.kind == "masks" else (),
            {path: record.stem for path, record in earlier.items()},
            (record.stem for record in known.values() if record.source),
        )
        wanted = {}
        for path, stem in stems.items():
            if str(stem) in known:
                earlier.setdefault(path, known[str(stem)])
            wanted[path] = Record(
                stem=str(stem),
                source=records.way_to(path),
                content=contents[path],
                recipe=order.recipe,
                corrections=order.corrections_of(path).checksum,
                legend=order.legend_key,
            )
        return wanted, earlier

    def _has_tables(self, staying: list[Record]) -> bool:
        """Version 1 of the ledger does not say which images a table is of."""
        is_old = self._records.folder.is_ours(self._root / FILE_NAMES[0])
        return any(record.names(TABLES) or (is_old and not record.source) for record in staying)

    def _add(self, path: Path, record: Record, earlier: Record | None) -> None:
        writer = writer_for(self.order, path, stem := PurePosixPath(record.stem))
        names = writer.names
        if MASK in names and names[MASK].endswith(".tif") and self._is_input(names[MASK]):
            names[MASK] = f"{record.stem}-labels.tif"
            log.warning(f"{path}: lies in --out itself, so its labels are {names[MASK]}.")
        writer.add_side_files(self._records.folder)
        if (
            earlier
            and earlier.labels == record.labels
            and self._records.has(earlier, names.values())
        ):
            self.done.append(earlier.model_copy(update={"source": record.source}))
            return
        if stem.name != stem_of(path):
            log.warning(f"{path}: shares its stem with another image, so it is {record.stem}.")
        files = {name: File(role=role) for role, name in names.items()}
        self.tasks.append(Task(writer, record.model_copy(update={"files": files}), earlier))

    def _is_input(self, name: str) -> bool:
        return real_path(self._root / name) in self._sources

    def _spare_corrections(self) -> None:
        """People correct LabelMe's files where they lie, so the other images go ahead."""
        if self.order.kind != "labelme":
            return
        paths = {task.writer.source: self._root / task.writer.names[SHAPES] for task in self.tasks}
        if kept := {own for own, path in paths.items() if not self._records.folder.may_write(path)}:
            log.warning(
                f"Skipped, as {self._root} already has a JSON for them that may hold "
                f"corrections: {abridged(sorted(kept))}. --overwrite replaces those."
            )
            self.tasks = [task for task in self.tasks if task.writer.source not in kept]

    def _contradicts(self, record: Record) -> bool:
        """Whether no one legend could describe its files and the new ones."""
        pairs = zip(self._records.classes(record), self.order.classes, strict=False)
        names = record.names(MASK, SHAPES, COCO)
        is_other = bool(self.order.legend_key) and any(old != new for old, new in pairs)
        return is_other and any(os.path.lexists(self._root / name) for name in names)

    def _check_neighbours(self, others: list[Record]) -> None:
        def refuse(records: list[Record], cause: str) -> None:
            if stems := sorted(record.stem for record in records):
                raise InputError(
                    f"{self._root}: holds the results of {counted(len(records), 'other image')} "
                    f"({abridged(stems)}), {cause}. Choose another "
                    "--out, or predict those images in the same command."
                )

        refuse([*filter(self._contradicts, others)], "in which values stand for other classes")
        if self.order.measure:
            plain = (
                own for own in others if own.names(MASK, SHAPES, COCO) and not own.names(TABLES)
            )
            refuse([*filter(self._records.is_intact, plain)], "which the tables would leave out")
        if mixed := [record.stem for record in others if record.recipe != self.order.recipe]:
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
        names += summary_names(staying + new, self.order.saves_legend)
        self._records.folder.refuse_others(self._root / name for name in names)


def _content(path: Path) -> str:
    """Empty for what cannot be read, of which its writer will say more."""
    with suppress(OSError, InputError):
        return digest(*map(sha256, files_of(path)))
    return ""
