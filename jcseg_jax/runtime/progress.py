"""Progress bars, and the hook through which numeric code reports without printing."""

import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from tqdm import auto
from tqdm.std import TqdmDefaultWriteLock  # type: ignore[attr-defined]

Item = TypeVar("Item")
Report = Callable[[str], None]
log = logging.getLogger("jcseg")
# Each is told a bar's title, the steps done, and their total if that is known.
watchers: list[Callable[[str, int, int | None], None]] = []
_PATIENCE_SECONDS = 4


class tqdm(auto.tqdm):
    """tqdm's own lock spans processes, and making it fixes the program's start method for good."""

    _lock = TqdmDefaultWriteLock.th_lock
    monitor_interval = 0  # no thread that outlives the bar


def silent(status: str) -> None:
    """The `Report` that says nothing."""


def track(items: Iterable[Item], title: str, total: int | None = None) -> Iterator[Item]:
    """A bar that starts after the first item, whose compilation says nothing of the time left."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    rest = _watched(items, title, total)
    message = f"{title}: starting. On a first run, code is compiled here."
    notice = threading.Timer(_PATIENCE_SECONDS, tqdm.write, [message, sys.stderr])
    notice.daemon = True
    notice.start()
    try:
        yield from islice(rest, 1)
    finally:
        notice.cancel()
    yield from tqdm(rest, desc=title, total=total, initial=1, **_pace())


@contextmanager
def steps(title: str) -> Iterator[Report]:
    """A counter for work of unknown length. Each call of the result is one step."""
    with tqdm(desc=title, **_pace()) as bar:

        def report(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()
            _tell(title, int(bar.n), None)

        yield report


def _watched(items: Iterable[Item], title: str, total: int | None) -> Iterator[Item]:
    _tell(title, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        _tell(title, done, total)


def _tell(title: str, done: int, total: int | None) -> None:
    for watcher in watchers:
        watcher(title, done, total)


def _pace() -> dict[str, Any]:
    """A log file needs fewer updates than a screen."""
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    return {"delay": 1, "miniters": 1, "mininterval": interval}
