"""Notes the files that look like data and that nothing has used."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.class_files import USUAL_NAMES
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import MASK_TYPES, is_broken_link, walk
from jcseg_jax.data.grouping import grouped
from jcseg_jax.errors import abridged, counted

UNREADABLE_TYPES = (  # noqa: SIM905
    ".avif .j2k .jxl .jpe .exr .hdr .psd .xcf .tga .pbm .pnm .svg .dng .cr2 .cr3 .nef .arw "
    ".raf .orf .rw2 .raw .dcm .nii .gz .mha .mhd .nrrd .mrc .czi .nd2 .lif .lsm .svs .ndpi .btf "
    ".fits .img .h5 .hdf5 .npz .geojson .shp .roi .jsonl"
).split()
DATA_TYPES = (*MASK_TYPES, ".json", ".xml", ".csv", *UNREADABLE_TYPES)


def note_strays(dataset: Dataset, settings: DataSettings) -> None:
    class_files = [settings.folder / settings.classes] if isinstance(settings.classes, str) else []
    files = {path for folder in dataset.searched for path in walk(folder)}
    strays = filter(_may_be_data, files.difference(dataset.accounted, class_files))
    dataset.notes += [
        f"Skipped {counted(len(paths), 'file')} {reason}: {abridged(paths, 3)}."
        for reason, paths in grouped(sorted(strays), _reason).items()
    ]


def _may_be_data(path: Path) -> bool:
    """A broken link may have stood for a whole folder."""
    is_aside = path.name.casefold().startswith(("readme", "licen", "._", *USUAL_NAMES))
    return not is_aside and (path.suffix.lower() in DATA_TYPES or is_broken_link(path))


def _reason(path: Path) -> str:
    if is_broken_link(path):
        return "with a link that leads nowhere"
    if path.name.startswith("."):
        return "with a hidden name"
    if path.suffix.lower() in UNREADABLE_TYPES:
        return f"of the type {path.suffix.lower()}, which cannot be read"
    return f"of the type {path.suffix.lower()} that no split uses"
