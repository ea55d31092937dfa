"""The files that speak of all images in a folder: tables, the COCO file and legends."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from jcseg_jax.data.files import tidy
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import abridged
from jcseg_jax.export.coco import CocoImage, coco_file
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.records import COCO_NAME, TABLE_NAMES, Record, Records, Role, stem_of
from jcseg_jax.export.tables import Table, as_csv, with_column
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import json_bytes

_YOLO_NAME, _LEGEND_NAME = "data.yaml", "classes.json"


def summary_names(records: Sequence[Record], legend: Legend | None) -> list[str]:
    shapes = (name for record in records for name in record.names(Role.SHAPES))
    names = [_LEGEND_NAME] * bool(legend and records)
    names += [COCO_NAME] * any(record.names(Role.COCO) for record in records)
    names += [_YOLO_NAME] * any(name.endswith(".txt") for name in shapes)
    return names + [*TABLE_NAMES] * any(record.names(Role.TABLES) for record in records)


def write_summaries(records: Records, legend: Legend | None) -> None:
    """Of the results that are there now."""
    known = [record for record in records if record.source]
    names, contents = summary_names(known, legend), {}
    described = [record for record in known if record.names(Role.TABLES, Role.COCO)]
    if changed := {record.stem for record in described if not records.is_intact(record)}:
        log.warning(
            f"{records.folder.root}: the labels of {abridged(sorted(changed))} were changed or "
            f"deleted, so they are left out of {abridged(set(names) - {_LEGEND_NAME, _YOLO_NAME})}."
        )
    intact = [record for record in described if record.stem not in changed]
    classes = [name for _, name in max(map(records.classes, known), key=len, default=[])]
    if legend and _LEGEND_NAME in names:
        contents[_LEGEND_NAME] = json_bytes(legend.class_file())
    if _YOLO_NAME in names:
        from jcseg_jax.export.annotations import names_file  # Slow to import.

        contents[_YOLO_NAME] = names_file(classes)
    if COCO_NAME in names:
        shares = _shares(records, intact, Role.COCO)
        images = [CocoImage(name.as_posix(), *share) for name, _, share in shares]
        # In ASCII, since some tools read it in the system's code page.
        contents[COCO_NAME] = json.dumps(coco_file(images, classes)).encode()
    tables = zip(*_tables(records, intact), strict=True)
    records.replace_summaries(contents | dict(zip(TABLE_NAMES, map(as_csv, tables), strict=False)))


def _shares(
    records: Records, described: Sequence[Record], role: Role
) -> Iterator[tuple[Path, Record, Any]]:
    """With their images' names, as seen from the folder that has them all, and in that order."""
    files = [Part.of(records.source_of(record)).file for record in described]
    top = os.path.commonpath([file.parent for file in files]) if files else ""
    named = zip((file.relative_to(top) for file in files), described, strict=True)
    for name, record in sorted(named, key=lambda pair: [(tidy(n), n) for n in pair[0].parts]):
        for share in record.names(role):
            yield name, record, json.loads((records.folder.root / share).read_bytes())


def _tables(records: Records, described: Sequence[Record]) -> Iterator[list[Table]]:
    """Both tables of each image or slice. Where files are numbered, a column has their stems."""
    is_numbered = any(
        PurePosixPath(record.stem).name != stem_of(records.source_of(record))
        for record in described
    )
    for name, record, slices in _shares(records, described, Role.TABLES):
        for index, *tables in slices:
            if is_numbered:
                tables = [with_column(table, "stem", record.stem) for table in tables]
            yield [
                with_column(table, "image", Part(name, index).path.as_posix()) for table in tables
            ]
