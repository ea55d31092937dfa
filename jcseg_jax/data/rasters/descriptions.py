"""What ImageJ, OME and GDAL write into a TIFF about its bands and pixels."""

import re
from contextlib import suppress
from typing import Any

import tifffile
from defusedxml.ElementTree import ParseError, fromstring

from jcseg_jax.data.rasters.pixel_size import MICROMETRE, PixelSize, microscope_size
from jcseg_jax.data.rasters.raster import Description, described_by_gdal

# Fiji also labels a plane with its position or with the file that it came from.
_NO_NAME = re.compile(r"\b[czt]:\d|\.[a-z]\w{1,3}\b", re.IGNORECASE)
_STRAIGHT_LINE = 0  # among ImageJ's calibration functions
_MICROMETRES = {tifffile.RESUNIT.INCH: 25400, tifffile.RESUNIT.CENTIMETER: 10000}
_FINEST, _FINEST_PRINTED = 1e-5, 5  # in micrometres; the latter is 5,080 dots an inch
_IMAGEJ_SIZES = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit", "fps")
_OME_SIZES = ("PhysicalSize", "TimeIncrement")


def descriptions_of(file: tifffile.TiffFile, series: list[Any]) -> list[Description]:
    """One for each of those series."""
    with suppress(Exception):  # Any metadata may be malformed.
        if series[0].kind == "ome":
            return [_of_ome(pixels) for pixels in _ome_pixels(file, series)]
        if file.is_ome and not file.is_imagej:  # It holds some of a set's planes.
            return [_of_ome(_ome_pixels(file, series)[0])._replace(band_names=())] * len(series)
        return [_of_imagej(file) if file.is_imagej else _of_plain(file.pages.first)] * len(series)
    return [Description()] * len(series)


def size_facts(file: tifffile.TiffFile, series: list[Any]) -> list[dict[str, Any]]:
    """Each one's sizes of a pixel and of the steps between slices, under the names of its kind."""
    if series[0].kind == "ome":
        return [
            {key: fact for key, fact in pixels.attrib.items() if key.startswith(_OME_SIZES)}
            for pixels in _ome_pixels(file, series)
        ]
    facts = file.imagej_metadata or {}
    return [{key: facts[key] for key in _IMAGEJ_SIZES if key in facts}] * len(series)


def step_of(facts: dict[str, Any], size: PixelSize | None) -> float | None:
    """The distance between slices over depth that those `size_facts` state, in a pixel's unit."""
    if not size:
        return None
    with suppress(KeyError, ValueError):
        if "spacing" in facts:
            return size.in_unit(abs(float(facts["spacing"])), str(facts.get("zunit", size.unit)))
        unit = facts.get("PhysicalSizeZUnit", MICROMETRE)
        return size.in_unit(abs(float(facts["PhysicalSizeZ"])), unit)
    return None


def channels_here(file: tifffile.TiffFile) -> set[str]:
    """The channels that this file of an OME set has planes of."""
    with suppress(ParseError):
        root = fromstring(file.ome_metadata)
        planes = root.iterfind(".//{*}TiffData")
        return {plane.get("FirstC", "0") for plane in planes if _is_here(plane, root)}
    return set()


def _ome_pixels(file: tifffile.TiffFile, series: list[Any]) -> list[Any]:
    """The `Pixels` element of each series. The XML may also list other files' images."""
    root = fromstring(file.ome_metadata)
    every = root.findall(".//{*}Pixels")
    here = [pixels for pixels in every if _is_here(pixels, root)]
    listed = every if len(every) == len(file.series) else here or every
    return [listed[file.series.index(image)] for image in series]


def _is_here(element: Any, root: Any) -> bool:
    return root.get("UUID") in [uuid.text for uuid in element.iterfind(".//{*}UUID")]


def _of_ome(pixels: Any) -> Description:
    names = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    if "PhysicalSizeX" not in pixels.attrib:
        return Description(names)
    axes = "YX" if "PhysicalSizeY" in pixels.attrib else "XX"
    sides = [float(pixels.get(f"PhysicalSize{axis}")) for axis in axes]
    units = [pixels.get(f"PhysicalSize{axis}Unit", MICROMETRE) for axis in axes]
    return Description(names, pixel_size=microscope_size(sides, units))


def _of_imagej(file: tifffile.TiffFile) -> Description:
    facts, page = file.imagej_metadata or {}, file.pages.first
    channels, labels = facts.get("channels", 1), facts.get("Labels", [])
    names = [label.split("\n")[0].strip() for label in labels] if channels > 1 else []
    is_named = all(
        name in ("", names[at % channels]) and not _NO_NAME.search(name)
        for at, name in enumerate(names)
    )
    lines = channels * (facts.get("cf") == _STRAIGHT_LINE)
    unit, sides = str(facts.get("unit", "")), [1 / count for count in page.get_resolution()[::-1]]
    return Description(
        tuple(names[:channels] if is_named else ()),
        (float(facts.get("c1", 1)),) * lines,
        (float(facts.get("c0", 0)),) * lines,
        microscope_size(sides, [str(facts.get("yunit", unit)), unit]),
    )


def _of_plain(page: Any) -> Description:
    """A resolution is a microscope's if it is finer than any that is given for printing."""
    described, unit = _of_gdal(page), _MICROMETRES.get(page.resolutionunit, 0)
    sides = [unit / count if count else 0 for count in page.get_resolution()[::-1]]
    if page.is_geotiff or not all(_FINEST < side < _FINEST_PRINTED for side in sides):
        return described
    return described._replace(pixel_size=microscope_size(sides, [MICROMETRE] * 2))


def _of_gdal(page: Any) -> Description:
    """Read here too, so that a file means the same where GDAL is not installed."""
    items = fromstring(page.tags.valueof("GDAL_METADATA", "<none/>")).iterfind("Item[@sample]")
    texts = {(item.get("role"), int(item.get("sample"))): item.text or "" for item in items}

    def of_bands(role: str, default: str) -> list[str]:
        return [texts.get((role, band), default) for band in range(page.samplesperpixel)]

    scales, offsets = map(float, of_bands("scale", "1")), map(float, of_bands("offset", "0"))
    return described_by_gdal(
        of_bands("description", ""), of_bands("colorinterp", ""), [*scales], [*offsets]
    )
