"""Keeps GDAL to local files. It would follow a VRT's or a side file's references anywhere."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from jcseg_jax.data.documents import read_xml
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.errors import InputError

_REMOTE = re.compile(r"://|/vsi|^\s*(?:\\\\|//)", re.IGNORECASE)
_WKT = re.compile(r"\s*[A-Z_]+\[")
_PLAIN_KINDS = ("vrtsourcedrasterband", "vrtderivedrasterband", "vrtwarpeddataset")
_SOURCES, _HIDDEN_SOURCES = ("sourcefilename", "sourcedataset"), ("geoloc", "rpctransformer")
_MOST_NESTED = 8


def local_driver(path: Path, depth: int = 0) -> str:
    """The one driver to open the file with, once all that it refers to is seen to be local."""
    if not path.is_file():
        raise InputError(f"{path}: does not exist. Check the path.")
    if not (driver := header_of(path).driver):
        raise InputError(f"{path}: is no GeoTIFF, JPEG 2000 or VRT. Convert it to a GeoTIFF.")
    if depth > _MOST_NESTED:
        raise InputError(f"{path}: refers to itself, or to files nested too deeply.")
    for kind in (".msk", ".ovr", ".MSK", ".OVR"):
        if (side := path.with_name(path.name + kind)).exists():
            local_driver(side, depth + 1)
    if driver == "VRT":
        for source in set(_sources(path, read_xml(path, None))):
            local_driver(source, depth + 1)
    return driver


def _sources(path: Path, element: Element, is_warp: bool = False) -> Iterator[Path]:
    """GDAL ignores the case of names, and takes an attribute for an element."""
    tag, text = element.tag.lower(), (element.text or "").strip()
    fields = {name.lower(): value for name, value in element.attrib.items()}
    is_inert = (tag == "mdi" and not is_warp) or (tag.endswith("srs") and _WKT.match(text))
    remote = [own for own in (text * (not is_inert), *fields.values()) if _REMOTE.search(own)]
    if remote:
        raise InputError(f"{path}: refers to {remote[0][:200]}. Only local files are read.")
    is_plain = fields.get("subclass", _PLAIN_KINDS[0]).lower() in _PLAIN_KINDS
    hides = tag.startswith(_HIDDEN_SOURCES) or fields.keys() & {*_SOURCES}
    if hides or not is_plain or tag in ("subclass", "relativetovrt", "pixelfunctioncode"):
        raise InputError(f"{path}: is a kind of VRT that is not read. Convert it to a GeoTIFF.")
    if tag in _SOURCES:
        yield path.parent / text if fields.get("relativetovrt", "0") == "1" else Path(text)
    for child in element:
        yield from _sources(path, child, is_warp or tag == "gdalwarpoptions")
