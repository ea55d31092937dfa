"""Fetches a file over HTTP, whole or not at all, with retries that resume where they can."""

import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.request
from pathlib import Path

from jcseg_jax.runtime.progress import tqdm
from jcseg_jax.store.atomic import blaming, patiently
from jcseg_jax.store.checksums import sha256
from jcseg_jax.store.partial import PartialFile, partial_file

_TIMEOUT_SECONDS = 30
_MAX_BYTES = 4 << 30
# Between attempts. One that gets further than any before it starts the count again.
_PAUSES_SECONDS = (0.5, 1.0, 2.0, 4.0)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_BAD_RANGE = 416
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")


class DownloadError(Exception):
    pass


class _PassingError(DownloadError):
    """Another attempt may succeed."""


def download(url: str, path: Path, sha256_prefix: str = "", *, quiet: bool = False) -> None:
    """After a failure or an interrupt, what can be resumed stays in a hidden file beside `path`."""
    bar = tqdm(desc=path.name, unit="B", unit_scale=True, delay=1, disable=quiet)
    with bar, partial_file(url, path.parent) as part, blaming(path, part.path):
        pauses, furthest = iter(_PAUSES_SECONDS), part.size
        while True:
            try:
                _attempt(url, part, sha256_prefix, bar)
                break
            except _PassingError as error:
                if part.size > furthest:
                    pauses, furthest = iter(_PAUSES_SECONDS), part.size
                if (pause := next(pauses, None)) is None:
                    raise DownloadError(str(error)) from None
                time.sleep(pause)
        patiently(lambda: part.path.replace(path))


def _attempt(url: str, part: PartialFile, sha256_prefix: str, bar: tqdm) -> None:
    with _open(url, part) as response:
        resumed = response.status == http.HTTPStatus.PARTIAL_CONTENT
        if not resumed:
            part.restart(response.length, _version(response), _takes_ranges(response))
        elif _continues(response, part):
            part.resumable = True
        else:
            part.restart()
            raise _PassingError(f"{url}: sent another part than was asked for")
        bar.total, bar.n = part.total, part.size
        with part.path.open("ab") as file:
            while chunk := _read(url, response):
                file.write(chunk)
                bar.update(len(chunk))
                if max(file.tell(), part.total or 0) > _MAX_BYTES:
                    part.resumable = False
                    raise DownloadError(f"{url}: is far larger than expected")
            file.flush()
            os.fsync(file.fileno())
    if part.total not in (None, part.size):
        raise _PassingError(f"{url}: the transfer was cut at {part.size} of {part.total} bytes")
    if not sha256(part.path).startswith(sha256_prefix):
        part.restart()
        # The fault may lie in the bytes from before.
        failure = _PassingError if resumed else DownloadError
        raise failure(f"{url}: its SHA-256 does not start with {sha256_prefix}")


def _open(url: str, part: PartialFile) -> http.client.HTTPResponse:
    request = urllib.request.Request(url)
    # Servers need not say that they take ranges, and one that does not sends the whole file.
    if part.size and part.total:
        request.add_header("Range", f"bytes={part.size}-")
        if part.version:
            request.add_header("If-Range", part.version)
    try:
        return urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == _BAD_RANGE:
            part.restart()
        passing, cause = error.code in (*_PASSING_STATUSES, _BAD_RANGE), str(error)
    except (OSError, http.client.HTTPException) as error:
        passing = not isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError)
        cause = str(error)
    raise (_PassingError if passing else DownloadError)(f"{url}: {cause}")


def _version(response: http.client.HTTPResponse) -> str:
    """What tells this version of the file from others. `If-Range` takes no weak ETag."""
    tag = response.headers.get("ETag", "")
    return tag if tag and not tag.startswith("W/") else response.headers.get("Last-Modified", "")


def _takes_ranges(response: http.client.HTTPResponse) -> bool:
    return response.headers.get("Accept-Ranges") == "bytes" and response.length is not None


def _continues(response: http.client.HTTPResponse, part: PartialFile) -> bool:
    found = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
    fits = found is not None and (int(found[1]), int(found[2])) == (part.size, part.total)
    return fits and _version(response) in ("", part.version)


def _read(url: str, response: http.client.HTTPResponse) -> bytes:
    try:
        # Unlike `read`, this does not lose what came before an error.
        return response.read1(1 << 20)
    except (OSError, http.client.HTTPException) as error:
        raise _PassingError(f"{url}: the transfer was cut ({error!r})") from None
