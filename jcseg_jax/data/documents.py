"""JSON, XML and YAML from other tools: which format they are in, and their content."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import yaml
from defusedxml.ElementTree import iterparse

from jcseg_jax.config.limits import MAX_NESTING
from jcseg_jax.config.text import read_text
from jcseg_jax.data.files import VECTOR_TYPES
from jcseg_jax.errors import InputError

# What a surprise in a file's structure raises.
SURPRISES = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_MARKS = {
    ".json": {
        "labelme": rb'"shapes"\s*:',
        "labelstudio": rb'"(?:(?:polygon|brush|rectangle|ellipse)labels|from_name)"\s*:',
        "coco": rb'"category_id"\s*:',
    },
    ".xml": {"cvat": rb"<annotations[\s>]", "vocxml": rb"(?s)<annotation[\s>].*?<(?:size|bndbox)>"},
    ".txt": {"yolo": rb"\A\W*\d+(?=[^\n]*\.\d*[1-9])(?:[ \t]+-?[01](?:\.\d*)?(?:e-\d+)?){4}"},
}
_WINDOW = 1 << 18  # bytes that are searched for a mark at each end of a file


def format_of(path: Path) -> str | None:
    """The format that an annotation file seems to be in."""
    if path.suffix.lower() in VECTOR_TYPES:
        return "geo"
    if not ((marks := _MARKS.get(path.suffix.lower())) and path.is_file()):
        return None
    with path.open("rb") as file:
        ends = file.read(_WINDOW)
        file.seek(max(len(ends), path.stat().st_size - _WINDOW))
        ends = (ends + file.read()).replace(b"\0", b"")  # as good as decoding UTF-16
    return next((name for name, mark in marks.items() if re.search(mark, ends)), None)


def cause_of(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())


@contextmanager
def parsing(path: Path, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Turns any surprise in a file's structure, or one of the `errors`, into an `InputError`."""
    errors += SURPRISES
    try:
        yield
    except InputError:
        raise
    except errors as error:
        cause = cause_of(error)
        raise InputError(f"{path}: is not valid {kind} ({cause}). Export it again.") from None


def read_json(path: Path, encoding: str | None) -> Any:
    text = read_text(path, encoding)
    _check_nesting(path, _json_nesting(text))
    with parsing(path, "JSON"):
        return json.loads(text)


def read_xml(path: Path, encoding: str | None) -> Element:
    """The root. Entities are refused, as they can name other files or expand without end."""
    stream, depth = io.StringIO(read_text(path, encoding).lstrip()), 0
    with parsing(path, "XML", ParseError):
        events = iterparse(stream, ("start", "end"))
        for event, _ in events:
            depth += 1 if event == "start" else -1
            _check_nesting(path, depth)
        return events.root


def read_yaml(path: Path, encoding: str | None) -> Any:
    """Every scalar stays text, so that `no` and `007` are names."""
    text, depth = read_text(path, encoding).replace("\N{NO-BREAK SPACE}", " ").expandtabs(4), 0
    with parsing(path, "YAML", yaml.YAMLError):
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            _check_nesting(path, depth)
        return yaml.load(text, yaml.BaseLoader)


def _json_nesting(text: str) -> int:
    unescaped = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"')) & (marks != ord('"'))]
    opens = (marks == ord("[")) | (marks == ord("{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _check_nesting(path: Path, depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"{path}: is nested over {MAX_NESTING} levels deep. Export it again.")
