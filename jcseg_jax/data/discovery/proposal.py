"""The settings that are proposed for a folder, and their text as a commented config."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from textwrap import TextWrapper
from typing import Any

from jcseg_jax.config.data import Code, DataSettings, SplitSettings
from jcseg_jax.errors import abridged

# The parts of each split, by what the files' names call it: train, val, test, or None.
Splits = dict[str | None, list[SplitSettings]]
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
    "background": "The class that has no objects.",
    "void": "Values or colours that belong to no class.",
    "instances": "Whether the masks number their objects, which are then all one class.",
    "snap_masks": "Other values and colours become the nearest listed one.",
}
_PLAIN = re.compile(r"(?!null$)[\w.][\w./-]*(?: [\w./-]+)*")
_MAX_KEY = 1000  # YAML wants a longer key marked with `?`


@dataclass
class Proposal:
    data: dict[str, Any] = field(default_factory=dict)  # as checked `DataSettings` hold them
    guesses: list[str] = field(default_factory=list)
    seen: list[str] = field(default_factory=list)  # classes that only the masks' pixels vouch for

    def __or__(self, more: "Proposal") -> "Proposal":
        return Proposal(self.data | more.data, self.guesses + more.guesses, self.seen + more.seen)

    @property
    def is_weak(self) -> bool:
        return any(part.tags for part in self.data.get("train", ()))

    def settings(self, folder: Path) -> DataSettings:
        root = folder / self.data.get("root", "")
        return DataSettings().changed(**self.data).changed(root=root)


def labels_of(parts: list[SplitSettings]) -> str:
    return abridged(part.list or part.labels or part.tags or part.images for part in parts)


def propose_splits(splits: Splits, guesses: Sequence[str] = ()) -> Iterator[Proposal]:
    """A training split and perhaps a test split, if any was found."""
    if order := [name for name in ("train", None, "test", "val") if name in splits]:
        used = dict(zip(("train", "test"), [order[0], *filter(None, order[1:])], strict=False))
        unused = [labels_of(splits[name]) for name in order if name not in used.values()]
        yield Proposal(
            {split: splits[name] for split, name in used.items()},
            [*guesses, *(f"Only two splits are used, so {labels} is not." for labels in unused)],
        )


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
            lines.append(f"  {key}: {_text(value)}")
    return "\n".join(lines) + "\n"


def changes_text(old: Proposal, new: Proposal) -> str:
    """The lines of the config's `data` that make the one into the other."""
    changed = {
        key: new.data.get(key) for key in _COMMENTS if new.data.get(key) != old.data.get(key)
    }
    return " and ".join(f"`{key}: {_text(value)}`" for key, value in changed.items())


def printable(text: str) -> str:
    """With escapes, which YAML reads too, for control characters and other invisible ones."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)


def _codes_text(codes: list[Code]) -> str:
    # Three bare numbers would be read as a colour.
    values = [[code] if len(codes) == 3 and isinstance(code, int) else code for code in codes]
    return _text(values if values[1:] else values[0])


def _class_line(name: str, codes: list[Code]) -> str:
    key, value = _text(name), _codes_text(codes)
    return f"    ? {key}\n    : {value}" if len(key) > _MAX_KEY else f"    {key}: {value}"


def _text(value: Any) -> str:
    if isinstance(value, SplitSettings):
        paths = value.model_dump(exclude_none=True)
        return "{" + ", ".join(f"{key}: {_text(path)}" for key, path in paths.items()) + "}"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(key)}: {_codes_text(value[key])}" for key in value) + "}"
    if isinstance(value, list | tuple):
        if len(value) == 1 and isinstance(value[0], SplitSettings):
            return _text(value[0])
        return f"[{', '.join(map(_text, value))}]"
    if value is None or isinstance(value, int):
        return json.dumps(value)
    text = value.as_posix() if isinstance(value, Path) else value
    return text if _PLAIN.fullmatch(text) else printable(json.dumps(text, ensure_ascii=False))
