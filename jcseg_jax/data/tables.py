"""Tags CSVs and lists of names, as people type them and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.config.text import read_text
from jcseg_jax.data.files import tidy
from jcseg_jax.errors import InputError

# Each is tried on the header. `csv.Sniffer` fails on titles, and on rows of several lengths.
DELIMITERS = ",;\t|"


class TagRow(NamedTuple):
    line: int
    image: str
    tags: list[str]


def read_names(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    """The line number and text of each line that is neither blank nor a comment."""
    lines = (tidy(line).strip(",;").strip('"') for line in read_text(path, encoding).split("\n"))
    return [(number, name) for number, name in enumerate(lines, 1) if name and name[0] != "#"]


def read_tags(path: Path, encoding: str | None) -> list[TagRow]:
    """The rows under the header `image,tags`, which need not be the first line."""
    if table := table_with(("image", "tags"), path, encoding):
        return list(_tag_rows(path, *table))
    raise InputError(
        f"{path}: has no header 'image,tags'. Add it above rows such as 'beach.jpg,sky;sea'."
    )


def table_with(
    columns: Iterable[str], path: Path, encoding: str | None
) -> tuple[Iterator[tuple[int, list[str]]], list[str]] | None:
    """The numbered rows below the first line that names those columns, and its names."""
    text = read_text(path, encoding).replace("\N{NO-BREAK SPACE}", " ")
    for delimiter in DELIMITERS:
        rows = table_rows(path, text, delimiter)
        for _, header in rows:
            names = [cell.casefold() for cell in header]
            if set(columns) <= set(names):
                return rows, names
    return None


def classes_in_tags(paths: Iterable[Path], encoding: str | None) -> list[str]:
    """For tables whose classes are listed nowhere, so that every comma separates two."""
    classes: dict[str, str] = {}
    for path in paths:
        rows = read_tags(path, encoding)
        by_image = [[tidy(tag) for tag in ",".join(row.tags).split(",")] for row in rows]
        tags = {tag.casefold(): tag for row in reversed(by_image) for tag in row if tag}
        # Names of several words seldom share so many of them.
        if len(tags) > len({*" ".join(tags).split()}) and not any(row[1:] for row in by_image):
            raise InputError(
                f"{path}: is '{max(tags.values(), key=lambda tag: tag.count(' '))}' one tag or "
                "several? Separate tags by semicolons, or list the classes in data.classes."
            )
        classes = tags | classes
    return sorted(classes.values())


def table_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [tidy(cell.replace("\n", ";")).strip(";") for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def guarded(text: str) -> str:
    """For a cell. A spreadsheet would run what looks like a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else text


def _tag_rows(
    path: Path, rows: Iterator[tuple[int, list[str]]], header: list[str]
) -> Iterator[TagRow]:
    image_at, tags_at = header.index("image"), header.index("tags")
    last = max(index for index, name in enumerate(header) if name)
    for line, cells in rows:
        if not any(cells) or [cell.casefold() for cell in cells] == header:
            continue
        cells += [""] * (last + 1 - len(cells))
        # Unquoted tags spill into further cells when their separator is also the delimiter.
        if any(cells[last + 1 :]) and tags_at != last:
            raise InputError(f"{path}, line {line}: has too many cells. Put the tags in quotes.")
        spill = cells[last + 1 :]
        text = ";".join(filter(None, [cells[tags_at], *spill]))
        if re.fullmatch(r"\[.*\]", text):  # A list, as pandas and JSON write it.
            text = re.sub(r"""^['"]|['"][,;] ?['"]|['"]$""", ";", text[1:-1])
        tags = [tidy(tag) for tag in re.split("[;|]", text)]
        yield TagRow(line, cells[image_at], [tag for tag in tags if tag])
