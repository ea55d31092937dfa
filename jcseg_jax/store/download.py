"""Fetches a file over HTTP, whole or not at all."""

import time
from pathlib import Path

from jcseg_jax.runtime.progress import tqdm
from jcseg_jax.store.atomic import drafting, move
from jcseg_jax.store.checksums import sha256

_PAUSES_SECONDS = (0.5, 1.0, 2.0, 4.0)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class DownloadError(Exception):
    pass


def download(url: str, path: Path, sha256_prefix: str = "") -> None:
    """`Pooch.fetch` would take no prefix, and leave a file that only this user can read."""
    import pooch  # Slow to import.
    from requests import RequestException

    with drafting(path) as draft:
        for pause in (*_PAUSES_SECONDS, None):
            try:
                # Pooch sets the total, but ignores a bar that has none.
                with tqdm(desc=path.name, total=1, unit="B", unit_scale=True, delay=1) as bar:
                    pooch.HTTPDownloader(bar, chunk_size=1 << 16)(url, draft, None)
                break
            except RequestException as error:
                status = None if error.response is None else error.response.status_code
                if pause is None or status not in (None, *_PASSING_STATUSES):
                    raise DownloadError(f"{url}: {error}") from None
                time.sleep(pause)
        if not sha256(draft).startswith(sha256_prefix):
            raise DownloadError(f"{url}: its SHA-256 does not start with {sha256_prefix}")
        move(draft, path)
