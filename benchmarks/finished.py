"""A page's finished rows, kept in the repository so that hours of runs need not be repeated.

Delete a row's file to measure it again.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from benchmarks.machine import describe_machine
from benchmarks.runs import ROOT

# Most of a run's metrics, and no page shows them.
_UNUSED = ("per_class", "absent_classes")


@dataclass(frozen=True)
class Rows:
    page: str
    only: str = ""  # a part of the names of the rows that may be measured now
    machines: set[str] = field(default_factory=set)  # of the rows that were asked for
    missing: list[str] = field(default_factory=list)

    def get(self, name: str, measure: Callable[..., Any], *arguments: object) -> Any:
        """`measure(*arguments)`, or None if it is neither finished nor to be measured now."""
        path = ROOT / "benchmarks" / "rows" / self.page / f"{name}.json"
        if not path.exists():
            if self.only not in name:
                self.missing.append(name)
                return None
            row = {"machine": describe_machine(), "result": _compact(measure(*arguments))}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(row, separators=(",", ":")) + "\n")
        row = json.loads(path.read_text())
        self.machines.add(row["machine"])
        return row["result"]


def _compact(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _compact(own) for key, own in value.items() if key not in _UNUSED}
    if isinstance(value, list | tuple):
        return [_compact(own) for own in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value
