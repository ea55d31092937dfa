"""The result of timing a stage beside its peer."""

from typing import Any, NamedTuple


class Race(NamedTuple):
    ours: float  # seconds
    peer: float
    compilation: float
    check: str  # the evidence that both did the same work
    operations: float = 0  # of ours, where they bound the time
    traffic: float = 0  # the bytes that ours must move, where they bound the time

    def as_row(self, rate: float, bandwidth: float) -> dict[str, Any]:
        """With our share of the machine's limit, which is in operations or bytes a second."""
        least = max(self.operations / rate, self.traffic / bandwidth)
        return self._asdict() | {"of_limit": least / self.ours}


def require(condition: bool, evidence: str) -> str:
    if not condition:
        raise SystemExit(f"The two sides did not do the same work: {evidence}")
    return evidence
