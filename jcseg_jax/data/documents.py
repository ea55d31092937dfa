"""JSON, XML and YAML from other tools, parsed within limits."""

import io
import json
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
from jcseg_jax.errors import InputError

# What a surprise in a file's structure raises.
SURPRISES = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def cause_of(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turns any surprise in a file's structure into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (*SURPRISES, ParseError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: is not valid {kind} ({cause_of(error)}). Export it again."
        ) from None


def read_json(path: Path, encoding: str | None) -> Any:
    text = read_text(path, encoding)
    _check_nesting(path, _json_nesting(text))
    with parsing(path, "JSON"):
        return json.loads(text)


def read_xml(path: Path, encoding: str | None) -> Element:
    """The root. Entities are refused, as they can name other files or expand without end."""
    stream, depth = io.StringIO(read_text(path, encoding).lstrip()), 0
    with parsing(path, "XML"):
        events = iterparse(stream, ("start", "end"))
        for event, _ in events:
            depth += 1 if event == "start" else -1
            _check_nesting(path, depth)
        return events.root


def read_yaml(path: Path, encoding: str | None) -> Any:
    """Every scalar stays text, so that `no` and `007` are names."""
    text, depth = read_text(path, encoding).replace("\N{NO-BREAK SPACE}", " ").expandtabs(4), 0
    with parsing(path, "YAML"):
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
