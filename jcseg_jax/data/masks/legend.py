"""What each value or colour in a data set's masks stands for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings, SplitSettings
from jcseg_jax.data.class_files import ClassEntry, find_class_file, read_class_file
from jcseg_jax.data.classes import (
    class_key,
    find_class,
    match_names,
    means_blank,
    merge_spellings,
    note_instances,
    refuse_too_many,
    without_number,
)
from jcseg_jax.data.dataset import VOID
from jcseg_jax.errors import InputError, suggestion

VOID_NAMES = ("ignore", "ignored", "__ignore__", "void")
Holds = Callable[[int], bool]  # whether any mask has the value


@dataclass(frozen=True)
class Legend:
    classes: list[str]
    meanings: dict[Code, int]  # a class index, or VOID
    channels: list[int]  # the meaning of each channel of a one-hot array
    # Only 0 and 1 are named, so a mask of 0 and 255 can stand for them.
    may_be_binary: bool = False
    others: int | None = None  # the meaning of all unlisted codes, in masks that number objects

    @cached_property
    def by_colour(self) -> bool:
        return any(isinstance(code, tuple) for code in self.meanings if self.meanings[code] != VOID)

    def lookup(self, codes: Sequence[Code]) -> list[int | None]:
        """The meanings of all the codes of one mask; None for those that have none."""
        # Beside a 1, a 255 is more likely void that was not declared.
        binary = self.may_be_binary and not {1, (1, 1, 1)} & set(codes)
        return [self._meaning(code, binary) for code in codes]

    def _meaning(self, code: Code, binary: bool) -> int | None:
        if code in self.meanings:
            return self.meanings[code]
        if isinstance(code, tuple):
            return self._meaning(code[0], binary) if len(set(code)) == 1 else self.others
        if code < 0:
            return VOID
        unlisted = self.meanings[1] if binary and code == 255 else self.others
        return self.meanings.get((code, code, code), unlisted)


def class_file_of(settings: DataSettings, splits: Iterable[SplitSettings]) -> list[Path]:
    """The file that the config names, or those of a usual name in the root or beside masks."""
    if isinstance(settings.classes, str):
        return [settings.folder / settings.classes]
    if in_root := find_class_file([settings.folder]):
        return [in_root]
    folders = [settings.folder / split.labels for split in splits if split.labels]
    files = [
        find_class_file([folder, *(up for up in folder.parents if settings.folder in up.parents)])
        for folder in folders
    ]
    return list(dict.fromkeys(filter(None, files)))


def find_legend(
    settings: DataSettings,
    splits: Iterable[SplitSettings],
    notes: list[str],
    usual_classes: Sequence[str] = (),
    usual_void: Sequence[Code] = (),
    holds: Holds | None = None,
) -> Legend:
    """From the config's values, or else a class file, or else the order of the names.

    Without `holds`, the masks are not known yet.
    """
    files = [] if isinstance(settings.classes, dict) else class_file_of(settings, splits)
    if files and (entries := _entries_in(files, settings, notes)):
        legend = _from_entries(files[0], entries, settings, notes, holds)
    else:
        legend = listed_legend(settings.classes or usual_classes, settings.void, holds, notes)
    usual = {code: VOID for code in usual_void if (code,) * 3 not in legend.meanings}
    return replace(legend, meanings=usual | legend.meanings | dict.fromkeys(settings.void, VOID))


def listed_legend(
    classes: Sequence[str] | dict[str, list[Code]],
    void: Sequence[Code],
    holds: Holds | None,
    notes: list[str],
) -> Legend:
    """For names with their values, or a plain list of names."""
    refuse_too_many(classes, "data.classes")
    names, order = list(classes), list(range(len(classes)))
    meanings: dict[Code, int]
    if isinstance(classes, dict):
        meanings = {code: index for index, codes in enumerate(classes.values()) for code in codes}
    else:
        meanings = dict(zip(_values_of(names, void, holds, notes), order, strict=True))
    binary = not isinstance(classes, dict) and set(meanings) == {0, 1}
    return Legend(names, meanings | dict.fromkeys(void, VOID), order, binary)


def _values_of(
    names: Sequence[str], void: Sequence[Code], holds: Holds | None, notes: list[str]
) -> list[int]:
    """From 0, or with 0 void from 1, as napari and Labkit number their labels.

    The names decide, since a class that nobody has painted yet must not move the others. The
    masks are asked only whether counting from 0 is impossible.
    """
    count = len(names)
    values = unvoided(count, void)
    if list(names) == list(map(str, values)):  # A model without names calls its classes so.
        if 0 in void:
            notes.append("0 is void, and each class is named by its mask value.")
        return values
    if 0 not in void or count < 2:
        return list(range(count))
    first, second = names[:2]
    explicit = f"give the values, as in classes: {{{first}: 1, {second}: 2}}"
    from_1 = f"so the classes count from 1: mask value 1 is '{first}', and so on."
    if not means_blank(first):
        notes.append(f"0 is void, {from_1}")
    elif count not in void and holds and holds(count):
        steady = "So that this does not depend on what is painted"
        notes.append(f"The masks hold {count}, {from_1} {steady}, {explicit}.")
    else:
        notes.append(
            f"The classes count from 0: '{first}' is the void value 0, and mask value 1 is "
            f"'{second}'. If 1 is '{first}', {explicit}."
        )
        return list(range(count))
    return list(range(1, count + 1))


def unvoided(count: int, void: Sequence[Code]) -> list[int]:
    """The first `count` values that are not void."""
    return sorted(set(range(count + len(void))).difference(void))[:count]


def _entries_in(files: list[Path], settings: DataSettings, notes: list[str]) -> list[ClassEntry]:
    """Empty where `data.classes` lists other classes, and takes the files' place."""
    path, listed = files[0], settings.classes if isinstance(settings.classes, list) else []
    try:
        entries = read_class_file(path, settings.encoding)
        names = [entry.name for entry in entries]
        known = set(map(class_key, [*names, *map(without_number, names)]))
        if absent := next((name for name in listed if class_key(name) not in known), None):
            raise InputError(
                f"{path}: has no class '{absent}', which data.classes lists. "
                f"{suggestion(absent, names)}"
            )
    except InputError as error:
        # Listed classes need no file, but a label map with colours is never overruled.
        if not listed or (path.name == "labelmap.txt" and b":" in path.read_bytes()):
            raise
        notes.append(f"Mask values follow the order of data.classes, and not {error}")
        return []
    for other in files[1:]:
        if read_class_file(other, settings.encoding) != entries:
            raise InputError(f"{other}: differs from {path}. Export all splits together.")
    return entries


