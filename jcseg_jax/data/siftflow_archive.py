"""Unpacks SIFT Flow's zip file, and checks what came out before anything can use it."""

import shutil
import tempfile
import zipfile
import zlib
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.files import IMAGE_TYPES, FileIndex, find_files
from jcseg_jax.data.images import read_image
from jcseg_jax.data.masks.matlab import read_matlab
from jcseg_jax.data.tables import read_names
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.store.atomic import blaming, patiently

TEST_LIST = "TestSet1.txt"
PARTS = (TEST_LIST, "Images", "SemanticLabels")
_PUBLISHED = {"images": 2688, "test images": 200, "classes": 33}
_MAX_UNPACKED_BYTES = 4 << 30
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def unpack(path: Path, folder: Path, source: str) -> None:
    """Unpacks only the data set's own parts. The test list comes last, and marks completion."""
    folder.mkdir(parents=True, exist_ok=True)
    with blaming(folder), tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
        scratch = Path(name)
        try:
            _extract(path, scratch)
            counts = _check(scratch)
        except (InputError, *_ZIP_ERRORS) as error:
            # The scratch folder will be gone, and the advice for one's own files does not apply.
            cause = str(error).replace(name, "").lstrip("/\\").split(". ")[0]
            raise InputError(
                f"{source}: is no SIFT Flow archive ({cause}). Download it again."
            ) from None
        for part in reversed(PARTS):
            patiently(partial((scratch / part).rename, folder / part))
    if counts != _PUBLISHED:
        log.warning(
            f"{source}: has {_in_words(counts)}, but SIFT Flow has {_in_words(_PUBLISHED)}. "
            "Results will not compare with published ones."
        )


def _extract(path: Path, folder: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        for member, name in _members(archive):
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as source, target.open("wb") as file:
                shutil.copyfileobj(source, file)


def _members(archive: zipfile.ZipFile) -> list[tuple[zipfile.ZipInfo, PurePosixPath]]:
    files = [
        (member, PurePosixPath(member.filename.replace("\\", "/")))
        for member in archive.infolist()
        if not member.is_dir()
    ]
    for member, name in files:
        if name.is_absolute() or ".." in name.parts or ":" in member.filename:
            raise zipfile.BadZipFile(f"'{name}' points outside the folder")
    for base in (name.parent for _, name in files if name.name == TEST_LIST):
        inside = [(m, name.relative_to(base)) for m, name in files if name.is_relative_to(base)]
        wanted = [(member, name) for member, name in inside if name.parts[0] in PARTS]
        if sum(member.file_size for member, _ in wanted) > _MAX_UNPACKED_BYTES:
            raise zipfile.BadZipFile("it is far larger than expected")
        if {name.parts[0] for _, name in wanted} == set(PARTS):
            return wanted
    raise zipfile.BadZipFile(f"it lacks one of {', '.join(PARTS)}")


def _check(root: Path) -> dict[str, int]:
    """Reads every image and its labels. Returns the counts to compare with the published ones."""
    images = find_files(root / "Images", IMAGE_TYPES)
    label_files = find_files(root / "SemanticLabels", (".mat",))
    named = [path for path in label_files if path.name == "classes.mat"] or label_files
    classes = read_matlab(named[0])[1] if named else []
    if not classes:
        raise InputError("it has no class names")
    stems = {path.stem for path in images}
    test = {
        PurePosixPath(name.replace("\\", "/")).stem
        for _, name in read_names(root / TEST_LIST, None)
    }
    if missing := sorted(test - stems):
        raise InputError(f"it lacks the test images {abridged(missing)}")
    if not test:
        raise InputError(f"{TEST_LIST} names no image")
    labels = FileIndex((path.name, path) for path in label_files)
    for path in track(images, "checking SIFT Flow"):
        mask = labels.find(path.name)
        if mask is None:
            raise InputError(f"{path.name} has no labels")
        _check_labels(mask, read_image(path).shape[:2], len(classes))
    return {"images": len(images), "test images": len(test), "classes": len(classes)}


def _check_labels(path: Path, shape: tuple[int, ...], classes: int) -> None:
    matrices = [matrix for matrix in read_matlab(path)[0].values() if matrix.shape == shape]
    if not matrices:
        raise InputError(f"{path.name} has no labels of its image's size")
    if not any(np.isin(matrix, np.arange(classes + 1)).all() for matrix in matrices):
        raise InputError(f"{path.name} has values of no class")


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())
