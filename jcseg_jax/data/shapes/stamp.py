"""Tells a predicted LabelMe file that nobody has saved since from one that a person has."""

import hashlib
import json
from typing import Any

# LabelMe keeps a key that it does not know, and writes its own version and fields of shapes.
STAMP = "jcseg_prediction"
VERSION = "5.0.1"


def checksum(content: dict[str, Any]) -> str:
    text = json.dumps([content.get("version"), content["shapes"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_uncorrected(content: dict[str, Any]) -> bool:
    return STAMP in content and content[STAMP] == checksum(content)


def may_be_uncorrected(content: dict[str, Any]) -> bool:
    """Also true of predictions from the releases that wrote no stamp."""
    if STAMP in content:
        return is_uncorrected(content)
    return content.get("version") == VERSION and bool(content.get("imageData"))
