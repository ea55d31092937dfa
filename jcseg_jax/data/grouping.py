"""Groups and samples of many files."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Key = TypeVar("Key")


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> defaultdict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def spaced(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many of the items, from all over."""
    count = min(len(items), most)
    return [items[index * len(items) // count] for index in range(count)]
