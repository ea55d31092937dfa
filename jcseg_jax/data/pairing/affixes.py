"""Finds the prefixes and suffixes in which images' and labels' names differ."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jcseg_jax.data.pairing.words import names_by_product

_TOKEN = re.compile(r"\d+|[^\W\d_]+|.", re.DOTALL)
_MAX_AFFIX_TOKENS = 8
_MAX_KINDS = 64  # of label files for one image
_SAMPLED_IMAGES = 50


class Affixes(NamedTuple):
    prefix: str = ""
    suffix: str = ""

    def __str__(self) -> str:
        return f"{self.prefix}*{self.suffix}"

    def strip(self, stem: str) -> str | None:
        """What lies between them, or None if the stem lacks one."""
        pattern = f"{re.escape(self.prefix)}(.+){re.escape(self.suffix)}"
        match = re.fullmatch(pattern, stem, re.IGNORECASE)
        return match[1] if match else None


def infer_affixes(
    images: Collection[str], labels: Collection[str]
) -> tuple[Affixes, list[Affixes]]:
    """From stems: the images' affixes, and each kind of label that then pairs with most images."""
    by_core: dict[str, list[Affixes]] = defaultdict(list)
    for stem in set(labels):
        for core, affixes in cuts(stem):
            by_core[core].append(affixes)
    ours, kinds = _vote(set(images), by_core)
    if kinds:
        return ours, kinds
    # Few images may be labelled. Then the rule must find an image for most of the labels.
    named = {stem for stem in images if any(core in by_core for core, _ in cuts(stem))}
    ours, kinds = _vote(named, by_core)
    cores = {core.casefold() for core in map(ours.strip, named) if core}
    paired = sum(
        any((kind.strip(stem) or "").casefold() in cores for kind in kinds) for stem in labels
    )
    return (ours, kinds) if 2 * paired > len(labels) else (Affixes(), [])


def _vote(images: set[str], by_core: dict[str, list[Affixes]]) -> tuple[Affixes, list[Affixes]]:
    sample = sorted(images)[:: max(1, len(images) // _SAMPLED_IMAGES)]
    votes = Counter(
        (ours, theirs)
        for stem in sample
        for core, ours in cuts(stem)
        if len(by_core.get(core, ())) <= _MAX_KINDS
        for theirs in by_core.get(core, ())
        if _tell_roles(ours, theirs)
    )
    most = max(votes.values(), default=0)
    if 2 * most < len(sample) or most < min(2, len(sample)) or not most:
        return Affixes(), []
    best = sorted(rule for rule, count in votes.items() if count == most)
    ours = min((rule[0] for rule in best), key=lambda affixes: len(str(affixes)))
    kinds = [theirs for own, theirs in best if own == ours]
    return ours, [kind for kind in kinds if not names_by_product(str(kind))] or kinds


def cuts(stem: str) -> Iterator[tuple[str, Affixes]]:
    """Each way to cut a stem between words, numbers and signs."""
    tokens = list(_TOKEN.finditer(stem))
    for first in tokens[: _MAX_AFFIX_TOKENS + 1]:
        for last in tokens[-_MAX_AFFIX_TOKENS - 1 :]:
            start, end = first.start(), last.end()
            if start < end and first[0].isalnum() and last[0].isalnum():
                yield stem[start:end].casefold(), Affixes(stem[:start], stem[end:])


def _tell_roles(ours: Affixes, theirs: Affixes) -> bool:
    """`a_1` and `a_2`, or `day_a` and `day_b`, are two pictures and not a pair."""
    for one, other in zip(ours, theirs, strict=True):
        words = [re.findall(r"[^\W\d_]{2,}", affix.casefold()) for affix in (one, other)]
        if one and other and words[0] == words[1]:
            return False
    return True
