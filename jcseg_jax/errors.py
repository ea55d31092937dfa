"""The one exception that means "the input is wrong", as opposed to "the program is"."""

import difflib
from collections.abc import Collection, Iterable
from itertools import islice


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix."""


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
    return ", ".join(map(str, islice(items, most))) + rest


def counted(count: int, noun: str) -> str:
    """As in "1 image" and "1,200 images"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
