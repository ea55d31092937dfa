"""Keeps Orbax away from the logging and the event loop of the program that calls it."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import PurePath
from typing import TypeVar

Result = TypeVar("Result")


def run_apart(action: Callable[[], Result]) -> Result:
    """In a thread of its own, since Orbax unsets the event loop of the one that it runs in."""
    with _quiet(), ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


@contextmanager
def _quiet() -> Iterator[None]:
    # absl makes its logger on import, and it must be of absl's own class.
    import absl.logging  # noqa: F401

    def is_foreign(record: logging.LogRecord) -> bool:
        return "orbax" not in PurePath(record.pathname).parts

    # absl configures a root logger that has no handler, after which `basicConfig` does nothing.
    root, stand_in = logging.getLogger(), logging.NullHandler()
    root.addHandler(stand_in)
    logging.getLogger("absl").addFilter(is_foreign)
    try:
        yield
    finally:
        logging.getLogger("absl").removeFilter(is_foreign)
        root.removeHandler(stand_in)
