"""Fetches and finds SIFT Flow's files."""

import shutil
from pathlib import Path

from filelock import FileLock

from jcseg_jax.data.siftflow_archive import PARTS, TEST_LIST, unpack
from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import remove_stale_drafts
from jcseg_jax.store.cache import mark_used
from jcseg_jax.store.checksums import sha256
from jcseg_jax.store.download import DownloadError, download

ARCHIVE_URL = "http://www.cs.unc.edu/~jtighe/Papers/ECCV10/siftflow/SiftFlowDataset.zip"
MIRROR_URL = (
    "https://codeload.github.com/Gnork/rbmtoolbox/zip/93cfb8672e808fbd2f0265987925a574c46cae73"
)


def download_siftflow(folder: Path) -> None:
    """Fetches the official archive, or else the mirror, and unpacks it into `folder`."""
    if any((folder / part).exists() for part in PARTS):
        raise InputError(
            f"{folder}: already holds SIFT Flow, or part of it. Choose another folder."
        )
    archive, failures = folder / ".siftflow.zip", []
    remove_stale_drafts(folder)
    for url in (ARCHIVE_URL, MIRROR_URL):
        try:
            download(url, archive)
            unpack(archive, folder, url)
            return
        except (DownloadError, InputError) as error:
            failures.append(str(error))
        finally:
            archive.unlink(missing_ok=True)
    raise InputError(
        "Could not download SIFT Flow:\n  " + "\n  ".join(failures) + "\n"
        "Fetch either address on another machine, and set data.root to the zip file."
    )


def find_root(root: Path, cache: Path) -> Path:
    if root.is_file():
        unpacked = cache / "siftflow" / sha256(root)[:20]
        mark_used(unpacked / TEST_LIST)
        if not (unpacked / TEST_LIST).exists():
            unpacked.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(unpacked.with_suffix(".lock")):
                if not (unpacked / TEST_LIST).exists():
                    shutil.rmtree(unpacked, ignore_errors=True)
                    unpack(root, unpacked, str(root))
        return unpacked
    for path in (root / TEST_LIST, *sorted(root.glob(f"*/{TEST_LIST}"))):
        if path.exists():
            return path.parent
    raise InputError(
        f"{root}: has no {TEST_LIST}. Set data.root to SIFT Flow's folder or zip file, or run: "
        f"jcseg download siftflow {root}"
    )
