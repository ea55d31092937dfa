"""Sorts a split's images, or its masks, into kinds: masks/ and masks_color/ are two."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.data.discovery.inventory import common_folder
from jcseg_jax.data.pairing import words

IsNamed = Callable[[str], bool]


class Kind(NamedTuple):
    name: tuple[str, ...]  # the same in every split
    folders: list[Path]  # as north/masks and south/masks
    files: list[Path]


def kinds_of(files: list[Path], is_named: IsNamed) -> list[Kind]:
    """The likeliest first. By-products count only if there is nothing else."""
    groups: dict[tuple[str, ...], dict[Path, list[Path]]] = defaultdict(dict)
    for folder, own in _grouped(files, lambda path: path.parent).items():
        top = next((up for up in (folder, *folder.parents) if _ends_sorting(up, is_named)), Path())
        name = tuple(words.without_split(part) for part in top.parts if is_named(part))
        groups[name].setdefault(top, []).extend(own)
    kinds = []
    for name, tops in groups.items():
        own = [path for paths in tops.values() for path in paths]
        kinds.append(Kind(name, [*tops] if name else [common_folder(p.parent for p in own)], own))
    return [own for kind in _ranked(kinds, is_named) for own in _with_narrower(kind, is_named)]


def _ends_sorting(folder: Path, is_named: IsNamed) -> bool:
    """Below the last telling name, folders mostly just sort the files."""
    return is_named(folder.name) or bool(words.split_named(Path(folder.name)))


def _with_narrower(kind: Kind, is_named: IsNamed) -> Iterator[Kind]:
    yield kind
    if len(kind.folders) > 1:
        return
    (top,) = kind.folders
    below = _grouped(
        kind.files, lambda path: top.joinpath(*path.parent.parts[len(top.parts) :][:1])
    )
    if len(below) < 2:
        return
    if 2 * len({path.stem for path in kind.files}) <= len(kind.files) + len(below):
        # They repeat each other's names, as masks/semantic and masks/instance do.
        children = [Kind((*kind.name, sub.name), [sub], own) for sub, own in below.items()]
        yield from _ranked(children, is_named)
    if 0 < 4 * len(below.pop(top, [])) < len(kind.files):
        # A few files lie loose, beside the folders that hold the data.
        yield Kind((*kind.name, "*"), [*below], [path for own in below.values() for path in own])


def _ranked(kinds: list[Kind], is_named: IsNamed) -> list[Kind]:
    def rank(kind: Kind) -> tuple[bool, bool, bool, int, bool]:
        name = "/".join(kind.name)
        return (
            not any(map(is_named, kind.name[-1:])),
            words.names_by_product(name),
            words.names_by_product(str(kind.folders[0])),
            -len(kind.files),
            words.names_strokes(name),
        )

    ranked = sorted(kinds, key=rank)
    return [kind for kind in ranked if rank(kind)[2] <= rank(ranked[0])[2]]


def _grouped(files: Iterable[Path], key: Callable[[Path], Path]) -> dict[Path, list[Path]]:
    groups = defaultdict(list)
    for path in files:
        groups[key(path)].append(path)
    return groups
