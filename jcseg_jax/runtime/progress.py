"""Progress bars, and the hook through which numeric code reports without printing."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
Report = Callable[[str], None]
log = logging.getLogger("jcseg")


def silent(status: str) -> None:
    """The `Report` that says nothing."""


def track(items: Iterable[Item], title: str, total: int | None = None) -> Iterable[Item]:
    return tqdm(items, desc=title, total=total, delay=1, mininterval=_interval())


@contextmanager
def steps(title: str) -> Iterator[Report]:
    """A counter for work of unknown length. Each call of the result is one step."""
    with tqdm(desc=title, delay=1, mininterval=_interval()) as bar:

        def report(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        yield report


def _interval() -> float:
    """A log file needs fewer updates than a screen."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
