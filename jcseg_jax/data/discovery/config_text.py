"""Proposed settings as a commented config."""

import re
from pathlib import PurePath
from textwrap import TextWrapper
from typing import Any

from jcseg_jax.config.data import Code, SplitSettings
from jcseg_jax.data.discovery.inventory import Proposal

_COMMENTS = {
    "format": "How the labels are stored.",
    "root": "The folder that holds the data.",
    "train": "The images to learn from, and their labels.",
    "test": "The images that the model is judged on.",
    "class_field": "The column that holds each shape's class.",
    "aoi": "The area of interest, beyond which nothing is taken for the background.",
    "label_prefix": "What a mask's name has in front of its image's.",
    "label_suffix": "What a mask's name has after its image's.",
    "classes": "The classes, in the order that predictions number them.",
    "void": "Values or colours that belong to no class.",
    "instances": "Whether the masks number their objects, which are then all one class.",
    "snap_masks": "Other values and colours become the nearest listed one.",
}
_PLAIN = re.compile(r"(?!null$)[\w.][\w./-]*(?: [\w./-]+)*")
_MAX_KEY = 1000  # YAML wants a longer key marked with `?`


def config_text(output: str, proposal: Proposal) -> str:
    lines = ["# Written by `jcseg init`. Any setting can be changed, here or with --set."]
    bullet = TextWrapper(100, "# - ", "#   ", break_long_words=False, break_on_hyphens=False)
    lines += [bullet.fill(printable(guess)) for guess in proposal.guesses]
    lines += ["", f"output: {_text(output)}  # for the model and its report"]
    lines += ["supervision: weak  # learn from tags"] * proposal.is_weak + ["data:"]
    for key, comment in _COMMENTS.items():
        if (value := proposal.data.get(key)) is None:
            continue
        lines.append(f"  # {comment}")
        if isinstance(value, dict):
            lines += [f"  {key}:", *(_class_line(name, codes) for name, codes in value.items())]
        elif key in ("train", "test") and value[1:]:
            lines += [f"  {key}:", *(f"    - {_text(part)}" for part in value)]
        else:
            lines.append(f"  {key}: {_text(value[0] if key in ('train', 'test') else value)}")
    return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """With escapes, which YAML reads too, for control characters and other invisible ones."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)


def _class_line(name: str, codes: list[Code]) -> str:
    # Three bare numbers would be read as a colour.
    values = [[code] if len(codes) == 3 and isinstance(code, int) else code for code in codes]
    key, value = _text(name), _text(values if values[1:] else values[0])
    return f"    ? {key}\n    : {value}" if len(key) > _MAX_KEY else f"    {key}: {value}"


def _text(value: Any) -> str:
    if isinstance(value, SplitSettings):
        paths = value.model_dump(exclude_none=True)
        return "{" + ", ".join(f"{key}: {_text(path)}" for key, path in paths.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, int):
        return str(value).lower()
    if isinstance(value, PurePath):
        value = value.as_posix()
    if _PLAIN.fullmatch(value):
        return value
    return '"' + printable(re.sub(r'["\\]', r"\\\g<0>", value)) + '"'
