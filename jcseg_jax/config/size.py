"""Refuses a config that its aliases blow up, without expanding them."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple

import yaml

from jcseg_jax.errors import InputError

# Room for a sweep that lists as many experiments as are allowed.
MAX_VALUES = 1_000_000
MAX_CHARACTERS = 20_000_000
MAX_DEPTH = 32


class _Size(NamedTuple):
    values: int
    characters: int
    depth: int


def check_size(config: object, origin: str) -> None:
    """`config` is a YAML node, or dicts and lists. A shared part counts once for each use."""
    known: dict[int, _Size] = {}

    def refuse(excess: str) -> InputError:
        return InputError(
            f"{origin}: is too large: with its aliases (*name) written out, it has over {excess}. "
            "Use fewer aliases, and none inside its own anchor."
        )

    def measure(part: object, level: int) -> _Size:
        if level > MAX_DEPTH:
            raise refuse(f"{MAX_DEPTH} levels")
        content = part.value if isinstance(part, yaml.Node) else part
        if isinstance(part, yaml.MappingNode):
            children: Iterable[object] = chain.from_iterable(part.value)
        elif isinstance(content, Mapping):
            children = chain.from_iterable(content.items())
        elif isinstance(content, list | tuple):
            children = content
        else:
            return _Size(1, len(content) if isinstance(content, str) else 0, 0)
        if id(part) not in known:
            sizes = [measure(child, level + 1) for child in children]
            known[id(part)] = _Size(
                1 + sum(size.values for size in sizes),
                sum(size.characters for size in sizes),
                1 + max((size.depth for size in sizes), default=0),
            )
        return known[id(part)]

    size = measure(config, 0)
    if size.values > MAX_VALUES:
        raise refuse(f"{MAX_VALUES:,} keys and values")
    if size.characters > MAX_CHARACTERS:
        raise refuse(f"{MAX_CHARACTERS:,} characters")
    if size.depth > MAX_DEPTH:
        raise refuse(f"{MAX_DEPTH} levels")
