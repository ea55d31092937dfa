"""Notes that arise file by file, gathered so that each kind is told once."""

import threading
from collections import defaultdict
from collections.abc import Callable

from jcseg_jax.errors import abridged

# Takes what was found, as a clause that many files can share, and where.
Remark = Callable[[str, object], None]


class Findings:
    def __init__(self) -> None:
        self._places: dict[str, set[str]] = defaultdict(set)
        self._lock = threading.Lock()

    def add(self, finding: str, place: object) -> None:
        with self._lock:
            self._places[finding].add(str(place))

    def notes(self) -> list[str]:
        """In an order that does not depend on which thread came first."""
        with self._lock:
            found = sorted(self._places.items())
            return [f"{finding}: {abridged(sorted(places))}." for finding, places in found]
