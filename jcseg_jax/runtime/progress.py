"""Progress bars, and the events by which a caller follows progress and metrics."""

import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, NamedTuple

from tqdm import auto
from tqdm.std import TqdmDefaultWriteLock  # type: ignore[attr-defined]

from jcseg_jax.runtime.threads import Item, Result, map_in_threads

Report = Callable[[str], None]
log = logging.getLogger("jcseg")
_PATIENCE_SECONDS = 4


class Event(NamedTuple):
    """What a `callback` is given: either progress or, if it has `metrics`, a measurement.

    Attributes:
        stage: What is being done, in words for people.
        step: How many steps of it are done.
        total: How many there are, if that is known.
        metrics: Numbers by name, such as `head/loss` or `test/mean_iou`.
    """

    stage: str
    step: int
    total: int | None
    metrics: dict[str, float]


Callback = Callable[[Event], object]
# Other threads do not inherit it, so jobs that run side by side do not hear each other.
_CALLBACK = ContextVar[Callback | None]("callback", default=None)


@contextmanager
def listening(callback: Callback | None) -> Iterator[None]:
    """The callback gets this thread's events. None leaves them to an outer listener."""
    token = _CALLBACK.set(_CALLBACK.get() if callback is None else callback)
    try:
        yield
    finally:
        _CALLBACK.reset(token)


def tell(stage: str, step: int = 0, total: int | None = None, /, **metrics: float) -> None:
    """Sends an event. Each metric is named after the stage, as in `head/loss`."""
    if (callback := _CALLBACK.get()) is not None:
        named = {f"{stage}/{name}": float(value) for name, value in metrics.items()}
        callback(Event(stage, step, total, named))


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


def map_tracked(
    function: Callable[[Item], Result], items: Sequence[Item], title: str
) -> Iterator[Result]:
    """`map_in_threads` with a bar."""
    return track(map_in_threads(function, items), title, len(items))


@contextmanager
def steps(title: str) -> Iterator[Report]:
    """A counter for work of unknown length. Each call of the result is one step."""
    with tqdm(desc=title, **_pace()) as bar:

        def report(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()
            tell(title, int(bar.n))

        yield report


def _watched(items: Iterable[Item], title: str, total: int | None) -> Iterator[Item]:
    tell(title, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        tell(title, done, total)


def _pace() -> dict[str, Any]:
    """A log file needs fewer updates than a screen."""
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    return {"delay": 1, "miniters": 1, "mininterval": interval}
