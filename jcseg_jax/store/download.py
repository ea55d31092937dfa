"""Fetches a file over HTTP, whole or not at all."""

import hashlib
import http.client
import urllib.request
from pathlib import Path

from tqdm.auto import tqdm

from jcseg_jax.store.atomic import replacing

_TIMEOUT_SECONDS = 30
_MAX_BYTES = 4 << 30


class DownloadError(Exception):
    pass


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def download(url: str, path: Path, sha256_prefix: str = "", *, quiet: bool = False) -> None:
    state, received = hashlib.sha256(), 0
    with replacing(path, durable=not quiet) as file:
        try:
            response = urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS)
        except (OSError, http.client.HTTPException) as error:
            raise DownloadError(f"{url}: {error}") from None
        expected = response.length
        bar = tqdm(
            desc=path.name, total=expected, unit="B", unit_scale=True, delay=1, disable=quiet
        )
        with response, bar:
            while chunk := _read(url, response):
                file.write(chunk)
                state.update(chunk)
                received += len(chunk)
                bar.update(len(chunk))
                if received > _MAX_BYTES:
                    raise DownloadError(f"{url}: is far larger than expected")
        if expected is not None and received != expected:
            raise DownloadError(f"{url}: the transfer was cut at {received} of {expected} bytes")
        if not state.hexdigest().startswith(sha256_prefix):
            raise DownloadError(f"{url}: its SHA-256 does not start with {sha256_prefix}")


def _read(url: str, response: http.client.HTTPResponse) -> bytes:
    try:
        return response.read(1 << 20)
    except (OSError, http.client.HTTPException) as error:
        raise DownloadError(f"{url}: the transfer was cut ({error!r})") from None
