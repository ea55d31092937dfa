"""Opens files with GDAL, and only local ones. It would follow any reference in a file."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from jcseg_jax.data.documents import read_xml
from jcseg_jax.data.rasters.raster import decoding
from jcseg_jax.errors import InputError

GDAL_SETTINGS = {
    "GDAL_CACHEMAX": 64 << 20,  # Its default is a twentieth of the machine's memory.
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That reader accepts a truncated file.
}
TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
ONLY_BY_GDAL = ("JP2OpenJPEG", "VRT")
HEAD_BYTES = 512
_DRIVERS = {
    "GTiff": TIFF,
    "JP2OpenJPEG": re.compile(rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"),
    "VRT": re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?<VRTDataset"),
    "PNG": re.compile(rb"\x89PNG"),
    "JPEG": re.compile(rb"\xff\xd8\xff"),
    "BMP": re.compile(rb"BM"),
    "GIF": re.compile(rb"GIF8"),
    "WEBP": re.compile(rb"RIFF.{4}WEBP", re.DOTALL),
    "PNM": re.compile(rb"P[56]\s"),
}
_REMOTE = re.compile(r"://|/vsi|^\s*(?:\\\\|//)", re.IGNORECASE)
_WKT = re.compile(r"\s*[A-Z_]+\[")
_PLAIN_KINDS = ("vrtsourcedrasterband", "vrtderivedrasterband", "vrtwarpeddataset")
_SOURCES, _HIDDEN_SOURCES = ("sourcefilename", "sourcedataset"), ("geoloc", "rpctransformer")
_MOST_NESTED = 8


def driver_of(head: bytes) -> str | None:
    return next((name for name, mark in _DRIVERS.items() if mark.match(head)), None)


def driver_of_file(path: Path) -> str | None:
    with path.open("rb") as file:
        return driver_of(file.read(HEAD_BYTES))


@contextmanager
def opened(drivers: Mapping[Path, str], **options: str) -> Iterator[list[Any]]:
    """rasterio's dataset for each file."""
    import rasterio

    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with rasterio.Env(**GDAL_SETTINGS), ExitStack() as stack:
        yield [
            stack.enter_context(rasterio.open(os.path.abspath(file), driver=driver, **options))
            for file, driver in drivers.items()
        ]


def side_file(path: Path, suffix: str) -> Path | None:
    """Such as `a.tif.msk` or `a.tif.MSK`."""
    files = (Path(f"{path}{spelled}") for spelled in (suffix, suffix.upper()))
    return next(filter(os.path.isfile, files), None)


def files_behind(path: Path) -> set[Path]:
    """The file itself, its side files and its sources."""
    with opened({path: local_driver(path)}) as (dataset,):
        files = {path, *map(Path, dataset.files[1:])}
        sources = set(_sources(path, read_xml(path, None))) if dataset.driver == "VRT" else ()
    return files.union(*map(files_behind, sources))


def local_driver(path: Path, depth: int = 0) -> str:
    """The one driver to open the file with, once all that it refers to is seen to be local."""
    if not path.is_file():
        raise InputError(f"{path}: does not exist. Check the path.")
    with decoding(path):
        driver = driver_of_file(path)
    if not driver:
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
    remote = [word for word in (text * (not is_inert), *fields.values()) if _REMOTE.search(word)]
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
