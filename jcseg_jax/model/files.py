"""Labels image files with a saved model."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jcseg_jax.data.files import IMAGE_TYPES, find_files, tidy
from jcseg_jax.data.images import resize_labels, shrink_image
from jcseg_jax.data.pairing.strays import UNREADABLE_TYPES
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.evaluation import pictures
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import replacing

_OVERLAY_SIDE = 1600
# Each worker may hold a very large photo.
_MAX_WORKERS = 4


def predict_files(
    model: Segmenter, inputs: Sequence[Path], folder: Path, calibration: str
) -> tuple[int, list[str]]:
    """Writes each image's mask and overlay. Returns their number, and each failure's message."""
    chosen = model._calibration(calibration)
    files, failures = _gather(inputs, folder)
    names = _output_names(files)
    sources = {path.resolve() for path in files}
    for path, name in zip(files, names, strict=True):
        if {(folder / name).resolve(), (folder / "overlays" / name).resolve()} & sources:
            raise InputError(f"{path}: its mask would overwrite an input. Choose another --out.")
        if name != f"{path.stem}.png":
            log.warning(f"{path}: shares its stem with another input, so its mask is {name}.")

    def label(job: tuple[Path, str]) -> str | None:
        path, name = job
        try:
            image = model._read(path)
            labels = model._label(image, chosen)
        except InputError as error:
            return str(error) if str(path) in str(error) else f"{path}: {error}"
        small = shrink_image(image, _OVERLAY_SIDE)
        overlay = pictures.overlay(small, resize_labels(labels, small.shape), len(model.classes))
        mask = pictures.label_image(labels, len(model.classes))
        for target, picture in ((folder / name, mask), (folder / "overlays" / name, overlay)):
            with replacing(target, durable=False) as file:
                picture.save(file, "png", compress_level=3)
        return None

    jobs = map_in_threads(label, zip(files, names, strict=True), min(cores(), _MAX_WORKERS))
    unreadable = [message for message in track(jobs, "predict", len(files)) if message]
    return len(files) - len(unreadable), failures + unreadable


def _gather(inputs: Sequence[Path], output: Path) -> tuple[list[Path], list[str]]:
    files, failures = dict[Path, Path](), []
    for path in inputs:
        found = find_files(path, IMAGE_TYPES) if path.is_dir() else [path]
        if path.is_dir() and (unread := find_files(path, UNREADABLE_TYPES)):
            log.warning(f"Skipped, as their type cannot be read: {abridged(unread)}.")
        if path.is_dir() and path.resolve() in output.resolve().parents:
            # Earlier predictions below the input folder are not inputs.
            found = [file for file in found if output.resolve() not in file.resolve().parents]
        if not found:
            failures.append(f"{path}: holds no images. Check the path.")
        files |= {file.absolute(): file for file in found}
    return list(files.values()), failures


def _output_names(files: Sequence[Path]) -> list[str]:
    """`STEM.png`, numbered where stems are the same to a file system that ignores case."""
    stems = [tidy(path.stem).casefold() for path in files]
    taken, uses, names = set(stems), Counter[str](), []
    for path, stem in zip(files, stems, strict=True):
        uses[stem] += 1
        if uses[stem] == 1:
            names.append(f"{path.stem}.png")
            continue
        while f"{stem}-{uses[stem]}" in taken:
            uses[stem] += 1
        taken.add(f"{stem}-{uses[stem]}")
        names.append(f"{path.stem}-{uses[stem]}.png")
    return names
