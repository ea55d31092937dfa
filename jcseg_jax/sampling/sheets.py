"""The files in which people answer points: a table, and for maps a layer for a GIS."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from jcseg_jax.data.answers import Place, meaning_of, refuse_answers
from jcseg_jax.data.classes import class_key
from jcseg_jax.data.geo.vectors import read_layers
from jcseg_jax.data.tables import table_with
from jcseg_jax.errors import InputError
from jcseg_jax.export.tables import Table

_FIELDS = ("point", "answer")
Rows = Iterator[tuple[str, dict[str, str | None]]]  # where each stands, and its cells


def as_layer(points: Table, crs: str, name: str) -> bytes:
    import pyogrio.raw
    import shapely

    shapes, file = shapely.to_wkb(shapely.points(points["map_x"], points["map_y"])), io.BytesIO()
    # Older releases of QGIS warn of a newer version.
    kind = {"driver": "GPKG", "geometry_type": "Point", "dataset_options": {"VERSION": "1.2"}}
    columns = [points[field] for field in _FIELDS]
    pyogrio.raw.write(file, shapes, columns, _FIELDS, layer=name, crs=crs, **kind)
    return file.getvalue()


def read_answers(
    files: Iterable[Path], points: Mapping[str, Place], classes: Sequence[str]
) -> dict[str, int | None]:
    """By point, from all the files together. None is "cannot tell"."""
    answers, sources, problems = dict[str, int | None](), dict[str, str](), list[str]()
    for path in files:
        for source, row in _table_rows(path) if path.suffix == ".csv" else _layer_rows(path):
            point, text = class_key(row.get("point") or ""), row.get("answer")
            if not text or point == "point":  # A long table may repeat its header.
                continue
            try:
                if point not in points:
                    raise InputError(f"'{point}' is no point of this sample. Put its name back.")
                _check_place(row, point, points[point])
                answer = meaning_of(text, classes, "name a further class with --new-classes")
                if answers.setdefault(point, answer) != answer:
                    raise InputError(f"{point} has another answer in {sources[point]}. Keep one.")
                sources[point] = source
            except InputError as error:
                problems.append(f"{source}: {error}")
    refuse_answers(problems)
    return answers


def _check_place(cells: dict[str, str | None], point: str, place: Place) -> None:
    for name, drawn in {"row": place.row, "column": place.column}.items():
        if (stated := (cells.get(name) or "").strip()).isdecimal() and int(stated) != drawn:
            raise InputError(
                f"{point} lies in {name} {drawn}, and not {stated}. The table may have been sorted "
                "without some of its columns. Undo that, and sort all of them together."
            )


def _table_rows(path: Path) -> Rows:
    # That is Excel's code page. A wrong guess does no harm, since an answer must match a class.
    rows, names = table_with(_FIELDS, path, "cp1252") or ((), [])
    if any(names.count(field) != 1 for field in _FIELDS):
        raise InputError(f"{path}: needs a header with one 'point' and one 'answer'. Put it back.")
    for line, cells in rows:
        yield f"{path}, line {line}", dict(zip(names, cells, strict=False))


def _layer_rows(path: Path) -> Rows:
    for layer in read_layers(path, None):
        for cells in zip(*layer.columns.values(), strict=True):
            yield layer.name, dict(zip(map(class_key, layer.columns), cells, strict=True))
