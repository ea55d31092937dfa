"""Answers to "what is this pixel?", and the table that keeps them beside the strokes."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.data import VOID
from jcseg_jax.data.classes import ClassIndex, class_key
from jcseg_jax.data.tables import guarded, table_with
from jcseg_jax.errors import InputError, suggestion

CANNOT_TELL = VOID
_COLUMNS = ("image", "row", "column", "answer", "note")
_CANNOT_TELL = ("?", "cannot tell", "can't tell")
_MOST_PROBLEMS = 10
# A spreadsheet may give a whole number decimals, or group its thousands.
_WHOLE = re.compile(r"(\d{1,9}|\d{1,3}(?:[.,' ]\d{3}){1,2})(?:[.,]00?)?")


class Place(NamedTuple):
    image: int
    row: int
    column: int


class Answer(NamedTuple):
    image: str  # its name within the images' folder
    row: int
    column: int
    name: str | None  # of the class, or None for "cannot tell"
    note: str = ""


def answers_csv(answers: Iterable[Answer]) -> bytes:
    """With the mark by which Excel knows UTF-8."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(_COLUMNS)
    for image, row, column, name, note in answers:
        writer.writerow([guarded(image), row, column, guarded(name or "?"), guarded(note)])
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def read_answers(path: Path, classes: Sequence[str], encoding: str | None = None) -> list[Answer]:
    """In the table's order, with names as `classes` spells them. A blank answer is none."""
    # That is Excel's code page. A wrong guess does no harm, since every name must match.
    rows, header = table_with(_COLUMNS[:4], path, encoding or "cp1252") or ((), [])
    if any(header.count(column) != 1 for column in _COLUMNS[:4]):
        raise InputError(f"{path}: needs a header with 'image', 'row', 'column' and 'answer'.")
    answers, problems = dict[tuple[str, int, int], Answer](), []
    for line, texts in rows:
        cells = dict.fromkeys(_COLUMNS, "") | dict(zip(header, texts, strict=False))
        if not cells["answer"] or class_key(cells["row"]) == "row":
            continue
        try:
            place = _unguarded(cells["image"]), _whole(cells, "row"), _whole(cells, "column")
            index = meaning_of(cells["answer"], classes, "list the class among the others")
            name = None if index is None else classes[index]
            answer = Answer(*place, name, _unguarded(cells["note"]))
            if answers.setdefault(place, answer).name != name:
                raise InputError("an earlier line gives this pixel another answer. Keep one.")
        except InputError as error:
            problems.append(f"{path}, line {line}: {error}")
    refuse_answers(problems)
    return list(answers.values())


def meaning_of(text: str, classes: Sequence[str], remedy: str) -> int | None:
    """Of a typed answer: a class's index, or None. The `remedy` is that for a new class."""
    # A spreadsheet may keep the apostrophe that guards a name, or give a number decimals.
    for name in (text, text.removeprefix("'"), re.sub(r"^(\d+)[.,]00?$", r"\1", text)):
        if (index := ClassIndex(classes).find(name)) is not None:
            return index
    if class_key(text) not in _CANNOT_TELL:
        raise InputError(
            f"'{text}' is no class. {suggestion(text, classes)} Write ? if you cannot tell, or "
            f"{remedy}."
        )
    return None


def label_of(answer: Any, name: str, classes: int) -> int:
    """Of an answer that a program gave under that `name`."""
    if answer is None:
        return CANNOT_TELL
    if np.ndim(answer) or answer not in range(classes):
        raise InputError(
            f"{name}: is {answer!r}. Expected a class's index from 0 to {classes - 1}, "
            "or None where you cannot tell."
        )
    return int(answer)


def refuse_answers(problems: list[str]) -> None:
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"There are {len(problems):,} such answers in all."]
    if problems:
        raise InputError("\n".join(problems))


def _whole(cells: dict[str, str], column: str) -> int:
    if not (match := _WHOLE.fullmatch(cells[column])):
        raise InputError(f"its {column} is '{cells[column]}'. Expected a whole number from 0.")
    return int(re.sub(r"\D", "", match[1]))


def _unguarded(text: str) -> str:
    return text[1:] if text and guarded(text[1:]) == text else text
