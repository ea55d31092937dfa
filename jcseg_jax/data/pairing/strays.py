"""Notes the files that look like data and that nothing has used."""

from collections import defaultdict
from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.class_files import USUAL_NAMES
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import MASK_TYPES, is_broken_link, walk
from jcseg_jax.errors import abridged, counted

UNREADABLE_TYPES = (  # noqa: SIM905
    ".avif .j2k .jxl .jpe .exr .hdr .psd .xcf .tga .pbm .pnm .svg .dng .cr2 .cr3 .nef .arw "
    ".raf .orf .rw2 .raw .dcm .nii .gz .mha .mhd .nrrd .mrc .czi .nd2 .lif .lsm .svs .ndpi .btf "
    ".fits .img .h5 .hdf5 .npz .geojson .shp .roi .jsonl"
).split()
DATA_TYPES = (*MASK_TYPES, ".json", ".xml", ".csv", *UNREADABLE_TYPES)
_NO_DATA = ("readme", "licen", "._", *USUAL_NAMES)


def note_strays(dataset: Dataset, settings: DataSettings) -> None:
    named = [
        own
        for split in settings.splits().values()
        for own in (split.labels, split.list, split.tags)
    ]
    named += [Path(settings.classes)] if isinstance(settings.classes, str) else []
    seen = dataset.accounted | {settings.folder / path for path in named if path}
    strays: dict[str, list[Path]] = defaultdict(list)
    for folder in sorted(dataset.searched):
        for path in sorted(filter(_may_be_data, walk(folder))):
            if path not in seen and not path.name.casefold().startswith(_NO_DATA):
                seen.add(path)
                strays[_reason(path)].append(path)
    dataset.notes += [
        f"Skipped {counted(len(paths), 'file')} {reason}: {abridged(paths, 3)}."
        for reason, paths in strays.items()
    ]


def _may_be_data(path: Path) -> bool:
    """A broken link may have stood for a whole folder."""
    return path.suffix.lower() in DATA_TYPES or is_broken_link(path)


def _reason(path: Path) -> str:
    if is_broken_link(path):
        return "with a link that leads nowhere"
    if path.name.startswith("."):
        return "with a hidden name"
    if path.suffix.lower() in UNREADABLE_TYPES:
        return f"of the type {path.suffix.lower()}, which cannot be read"
    return f"of the type {path.suffix.lower()} that no split uses"