def _from_entries(
    path: Path,
    entries: list[ClassEntry],
    settings: DataSettings,
    notes: list[str],
    holds: Holds | None,
) -> Legend:
    listed = settings.classes if isinstance(settings.classes, list) else []
    names = [entry.name for entry in entries]
    stated = [code for entry in entries for code in entry.codes]
    counted = [entry.name for entry in entries if entry.position >= 0]
    # Without stated values, masks of indices follow the order of the entries.
    values = range(len(counted)) if stated else _values_of(counted, settings.void, holds, notes)
    is_doubtful = entries[0].may_be_title and entries[2:] and find_class(names[0], listed) is None
    if is_doubtful and holds and not holds(values[-1]):
        raise InputError(
            f"{path}: is '{names[0]}' a class or the column's title? As a class it would make "
            f"'{names[-1]}' {values[-1]}, which no mask holds. Start the file with the title "
            "'name', above the first class."
        )
    void_names = [name for name in names if class_key(name) in VOID_NAMES]
    if ignored := [name for name in void_names if find_class(name, listed) is None]:
        notes.append(f"Read as void, unless data.classes lists it: {', '.join(ignored)} in {path}.")
    kept = [name for name in names if name not in ignored]
    classes = listed or merge_spellings(kept, notes)
    refuse_too_many(classes, path)
    if not listed:
        note_instances(classes, notes)
    indices = match_names(kept, classes, notes) | dict.fromkeys(ignored, VOID)
    has_values, owners = any(isinstance(code, int) for code in stated), dict[Code, str]()
    for name, codes, position, _ in entries:
        # A table's colours keep the order of data.classes for masks of indices.
        if not (has_values or (codes and listed and path.suffix == ".csv")):
            codes = [*codes, values[position] if position >= 0 else position]
        for code in codes:
            if class_key(owners.setdefault(code, name)) != class_key(name):
                raise InputError(f"{path}: {owners[code]} and {name} both have {code}. Change one.")
    meanings = {code: indices[name] for code, name in owners.items()}
    if not any(isinstance(code, int) for code in meanings):
        meanings |= {index: index for index in range(len(classes))}
    channels = [indices[name] for name in counted]
    if listed and channels[: len(listed)] != list(range(len(listed))):
        notes.append(f"What each mask value means is taken from {path}.")
    return Legend(classes, meanings, channels, set(meanings) - {-1} == {0, 1})
