"""Stacks that lie in several files. The first file stands for the whole."""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree.ElementTree import tostring

from defusedxml.ElementTree import fromstring

from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import NIFTI_TYPES, VOLUME_TYPES, file_stem, type_of
from jcseg_jax.errors import InputError

_OME_TIFF = re.compile(r"\.ome\.tiff?$", re.IGNORECASE)


class OmeSet(NamedTuple):
    files: list[Path]
    description: str  # OME's XML, of this one image


def whole_stacks(
    files: Iterable[Path], is_apart: Callable[[Path], bool] = lambda path: False
) -> list[Path]:
    """Without a stack's further files, unless one of those `is_apart` with labels of its own.

    The `exported_volumes` are left out too.
    """
    files = list(files)
    further = set(exported_volumes(files))
    for path in files:
        if path not in further and not any(map(is_apart, others := stack_files(path)[1:])):
            further.update(others)
    return [path for path in files if path not in further]


def separate_planes(files: Iterable[Path], labelled: Container[Path]) -> set[Path]:
    """All files of each set in which a file is labelled as an image by itself."""
    sets = (ome.files for ome in map(ome_set, files) if ome)
    return {file for planes in sets if any(path in labelled for path in planes) for file in planes}


def exported_volumes(files: Sequence[Path]) -> list[Path]:
    """Those that have a picture of their name beside them, as a.czi has in a.tif."""
    if not (volumes := {path for path in files if type_of(path) in VOLUME_TYPES}):
        return []
    pictures = {(path.parent, path.stem) for path in files if path not in volumes}
    return sorted(path for path in volumes if (path.parent, file_stem(path)) in pictures)


def stack_files(path: Path) -> list[Path]:
    """Only itself, unless it is the first of several."""
    with suppress(InputError):  # Reading it will tell.
        return ome.files if (ome := ome_set(path)) else channel_files(path)
    return [path]


def channel_files(path: Path) -> list[Path]:
    """nnU-Net numbers a case's channels from `_0000`, and lists them in dataset.json."""
    stem, kind = file_stem(path), type_of(path)
    if kind not in NIFTI_TYPES or not stem.endswith("_0000"):
        return [path]
    folder = path.absolute().parent
    if not (folder.name.startswith("images") and (file := folder.parent / "dataset.json").exists()):
        return [path]
    with parsing(file, "as nnU-Net's description"):
        facts = read_json(file, None)
        count = len(facts.get("channel_names") or facts.get("modality") or ())
    return [path, *(path.with_name(f"{stem[:-4]}{at:04}{kind}") for at in range(1, count))]


def is_ome_tiff(path: Path) -> bool:
    return bool(_OME_TIFF.search(path.name))


def ome_set(path: Path) -> OmeSet | None:
    """None unless this file is the first of an image whose files all lie beside it.

    A file that is a stack of the only channel is an image by itself.
    """
    if not (is_ome_tiff(path) and path.is_file()):
        return None
    # A file that is added or removed changes its folder's time.
    return _ome_set(path, path.absolute(), path.stat().st_mtime_ns, path.parent.stat().st_mtime_ns)


@lru_cache(maxsize=8)
def _ome_set(path: Path, *stamp: object) -> OmeSet | None:
    with suppress(Exception):  # Any metadata may be malformed. The file is then read alone.
        root = _ome_root(path)
        uuid = root.get("UUID")
        if (stub := root.find("{*}BinaryOnly")) is not None:
            root = _ome_root(_beside(path, stub.get("MetadataFile")))
        images = root.findall("{*}Image")
        (image,) = [
            image
            for image in images
            if any(link.get("FileName") == path.name for link in image.iterfind(".//{*}UUID"))
        ]
        planes = sorted(image.iterfind(".//{*}TiffData"), key=_place_of)
        links = [plane.find("{*}UUID") for plane in planes]
        names = dict.fromkeys(link.get("FileName") for link in links)
        pixels = image.find("{*}Pixels")
        slices = int(pixels.get("SizeZ")) * int(pixels.get("SizeT"))
        has_channels = int(pixels.get("SizeC")) > _samples_of(pixels)
        is_apart = not has_channels and (len(names) == 1 or len(names) < slices)
        if is_apart or next(iter(names)) != path.name or len(names) == len(images) == 1:
            return None
        for other in (other for other in images if other is not image):
            root.remove(other)
        root.set("UUID", uuid or links[0].text)
        names |= {link.get("FileName"): None for link in root.iter() if link.tag.endswith("UUID")}
        return OmeSet([_beside(path, name) for name in names], tostring(root, "unicode"))
    return None


def _place_of(plane: Any) -> list[int]:
    return [int(plane.get(f"First{axis}", 0)) for axis in "TZC"]


def _samples_of(pixels: Any) -> int:
    """Three for the one channel of RGB."""
    channels = pixels.iterfind("{*}Channel")
    return max((int(channel.get("SamplesPerPixel", 1)) for channel in channels), default=1)


def _ome_root(path: Path) -> Any:
    import tifffile  # Slow to import.

    is_companion = path.suffix.lower() in (".ome", ".xml")
    return fromstring(path.read_bytes() if is_companion else tifffile.tiffcomment(path))


def _beside(path: Path, name: str) -> Path:
    """tifffile would follow a name into any folder, or to another machine."""
    if PureWindowsPath(name).name != name or not (file := path.with_name(name)).is_file():
        raise ValueError(name)
    return file
