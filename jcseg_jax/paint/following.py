"""Gives each mask to its image, wherever that is now. A mask without one waits in `absent/`.

A mask that is to get another name passes through there too. So no two ever meet under one name,
and the next start completes what a kill has interrupted.
"""

import os
from contextlib import suppress

from jcseg_jax.errors import InputError, abridged
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.masks import Files, files_of
from jcseg_jax.paint.project import MASKS, Project
from jcseg_jax.paint.state import Absent, Record, State
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import move

ABSENT = "absent"


def entries_of(state: State) -> list[Absent]:
    """All records under their last names, those of the images that were present first."""
    return [Absent(name=n, record=record) for n, record in state.records.items()] + state.absent


def follow(project: Project, gallery: Gallery, state: State) -> None:
    """Commits the state, with the records of the gallery's images under their present names."""
    entries = [_with_content(gallery, entry) for entry in entries_of(state)]
    places = gallery.locate((e.name, e.record.content) for e in entries if e.record.content)
    staying, moving, absent = dict[str, Record](), dict[int, Absent](), []
    for place, entry in enumerate(entries):
        index = places.pop((entry.name, entry.record.content or ""), None)
        was_present = place < len(state.records)
        if was_present and index is not None and gallery.name(index) == entry.name:
            staying[entry.name] = entry.record
            continue
        if was_present and not (shelf := shelf_of(project, entry.record)).mask.exists():
            _move(files_of(project.root, entry.record.mask), shelf)
        if index is None:
            absent.append(entry)
        else:
            moving[index] = entry
    _bring_back(project, gallery, state.changed(records=staying, absent=absent), moving)
    asked = changed_images(project.state, gallery).values()
    if gone := [e.name for e in absent if e.record.has_labels and not (e.dismissed or e in asked)]:
        log.warning(
            f"These painted images are not there, so their labels wait for them in "
            f"{project.root / ABSENT}: {abridged(gone, 3)}."
        )
    gallery.checksums.save()


def changed_images(state: State, gallery: Gallery) -> dict[int, Absent]:
    """Those without a mask that have the name of a painted image that is gone."""
    entries = (e for e in state.absent if e.record.has_labels and not e.dismissed)
    return gallery.by_index({e.name: e for e in entries if e.name not in state.records})


def keep_mask(project: Project, gallery: Gallery, index: int, entry: Absent) -> None:
    others = [other for other in project.state.absent if other is not entry]
    _bring_back(project, gallery, project.state.changed(absent=others), {index: entry})


def dismiss(project: Project, name: str) -> None:
    absent = [e.changed(dismissed=True) if e.name == name else e for e in project.state.absent]
    project.commit(project.state.changed(absent=absent))


def shelf_of(project: Project, record: Record) -> Files:
    return Files.in_one(project.root / ABSENT, record)


def _bring_back(
    project: Project, gallery: Gallery, state: State, entries: dict[int, Absent]
) -> None:
    masks, records, absent = project.root / MASKS, dict(state.records), list(state.absent)
    taken = [record.mask for record in records.values()]
    taken += [path.relative_to(masks).as_posix() for path in masks.rglob("*.png") if entries]
    for index, entry in entries.items():
        try:
            taken.append(mask := gallery.mask_name(index, taken))
        except InputError as error:
            log.warning(str(error))
            absent.append(entry)
            continue
        facts = {"mask": mask, "content": gallery.content(index), "image": gallery.copy(index)}
        records[gallery.name(index)] = entry.record.changed(**facts)
    project.commit(state.changed(records=records, absent=absent))
    shelved = {path.stem.removesuffix(".objects") for path in (project.root / ABSENT).glob("*.png")}
    for record in records.values():
        if record.id in shelved:
            _move(shelf_of(project, record), files_of(project.root, record.mask))


def _with_content(gallery: Gallery, entry: Absent) -> Absent:
    """A record of version 1 is taken to be of the image that has its name."""
    if not entry.record.content and (index := gallery.index_of(entry.name)) is not None:
        with suppress(InputError):
            return entry.changed(record=entry.record.changed(content=gallery.content(index)))
    return entry


def _move(sources: Files, targets: Files) -> None:
    """The mask goes last, as it tells the next start whether all has moved."""
    for source, target in zip(sources[::-1], targets[::-1], strict=True):
        if source.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            move(source, target)
            with suppress(OSError):
                os.removedirs(source.parent)  # As far up as they are empty.
