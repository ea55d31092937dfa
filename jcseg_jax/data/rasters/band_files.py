"""Scenes that come as one file for each band, as Landsat's and Sentinel's do."""

import os
import re
from collections import defaultdict
from collections.abc import Container, Iterable
from pathlib import Path

from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.pairing.words import names_labels
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError, abridged

# The backbone is shown the first three of up to four bands as red, green and blue.
_NAMED = "red green blue nir nir08 nir09 coastal rededge rededge1 rededge2 rededge3"
_NAMES = [*_NAMED.split(), "swir1", "swir16", "swir2", "swir22"]
_BAND = re.compile(
    rf"(.*?)(?<![a-z0-9])(?:b(?:and)?_?(\d{{1,3}})(a?)|({'|'.join(_NAMES)}))"
    r"(?:_[126]0m)?(\.[a-z0-9]+)",
    re.IGNORECASE,
)
# What Sentinel's, Landsat's and the harmonised products hold beside their bands.
_EXTRA = re.compile(
    r"(.*?)(?<![a-z0-9])(?:tci|pvi|scl|aot|wvp|cld|snw|visual|bqa|fmask|[sv][az]a|"
    r"(?:s[rt]_|pixel_|cloud_|radsat_)?qa(?:_[a-z]+)?|sr_atmos_opacity|"
    r"st_(?:b\d+|[ud]rad|trad|atran|cdist|emis|emsd))(?:_[126]0m)?",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"\d{6,}|(?<!\d)(?:\d\d[-_.]){0,2}(?:19|20)\d\d"  # a year, perhaps after a day and a month
    r"(?:[-_.](?:[0-3]\d\d|(?:0[1-9]|1[0-2])(?:[-_.][0-3]\d(?:[-_t ]\d\d\D?\d\d)?)?))?(?!\d|nm)|"
    r"(?<![a-z])(?:t|q|day|doy|week|month|year|date|time|frame)[-_ ]?\d+|"
    r"(?<![a-z])(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|spring|summer|autumn|fall|winter|"
    r"before|after|pre|post)(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?(?![a-z])[-_ ]?\d*",
    re.IGNORECASE,
)


def scenes_among(files: Iterable[Path]) -> list[Path]:
    """The same files, with each set of one-band maps as one path in the place of its first band.

    A set's preview and its layers of quality are left out.
    """
    files = list(files)
    sets = grouped(filter(_is_band, files), lambda path: (path.parent, _scene(path)))
    firsts = {min(bands, key=_order) for bands in sets.values() if bands[1:]}
    others = {path for bands in sets.values() if bands[1:] for path in bands} - firsts
    others |= {path for path in files if path not in firsts and _is_extra(path, firsts)}
    return [Part(p, all_bands=p in firsts).path for p in files if p not in others]


def refuse_unnamed_bands(scenes: Iterable[Path], known: Container[Path] = ()) -> None:
    """One-band maps of one place may be bands or scenes, unless their names have dates.

    Those beside a file that is `known` to be a scene are scenes too.
    """
    places, scenes = defaultdict(list), list(scenes)
    times = _times([path.stem for path in scenes])
    settled = {path.parent for path in scenes if path in known}
    for path in (path for path in scenes if path.parent not in settled):
        if names_labels(path.stem) or (header := header_of(path)).bands != 1:
            continue
        # Some tools give a picture that has no place one in pixels.
        if header.corners is not None and header.corners[0].any():
            corners = tuple(f"{side:.9g}" for side in header.corners.ravel())
            places[path.parent, corners, times[path.stem]].append(path)
    for first, *others in places.values():
        if others:
            names = abridged(path.name for path in (first, *others))
            raise InputError(
                f"{first.parent}: are {names} the bands of one scene, or several scenes? Each has "
                "one band, and they lie in the same place. If they are bands, name them as in "
                f"scene_B1{first.suffix} and scene_B2{first.suffix}. If they are scenes, put a "
                "date into each name, or each file into a folder of its own."
            )


def band_files(first: Path) -> list[Path]:
    """All of its scene's files, in the order of their bands."""
    beside = (first.with_name(name) for name in os.listdir(first.parent) if name[0] != ".")
    return sorted((p for p in beside if _scene(p) == _scene(first) and _is_band(p)), key=_order)


def scene_name(first: Path) -> str:
    return (_scene(first) or ("", ""))[0].rstrip("_-. ") or first.absolute().parent.name


def band_name(path: Path) -> str:
    """Such as `B8A` or `nir`."""
    match = _BAND.fullmatch(path.name)
    assert match
    return path.name[match.end(1) : max(match.end(3), match.end(4))]


def _scene(path: Path) -> tuple[str, str] | None:
    match = _BAND.fullmatch(path.name)
    return (match[1], match[5].lower()) if match else None


def _times(names: list[str]) -> dict[str, str]:
    """Names of one form have dates of one length, so `2000_10` beside `2000_20` is no October."""
    times, lengths = {name: " ".join(_TIME.findall(name)) for name in names}, defaultdict(set)
    forms = {name: re.sub(r"\d", "0", name) for name in names}
    for name, time in times.items():
        lengths[forms[name]].add(len(time))
    return {name: time[: min(lengths[forms[name]])] for name, time in times.items()}


def _is_extra(path: Path, firsts: Iterable[Path]) -> bool:
    match = _EXTRA.fullmatch(path.stem)
    return bool(match) and any(
        first.parent == path.parent and first.name.startswith(match[1]) for first in firsts if match
    )


def _is_band(path: Path) -> bool:
    return bool(_scene(path)) and (header := header_of(path)).is_map and header.bands == 1


def _order(path: Path) -> tuple[int, int, str]:
    match = _BAND.fullmatch(path.name)
    assert match
    number, letter, name = match.group(2, 3, 4)
    return (0, int(number), letter.lower()) if number else (1, _NAMES.index(name.lower()), "")
