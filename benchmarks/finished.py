"""A page's finished rows, kept in the repository so that hours of runs need not be repeated.

Delete a row's file to measure it again.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks.runs import ROOT


@dataclass(frozen=True)
class Rows:
    page: str
    only: str = ""  # how the names start of the rows that may be measured now

    def get(self, name: str, measure: Callable[[], Any]) -> Any:
        """None for a row that is neither finished nor to be measured now."""
        path = ROOT / "benchmarks" / "rows" / self.page / f"{name}.json"
        if not path.exists() and name.startswith(self.only):
            text = json.dumps(measure(), separators=(",", ":"))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text + "\n")
        return json.loads(path.read_text()) if path.exists() else None
