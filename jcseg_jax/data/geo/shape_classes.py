"""Which class each shape has."""

import re

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data import classes
from jcseg_jax.data.classes import ClassIndex, background_of, class_key, without_number
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.geo.vectors import Layer
from jcseg_jax.data.masks.legend import VOID_NAMES, Legend, class_file_of, find_legend
from jcseg_jax.errors import InputError, abridged, counted, suggestion

_USUAL_FIELD = re.compile(r"(?:class(?:ification)?|label|category|land_?(?:cover|use))_?(?:name)?")
# What a layer's name may have beside its class.
_PADDING = re.compile(
    r"(?i)(?<![^\W_])(?:train(?:ing)?|test(?:ing)?|val(?:id(?:ation)?)?|labels?|polygons?|samples?"
    r"|shapes?|points?|rois?|v?\d+)(?![^\W_])"
)
_AREA = re.compile(r"aois?|areas?_?of_?interest|study_?(?:area|site|region)s?")
Values = list[str | None]


def usual_field(layer: Layer) -> str | None:
    keys = [key for key in layer.columns if _USUAL_FIELD.fullmatch(key.casefold())]
    keys = [key for key in keys if not are_numbers(layer.columns[key])] or keys
    return keys[0] if len(keys) == 1 else None


def are_numbers(values: Values) -> bool:
    return all(re.fullmatch(r"-?\d{1,18}", value) for value in set(values) if value)


def subject_of(layer: Layer) -> str:
    """`forest` for `train_forest_2.shp`."""
    return without_number(_PADDING.sub("", layer.title).strip("_-. ()"))


def is_area_of_interest(layer: Layer) -> bool:
    """By a name that allows no doubt. `flood_extent` and `buildings_aoi` may well be objects."""
    names = set(layer.columns.get(usual_field(layer) or "", ())) - {None}
    subject = re.sub(r"[- ]", "_", subject_of(layer).casefold())
    return bool(_AREA.fullmatch(subject)) and len(names) < 2


def is_void(name: str, settings: DataSettings) -> bool:
    """Unless the classes list it. QuPath marks such names with a star, as in `Ignore*`."""
    return class_key(name) in {*VOID_NAMES, *map(str, settings.void)} or name.endswith("*")


def values_of(layer: Layer, settings: DataSettings) -> Values:
    """Without a column, the class that the layer is named as, or the one beside the background."""
    field, listed = settings.class_field or usual_field(layer), settings.classes
    if field and (index := ClassIndex([*layer.columns]).find(field)) is not None:
        return [*layer.columns.values()][index]
    known = ClassIndex(list(listed) if isinstance(listed, list | dict) else [])
    for name in (layer.title, subject_of(layer)):
        if known.find(name) is not None:
            return [name] * len(layer.shapes)
    if field:
        advice = suggestion(field, layer.columns) if layer.columns else "It has none at all."
        raise InputError(f"{layer.name}: has no column '{field}' for data.class_field. {advice}")
    if isinstance(listed, list) and len(listed) == 2 and background_of(listed) != VOID:
        return [listed[1 - background_of(listed)]] * len(layer.shapes)
    raise InputError(
        f"{layer.name}: which column holds the classes? Set data.class_field"
        + (f" to one of {abridged(layer.columns, 20)}" if layer.columns else "")
        + ". If all shapes are one class, list two, as in data.classes: [background, roof]. If "
        "each layer is named as its class, list those names."
    )


def legend_for(values: Values, settings: DataSettings, notes: list[str]) -> Legend:
    """The config's classes, a class file's for numbers, or else those that the shapes have."""
    present, is_numbered = [value for value in values if value], are_numbers(values)
    if settings.classes or (is_numbered and class_file_of(settings, ())):
        holds = set(map(int, present)).__contains__ if is_numbered else None
        return find_legend(settings, (), notes if is_numbered else [], holds=holds)
    names = classes.merge_spellings((v for v in present if not is_void(v, settings)), notes)
    return Legend(sorted(names, key=int if is_numbered else class_key), {}, [])


def labels_of(layer: Layer, legend: Legend, settings: DataSettings, notes: list[str]) -> np.ndarray:
    """By name, or where the shapes have numbers and the classes do not, as in a mask."""
    known, values = ClassIndex(legend.classes), values_of(layer, settings)
    meant = {value: known.find(value) for value in sorted(set(filter(None, values)))}
    meant |= {v: known.find(without_number(v)) for v, index in meant.items() if index is None}
    meant |= {v: VOID for v, index in meant.items() if index is None and is_void(v, settings)}
    is_coded = isinstance(settings.classes, dict) or None in meant.values()
    if by_number := is_coded and are_numbers(values):
        meant = dict(zip(meant, legend.lookup([*map(int, meant)]), strict=True))
    indices = {value: index for value, index in meant.items() if index is not None}
    if others := abridged((value for value in meant if value not in indices), 20):
        if by_number or not indices:
            raise InputError(
                f"{layer.name}: has shapes of {others}, which data.classes does not list. List "
                "them, give the values as in classes: {forest: 1}, or check data.class_field."
            )
        notes.append(f"Not in data.classes, so unlabelled: {others} in {layer.name}.")
    if blank := values.count(None):
        notes.append(f"Without a class, so unlabelled: {counted(blank, 'shape')} in {layer.name}.")
    return np.array([indices.get(value or "", VOID) for value in values], np.int16)
