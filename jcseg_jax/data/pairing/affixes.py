"""Finds the prefixes and suffixes in which images' and labels' names differ."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jcseg_jax.data.pairing.words import names_by_product, stem_key

_MAX_AFFIX_TOKENS = 8
_MAX_KINDS = 64  # of label files for one image


class Affixes(NamedTuple):
    prefix: str = ""
    suffix: str = ""

    def __str__(self) -> str:
        return f"{self.prefix}*{self.suffix}"

    def strip(self, name: str) -> str | None:
        """`a/mask_1` -> `a/1`, or None if the stem lacks one of them."""
        pattern = f"(.*/)?{re.escape(self.prefix)}([^/]+){re.escape(self.suffix)}"
        match = re.fullmatch(pattern, name, re.IGNORECASE)
        return "".join(match.groups("")) if match else None


def infer_affixes(images: Iterable[str], labels: Iterable[str]) -> tuple[Affixes, list[Affixes]]:
    """The images' affixes, and each kind of label that then pairs with most images.

    The names have no type. There is no kind if any of them pair as they are.
    """
    stems = {name.rpartition("/")[2] for name in images}
    label_stems = [name.rpartition("/")[2] for name in labels]
    if not label_stems or set(map(str.casefold, stems)) & set(map(str.casefold, label_stems)):
        return Affixes(), []
    by_core: dict[str, list[Affixes]] = defaultdict(list)
    for stem in set(label_stems):
        for core, affixes in cuts(stem):
            by_core[core].append(affixes)
    ours, kinds = _vote(stems, by_core)
    if kinds:
        return ours, kinds
    # Few images may be labelled. Those that share a part of their name with a label must explain
    # most labels, and those whose whole name is in one need not.
    named = {stem for stem in stems if cores_of(stem) & by_core.keys()}
    ours, kinds = _vote(named, by_core)
    cores = {core.casefold() for core in map(ours.strip, named) if core}
    paired = sum(any(k.strip(stem.casefold()) in cores for k in kinds) for stem in label_stems)
    if 2 * paired > len(label_stems):
        return ours, kinds
    return _vote({stem for stem in stems if stem.casefold() in by_core}, by_core)


def _vote(stems: set[str], by_core: dict[str, list[Affixes]]) -> tuple[Affixes, list[Affixes]]:
    sample = sorted(stems)[:: max(1, len(stems) // 50)]
    votes = Counter(
        (ours, theirs)
        for stem in sample
        for core, ours in cuts(stem)
        if len(by_core.get(core, ())) <= _MAX_KINDS
        for theirs in by_core.get(core, ())
        if all(map(_tell_roles, ours, theirs))
    )
    most = max(votes.values(), default=0)
    if 2 * most < len(sample) or most < min(2, len(sample)) or not most:
        return Affixes(), []
    best = sorted(rule for rule, count in votes.items() if count == most)
    shortest = min((ours for ours, _ in best), key=lambda ours: len(str(ours)))
    kinds = [theirs for ours, theirs in best if ours == shortest]
    return shortest, [kind for kind in kinds if not names_by_product(str(kind))] or kinds


def cuts(stem: str) -> Iterator[tuple[str, Affixes]]:
    """Each way to cut a stem between words, numbers and signs, into a core and its affixes."""
    tokens = list(re.finditer(r"\d+|[^\W\d_]+|.", stem, re.DOTALL))
    for first in tokens[: _MAX_AFFIX_TOKENS + 1]:
        for last in tokens[-_MAX_AFFIX_TOKENS - 1 :]:
            start, end = first.start(), last.end()
            if start < end and first[0].isalnum() and last[0].isalnum():
                yield stem[start:end].casefold(), Affixes(stem[:start], stem[end:])


def cores_of(name: str) -> set[str]:
    """What the image of a label file of this name may be called."""
    return {stem_key(name), *(core for core, _ in cuts(stem_key(name)))}


def _tell_roles(ours: str, theirs: str) -> bool:
    """`a_1` and `a_2`, or `day_a` and `day_b`, are two pictures and not a pair."""
    words = [re.findall(r"[^\W\d_]{2,}", affix.casefold()) for affix in (ours, theirs)]
    return not (ours and theirs and words[0] == words[1])
