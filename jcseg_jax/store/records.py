"""Results as rows that a data frame takes."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any


def csv_of(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """A key that a row lacks is an empty cell. No key or cell may start with a user's text."""
    header = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(text := io.StringIO(), header, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {k: json.dumps(v) if isinstance(v, list | dict) else v for k, v in row.items()}
        )
    return text.getvalue().encode("utf-8", "backslashreplace")
