"""SIFT Flow: the official folder or zip, or the mirror's Octave text."""

import shutil
import tempfile
import zipfile
import zlib
from functools import partial
from pathlib import Path, PurePosixPath

from filelock import FileLock

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.files import IMAGE_TYPES, FileIndex, find_files
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.matlab import read_matlab
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.pairing.selection import example_of
from jcseg_jax.data.tables import read_names
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.store.atomic import blaming, patiently, remove_stale_drafts
from jcseg_jax.store.cache import mark_used
from jcseg_jax.store.checksums import sha256
from jcseg_jax.store.download import DownloadError, download

ARCHIVE_URL = "http://www.cs.unc.edu/~jtighe/Papers/ECCV10/siftflow/SiftFlowDataset.zip"
MIRROR_URL = (
    "https://codeload.github.com/Gnork/rbmtoolbox/zip/93cfb8672e808fbd2f0265987925a574c46cae73"
)
TEST_LIST = "TestSet1.txt"
_PARTS = ("Images", "SemanticLabels", TEST_LIST)  # The list comes last, and marks completion.
_MAX_UNPACKED_BYTES = 4 << 30
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def load(settings: DataSettings, cache: Path) -> Dataset:
    return _list_examples(find_root(settings.folder, cache), settings.encoding)


def _list_examples(root: Path, encoding: str | None) -> Dataset:
    images = find_files(root / "Images", IMAGE_TYPES)
    label_files = find_files(root / "SemanticLabels", (".mat",))
    name_files = [path for path in label_files if path.name == "classes.mat"] or label_files
    if not (classes := read_matlab(name_files[0])[1] if name_files else []):
        raise InputError(f"{root / 'SemanticLabels'}: holds no class names. Download it again.")
    dataset = Dataset(classes, {"train": [], "test": []}, accounted={*images, name_files[0]})
    dataset.searched = {root / "Images", root / "SemanticLabels"}
    legend = Legend(classes, dict(enumerate([VOID, *range(len(classes))])), [])
    reader, style = MaskReader(legend, dataset.findings.add), partial(style_of, legend, [])
    masks = FileIndex((path.name, path) for path in label_files)
    listed = read_names(root / TEST_LIST, encoding)
    test = {PurePosixPath(name.replace("\\", "/")).stem for _, name in listed}
    for path in images:
        if not (mask := masks.find(path.name)):
            dataset.problems.append(f"{path}: has no file in SemanticLabels. Download it again.")
            continue
        dataset.accounted.add(mask)
        dataset.splits["test" if path.stem in test else "train"].append(
            example_of(path, path.name, read_labels=partial(reader.read, mask), mask_style=style)
        )
    dataset.problems += [
        f"{root / TEST_LIST}: there is no image '{stem}'. Download it again."
        for stem in sorted(test - {path.stem for path in images})
    ]
    return dataset


def find_root(root: Path, cache: Path) -> Path:
    """The folder with the test list. A zip file is unpacked into the cache."""
    if root.is_file():
        unpacked = cache / "siftflow" / sha256(root)[:20]
        mark_used(unpacked / TEST_LIST)
        if not (unpacked / TEST_LIST).exists():
            unpacked.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(unpacked.with_suffix(".lock")):
                if not (unpacked / TEST_LIST).exists():
                    shutil.rmtree(unpacked, ignore_errors=True)
                    _unpack(root, unpacked, str(root))
        return unpacked
    for path in (root / TEST_LIST, *sorted(root.glob(f"*/{TEST_LIST}"))):
        if path.exists():
            return path.parent
    raise InputError(
        f"{root}: has no {TEST_LIST}. Set data.root to SIFT Flow's folder or zip file, or run: "
        f"jcseg download siftflow {root}"
    )


def download_siftflow(folder: Path) -> None:
    """Fetches the official archive, or else the mirror, and unpacks it into `folder`."""
    if any((folder / part).exists() for part in _PARTS):
        raise InputError(f"{folder}: already holds SIFT Flow, or a part. Choose another folder.")
    archive, failures = folder / ".siftflow.zip", []
    remove_stale_drafts(folder)
    for url in (ARCHIVE_URL, MIRROR_URL):
        try:
            download(url, archive)
            return _unpack(archive, folder, url)
        except (DownloadError, InputError) as error:
            failures.append(str(error))
        finally:
            archive.unlink(missing_ok=True)
    raise InputError(
        "Could not download SIFT Flow:\n  " + "\n  ".join(failures) + "\n"
        "Fetch either address on another machine, and set data.root to the zip file."
    )


def _unpack(path: Path, folder: Path, source: str) -> None:
    """Nothing reaches `folder` before all of it has been read."""
    folder.mkdir(parents=True, exist_ok=True)
    with blaming(folder), tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                archive.extractall(scratch, _members(archive))
            _read_through(_list_examples(Path(scratch), None), source)
        except (InputError, *_ZIP_ERRORS) as error:
            # The scratch folder will be gone, and the advice for a user's files does not apply.
            cause = str(error).replace(scratch, "").lstrip("/\\").split(". ")[0]
            raise InputError(
                f"{source}: is no SIFT Flow archive ({cause}). Download it again."
            ) from None
        for part in _PARTS:
            patiently(partial(Path(scratch, part).rename, folder / part))


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Those of the data set itself, renamed to lie at the top."""
    files = [member for member in archive.infolist() if not member.is_dir()]
    names = {member: PurePosixPath(member.filename.replace("\\", "/")) for member in files}
    for name in names.values():
        if name.is_absolute() or ".." in name.parts or ":" in str(name):
            raise zipfile.BadZipFile(f"'{name}' points outside the folder")
    for top in (name.parent for name in names.values() if name.name == TEST_LIST):
        parts = [[m for m in files if names[m].is_relative_to(top / part)] for part in _PARTS]
        if all(parts):
            members = [member for part in parts for member in part]
            if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
                raise zipfile.BadZipFile("it is far larger than expected")
            for member in members:
                member.filename = str(names[member].relative_to(top))
            return members
    raise zipfile.BadZipFile(f"it lacks one of {', '.join(_PARTS)}")


def _read_through(dataset: Dataset, source: str) -> None:
    train, test = dataset.splits.values()
    if dataset.problems or not test:
        raise InputError(dataset.problems[0] if dataset.problems else f"{TEST_LIST} names no image")
    for example in track(train + test, "checking SIFT Flow"):
        assert example.read_labels
        example.read_labels(example.rendering().shape)
    counts = len(train + test), len(test), len(dataset.classes)
    if counts != (published := (2688, 200, 33)):
        in_words = "{:,} images, {:,} test images and {:,} classes".format
        log.warning(
            f"{source}: has {in_words(*counts)}, but SIFT Flow has {in_words(*published)}. "
            "Results will not compare with published ones."
        )
