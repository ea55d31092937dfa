"""Fetches, unpacks and finds SIFT Flow's files."""

import shutil
import tempfile
import urllib.parse
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from filelock import FileLock

from jcseg_jax.errors import InputError
from jcseg_jax.store.download import DownloadError, download, sha256

ARCHIVE_URL = "http://www.cs.unc.edu/~jtighe/Papers/ECCV10/siftflow/SiftFlowDataset.zip"
MIRROR_URL = (
    "https://codeload.github.com/Gnork/rbmtoolbox/zip/93cfb8672e808fbd2f0265987925a574c46cae73"
)
_TEST_LIST = "TestSet1.txt"
_PARTS = (_TEST_LIST, "Images", "SemanticLabels")
_MAX_UNPACKED_BYTES = 4 << 30


def download_siftflow(folder: Path) -> None:
    """Fetches the official archive, or else the mirror, and unpacks it into `folder`."""
    if any((folder / part).exists() for part in _PARTS):
        raise InputError(
            f"{folder}: already holds SIFT Flow, or part of it. Choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    failures = []
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        for url in (ARCHIVE_URL, MIRROR_URL):
            archive = Path(scratch, f"{urllib.parse.urlsplit(url).hostname}.zip")
            try:
                download(url, archive)
                return _unpack(archive, folder)
            except (DownloadError, InputError) as error:
                failures.append(str(error))
    raise InputError(
        "Could not download SIFT Flow:\n  " + "\n  ".join(failures) + "\n"
        "Fetch either address on another machine, and set data.root to the zip file."
    )


def find_root(root: Path, cache: Path) -> Path:
    if root.is_file():
        unpacked = cache / "siftflow" / sha256(root)[:20]
        if not (unpacked / _TEST_LIST).exists():
            unpacked.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(unpacked.with_suffix(".lock")):
                if not (unpacked / _TEST_LIST).exists():
                    shutil.rmtree(unpacked, ignore_errors=True)
                    _unpack(root, unpacked)
        return unpacked
    for path in (root / _TEST_LIST, *sorted(root.glob(f"*/{_TEST_LIST}"))):
        if path.exists():
            return path.parent
    raise InputError(
        f"{root}: has no {_TEST_LIST}. Set data.root to SIFT Flow's folder or zip file, or run: "
        f"jcseg download siftflow {root}"
    )


def _unpack(path: Path, folder: Path) -> None:
    """Unpacks only the data set's own parts. The test list comes last, and marks completion."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with (
            zipfile.ZipFile(path) as archive,
            tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch,
        ):
            for member, name in _members(archive):
                target = Path(scratch, name)
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as source, target.open("wb") as file:
                    shutil.copyfileobj(source, file)
            for part in reversed(_PARTS):
                Path(scratch, part).rename(folder / part)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{path}: is no SIFT Flow archive ({error}). Download it again.") from None


def _members(archive: zipfile.ZipFile) -> list[tuple[zipfile.ZipInfo, PurePosixPath]]:
    files = [
        (member, PurePosixPath(member.filename.replace("\\", "/")))
        for member in archive.infolist()
        if not member.is_dir()
    ]
    for member, name in files:
        if name.is_absolute() or ".." in name.parts or ":" in member.filename:
            raise zipfile.BadZipFile(f"'{name}' points outside the folder")
    for base in (name.parent for _, name in files if name.name == _TEST_LIST):
        inside = [(m, name.relative_to(base)) for m, name in files if name.is_relative_to(base)]
        wanted = [(member, name) for member, name in inside if name.parts[0] in _PARTS]
        if sum(member.file_size for member, _ in wanted) > _MAX_UNPACKED_BYTES:
            raise zipfile.BadZipFile("it is far larger than expected")
        if {name.parts[0] for _, name in wanted} == set(_PARTS):
            return wanted
    raise zipfile.BadZipFile(f"it lacks one of {', '.join(_PARTS)}")
