"""Notes the files that look like data and that nothing has used."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.class_files import USUAL_NAMES
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import MASK_TYPES, is_broken_link, type_of, walk
from jcseg_jax.data.grouping import grouped
from jcseg_jax.errors import abridged, counted

UNREADABLE_TYPES = (  # noqa: SIM905
    ".avif .j2k .jxl .jpe .exr .hdr .psd .xcf .tga .pbm .pnm .svg .dng .cr2 .cr3 .nef .arw "
    ".raf .orf .rw2 .raw .dcm .gz .mha .mhd .nrrd .mrc .lsm .btf "
    ".fits .img .h5 .hdf5 .npz .geojson .shp .roi .jsonl"
).split()
DATA_TYPES = (*MASK_TYPES, ".json", ".xml", ".csv", *UNREADABLE_TYPES)
_NO_DATA = ("readme", "licen", "._", *USUAL_NAMES)


def note_strays(dataset: Dataset, settings: DataSettings) -> None:
    class_files = [settings.folder / settings.classes] if isinstance(settings.classes, str) else []
    files = {path for folder in dataset.searched for path in walk(folder)}
    strays = grouped(sorted(files.difference(dataset.accounted, class_files)), _reason)
    dataset.notes += [
        f"Skipped {counted(len(paths), 'file')} {reason}: {abridged(paths, 3)}."
        for reason, paths in strays.items()
        if reason
    ]


def _reason(path: Path) -> str | None:
    """None for a file that is no data."""
    kind = type_of(path)
    if is_broken_link(path):  # It may have stood for a whole folder.
        return "with a link that leads nowhere"
    if kind not in DATA_TYPES or path.name.casefold().startswith(_NO_DATA):
        return None
    if path.name.startswith("."):
        return "with a hidden name"
    lack = ", which cannot be read" if kind in UNREADABLE_TYPES else " that no split uses"
    return f"of the type {kind}{lack}"
