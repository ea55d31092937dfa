"""The one exception that means "the input is wrong", as opposed to "the program is"."""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix."""


@contextmanager
def about(source: object) -> Iterator[None]:
    """Puts the name of a file or an argument in front of an `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def on_one_line(name: object) -> str:
    """With escapes for tabs, line ends and the other characters that steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(name))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them."""
    options = list(choices)
    nearest = difflib.get_close_matches(word, options, n=1) or difflib.get_close_matches(
        word.casefold(), options, n=1
    )
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {abridged(options, 20)}."


def abridged(items: Iterable[object], most: int = 5) -> str:
    """A comma-separated list that stays readable when it is long."""
    items = items if isinstance(items, Collection) else list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(on_one_line, islice(items, most))) + rest


def counted(count: int, noun: str) -> str:
    """As in "1 image" and "1,200 images"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def check_version(version: object, newest: int, source: object) -> None:
    if not isinstance(version, int | float):
        raise InputError(f"{source}: its format version, {version!r}, is no number. Copy it again.")
    if version not in range(1, newest + 1):
        raise InputError(
            f"{source}: has format version {version}, and this release reads up to {newest}. "
            "Upgrade jcseg-jax."
        )
