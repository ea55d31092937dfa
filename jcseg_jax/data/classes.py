"""Class names, and when two spellings mean the same class."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence, Sized
from functools import lru_cache

import numpy as np

from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.files import tidy
from jcseg_jax.errors import InputError, abridged, suggestion

BACKGROUND = "background"
_NUMBERED = re.compile(r"(.*[^\W\d_])[-_ #.]*\(?\d+\)?")
_NUMBERED_KINDS = ("class", "label", "category", "type", "grade", "level", "stage", "zone")
_BLANK = re.compile(
    r"0|bg|bkg|bgd|back(?:ground)?s?|void|ignored?|none|nothing|null|nil|na|empty|blank|dontcare"
    r"|unknown|no(?:data|label|class)"
    r"|(?:un|not|non)(?:label(?:l?ed)?|classified|defined|annotated|assigned|painted|marked)"
)
_MAX_SUGGESTIONS = 20  # Each one compares a name with every class.


def class_key(name: str) -> str:
    key = tidy(name).casefold()
    return BACKGROUND if key.strip("_") == BACKGROUND else key


def means_blank(name: str) -> bool:
    """Whether a class's name means the background, or no label."""
    parts = [name, *re.split(r"[/(,]", name)]
    return any(_BLANK.fullmatch(re.sub(r"[\W_]", "", part.casefold())) for part in parts)


def refuse_too_many(classes: Sized, source: object) -> None:
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{source}: there are {len(classes)} classes, and there must be from 2 to "
            f"{MAX_CLASSES}. Join some, or list only those that you need."
        )


class ClassIndex:
    """Finds classes by typed names. Case matters only where it tells two classes apart."""

    def __init__(self, classes: Sequence[str]) -> None:
        self._classes, self._tables = classes, _tables(tuple(classes))
        self._advice: dict[str, str] = {}

    def find(self, name: str) -> int | None:
        exact, folded = self._tables
        index = exact.get(tidy(name))
        return folded.get(class_key(name)) if index is None else index

    def require(self, name: str) -> int:
        index = self.find(name)
        if index is not None:
            return index
        if name not in self._advice and len(self._advice) < _MAX_SUGGESTIONS:
            self._advice[name] = suggestion(name, self._classes)
        advice = self._advice.get(name, "Correct it, or add it there.")
        raise InputError(f"'{name}' is not in data.classes. {advice}")


@lru_cache(maxsize=4)
def _tables(classes: tuple[str, ...]) -> list[dict[str, int]]:
    """For tidy names and for keys: the classes that share theirs with no other."""
    tables = []
    for spell in (tidy, class_key):
        keys = [spell(name) for name in classes]
        counts = Counter(keys)
        tables.append({key: index for index, key in enumerate(keys) if counts[key] == 1})
    return tables


def find_class(name: str, classes: Sequence[str]) -> int | None:
    """For one name. Many are found faster through one `ClassIndex`."""
    return ClassIndex(classes).find(name)


def background_of(classes: Sequence[str]) -> int:
    """What belongs to no other class is the background class, or void if there is none."""
    keys = list(map(class_key, classes))
    return keys.index(BACKGROUND) if BACKGROUND in keys else VOID


def count_classes(labels: np.ndarray, classes: int) -> np.ndarray:
    """The pixels of each. Void ones count for none."""
    return np.bincount(labels.ravel() + 1, minlength=classes + 1)[1:]


def merge_spellings(names: Iterable[str], notes: list[str]) -> list[str]:
    """Each class once, in order of appearance and in its commonest spelling."""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for name, count in Counter(names).items():
        spellings[class_key(name)][name] = count
    if merged := [" = ".join(variants) for variants in spellings.values() if len(variants) > 1]:
        notes.append(f"Names that differ only in case are one class: {abridged(merged)}.")
    return [variants.most_common(1)[0][0] for variants in spellings.values()]


def without_number(name: str) -> str:
    """`leaf-2` -> `leaf`."""
    match = _NUMBERED.fullmatch(name)
    return match[1] if match else name


def note_instances(classes: Sequence[str], notes: list[str]) -> None:
    stems = Counter(class_key(without_number(name)) for name in classes)
    numbered = [name for name in classes if without_number(name) != name]
    shared = [name for name in numbered if stems[class_key(without_number(name))] > 1]
    if suspects := shared or [name for name in numbered if re.search(r"[-_ ]0*1$", name)]:
        notes.append(
            f"These look like numbered instances, but each is its own class: {abridged(suspects)}. "
            f"To join them, list '{without_number(suspects[0])}' in data.classes."
        )


def join_instances(classes: Sequence[str]) -> list[str] | None:
    """The classes without the numbers that seem to count objects; None if no number does."""
    bare = {name: without_number(name) for name in classes}
    stems = Counter(map(class_key, bare.values()))
    counted = {stem for stem, count in stems.items() if count > 1 and stem not in _NUMBERED_KINDS}
    names = (bare[name] if class_key(bare[name]) in counted else name for name in classes)
    return merge_spellings(names, []) if counted else None


def match_names(names: Iterable[str], classes: Sequence[str], notes: list[str]) -> dict[str, int]:
    """The class of each name in the data, with notes on those that `classes` does not list."""
    blank, indices, joined, others = background_of(classes), {}, [], []
    known = ClassIndex(classes)
    for name in dict.fromkeys(names):
        index = known.find(name)
        if index is None:
            index = known.find(without_number(name))
            if index is not None:
                joined.append(name)
            elif class_key(name) != BACKGROUND:
                others.append(name)
        indices[name] = blank if index is None else index
    if joined:
        notes.append(f"Read as the class without the number: {abridged(joined)}.")
    if others:
        fate = "void" if blank == VOID else f"'{classes[blank]}'"
        notes.append(f"Not in data.classes, so read as {fate}: {abridged(others, 20)}.")
    return indices
