"""Proposed settings as a commented config."""

import json
import re
import textwrap
from pathlib import PurePath
from typing import Any

from jcseg_jax.config.data import SplitSettings

_COMMENTS = {
    "format": "How the labels are stored.",
    "root": "The folder that holds the data.",
    "train": "The images to learn from, and their labels.",
    "test": "The images that the model is judged on.",
    "label_prefix": "What a mask's name has in front of its image's.",
    "label_suffix": "What a mask's name has after its image's.",
    "classes": "The classes, in the order that predictions number them.",
    "void": "Values or colours that belong to no class.",
    "snap_masks": "Other values and colours become the nearest listed one.",
}
_PLAIN = re.compile(r"(?!null$)[\w.][\w./-]*(?: [\w./-]+)*")


def config_text(output: str, weak: bool, data: dict[str, Any], remarks: list[str]) -> str:
    lines = ["# Written by `jcseg init`. Any setting can be changed, here or with --set."]
    for remark in remarks:
        lines += textwrap.wrap(remark, 100, initial_indent="# - ", subsequent_indent="#   ")
    lines += ["", f"output: {output}  # for the model and its report"]
    lines += ["supervision: weak  # learn from tags"] * weak + ["data:"]
    for key, comment in _COMMENTS.items():
        if isinstance(value := data.get(key), dict):
            lines += [f"  # {comment}", f"  {key}:"]
            lines += [
                f"    {_text(name)}: {_text(own if own[1:] else own[0])}"
                for name, own in value.items()
            ]
        elif value is not None:
            lines += [f"  # {comment}", f"  {key}: {_text(value)}"]
    return "\n".join(lines) + "\n"


def _text(value: Any) -> str:
    if isinstance(value, SplitSettings):
        paths = value.model_dump(exclude_none=True)
        return "{" + ", ".join(f"{key}: {_text(path)}" for key, path in paths.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    value = value.as_posix() if isinstance(value, PurePath) else value
    plain = isinstance(value, str) and _PLAIN.fullmatch(value)
    return value if plain else json.dumps(value, ensure_ascii=False)
