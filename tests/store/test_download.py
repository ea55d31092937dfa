import hashlib
import http.server
import threading

import numpy as np
import pytest

from jcseg_jax.store import download as module
from jcseg_jax.store.download import DownloadError, download

DATA, OTHER = (np.random.default_rng(seed).bytes(1000) for seed in range(2))
SHA256 = hashlib.sha256(DATA).hexdigest()


class Handler(http.server.BaseHTTPRequestHandler):
    """Answers each request by the next step of the server's script, and in full after the last."""

    def do_GET(self):
        step = self.server.script.pop(0) if self.server.script else {}
        data, tag = step.get("data", DATA), step.get("tag", '"1"')
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.starts.append(start)
        if "status" in step:
            return self.send_error(step["status"])
        if not self.server.ranges or self.headers.get("If-Range", tag) != tag:
            start = 0
        start = step.get("start", start)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(data) - start))
        if tag:
            self.send_header("ETag", tag)
        if self.server.ranges:
            self.send_header("Accept-Ranges", "bytes")
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(data) - 1}/{len(data)}")
        self.end_headers()
        self.wfile.write(data[start:][: step.get("send")])

    def log_message(self, *_):
        pass


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(module, "_PAUSES_SECONDS", [0] * 4)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.script, httpd.starts, httpd.ranges = [], [], True
        httpd.url = f"http://127.0.0.1:{httpd.server_port}/file"
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("script", "starts"),
    [
        ([{"status": 503}, {"status": 429}], [0, 0, 0]),
        ([{"send": 100}] * 9, list(range(0, 1000, 100))),
        ([{"send": 300, "tag": ""}, {"tag": ""}], [0, 300]),
        ([{"send": 300, "data": OTHER, "tag": '"0"'}], [0, 300]),
        ([{"send": 300, "data": OTHER, "tag": '"0"'}, {"start": 300}], [0, 300, 0]),
        ([{"send": 300}, {"start": 200}], [0, 300, 0]),
        ([{"send": 300}, {"status": 416}], [0, 300, 0]),
    ],
    ids=["busy", "many cuts", "no tag", "changed", "ignores If-Range", "wrong part", "bad range"],
)
def test_retries_give_the_whole_file(site, tmp_path, script, starts):
    site.script = list(script)
    download(site.url, tmp_path / "f")
    assert (contents(tmp_path), site.starts) == ({"f": DATA}, starts)


def test_a_server_without_ranges_sends_it_again(site, tmp_path):
    site.ranges, site.script = False, [{"send": 300}]
    download(site.url, tmp_path / "f")
    assert contents(tmp_path) == {"f": DATA}


def test_wrong_bytes_from_before_are_fetched_again(site, tmp_path):
    site.script = [{"send": 300, "data": OTHER}]
    download(site.url, tmp_path / "f", SHA256)
    assert (contents(tmp_path), site.starts) == ({"f": DATA}, [0, 300, 0])


def test_the_next_command_resumes(site, tmp_path):
    site.script = [{"send": 300}] + [{"status": 503}] * 4
    with pytest.raises(DownloadError, match="503"):
        download(site.url, tmp_path / "f", SHA256)
    assert not (tmp_path / "f").exists()
    site.starts.clear()
    download(site.url, tmp_path / "f", SHA256)
    assert (contents(tmp_path), site.starts) == ({"f": DATA}, [300])


@pytest.mark.parametrize(
    ("step", "cause", "attempts"),
    [({"status": 404}, "404", 1), ({"data": OTHER}, "SHA-256", 1), ({"send": 0}, "cut", 5)],
)
def test_a_failure_ends_and_keeps_the_previous_file(site, tmp_path, step, cause, attempts):
    (tmp_path / "f").write_bytes(b"old")
    site.script = [step] * 9
    with pytest.raises(DownloadError, match=cause):
        download(site.url, tmp_path / "f", SHA256)
    assert (contents(tmp_path), len(site.starts)) == ({"f": b"old"}, attempts)
