"""What the page is told of errors and warnings."""

import logging
from collections import deque
from contextlib import suppress
from typing import Literal, NamedTuple

from pydantic import ValidationError

from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import log


class Fault(NamedTuple):
    kind: Literal["refused", "disk", "internal"]  # The page tries again unless it was refused.
    message: str


def explained(error: BaseException) -> Fault:
    if isinstance(error, InputError):
        return Fault("refused", str(error))
    if isinstance(error, ValidationError):
        faults = (f"{'.'.join(map(str, e['loc']))[:80]}: {e['msg']}" for e in error.errors())
        return Fault("refused", f"The request is malformed. {abridged(faults, 3)[:600]}.")
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        fix = "Check the free space and the folder's permissions."
        return Fault("disk", f"{place}{error.strerror or error}. {fix}")
    log.error("The painter met an error.", exc_info=error)
    return Fault("internal", f"The painter met an error: {error!r:.300}.")


class Notes(logging.Filter):
    """Keeps the latest warnings. They still reach the terminal."""

    def __init__(self) -> None:
        super().__init__()
        self.texts: deque[str] = deque(maxlen=20)
        self._by_cause: dict[object, str] = {}
        log.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if is_new := record.getMessage() not in self.texts:
            self.texts.append(record.getMessage())
        return is_new or bool(record.exc_info)

    def warn(self, cause: object, text: str) -> None:
        """Of something that may be mended while the painter runs."""
        self._by_cause[cause] = text
        log.warning(text)

    def withdraw(self, cause: object) -> None:
        with suppress(KeyError, ValueError):
            self.texts.remove(self._by_cause.pop(cause))

    def close(self) -> None:
        log.removeFilter(self)
