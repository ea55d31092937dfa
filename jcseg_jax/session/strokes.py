"""A session's classes, and its images' strokes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.in_memory import meanings_of, truth_of
from jcseg_jax.data.masks.legend import Legend, listed_legend, unvoided
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.stored import StoredMask
from jcseg_jax.errors import InputError
from jcseg_jax.features.tiles import Shape


class Painting(NamedTuple):
    """All that a session learns from. A change gives a new one."""

    legend: Legend
    strokes: dict[int, Runs]  # class indices, for the images that have any


def strokes_of(
    values: Any, shape: Shape, legend: Legend, name: str, missing: Runs | None
) -> Runs | None:
    """None where nothing is painted. Strokes where the image is `missing` do not count."""
    void = [code for code, meaning in legend.meanings.items() if meaning == VOID]
    mask = truth_of(values, shape, name, void)
    if mask is None:
        return None
    if not isinstance(mask, StoredMask):
        raise InputError(f"{name}: expected strokes of shape {shape}. Only fit learns tags.")
    strokes = Runs.of(mask.paint(meanings_of(mask, legend, name))).without(missing)
    return strokes if strokes.classes else None


def legend_for(settings: DataSettings) -> Legend:
    if settings.classes is None:
        raise InputError("classes: expected a list of names, which may be empty, or {name: value}.")
    legend = listed_legend(settings.classes, settings.void, lambda _: False, [])
    return Legend(legend.classes, legend.meanings, legend.channels)


def with_class(legend: Legend, name: Any) -> tuple[Legend, int]:
    """And the new class's value, which is the first free one after the others'."""
    if not isinstance(name, str) or not (name := name.strip()):
        raise InputError(f"name: expected a class's name; got {name!r}.")
    if name in legend.classes:
        raise InputError(f"There is a class '{name}' already.")
    if (count := len(legend.classes)) == MAX_CLASSES:
        raise InputError(f"There may be {MAX_CLASSES} classes at most.")
    longer = relisted(legend, [*legend.classes, name], [*range(count), None])
    return longer, _next_value(legend.meanings)


def relisted(legend: Legend, names: Sequence[str], origins: Sequence[int | None]) -> Legend:
    """Other classes. One whose origin is an index in `legend` keeps that class's values."""
    places = {VOID: VOID} | {old: new for new, old in enumerate(origins) if old is not None}
    meanings = {code: places[of] for code, of in legend.meanings.items() if of in places}
    for index, origin in enumerate(origins):
        if origin is None:
            meanings[_next_value(meanings)] = index
    return Legend(list(names), meanings, [*range(len(names))])


def _next_value(meanings: dict[Code, int]) -> int:
    values = {code: of for code, of in meanings.items() if isinstance(code, int)}
    after = max((code for code, of in values.items() if of != VOID), default=-1) + 1
    return after + unvoided(1, [code - after for code in values])[0]
