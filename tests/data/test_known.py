"""Every download here goes to a server on loopback: the `site` fixture sees to that for each test."""

import gzip
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.data.samples import idx, image_set, read_table
from tests.needs import ROOT, shared_file
from zoma_node.data import known
from zoma_node.data.images import FILE_NAMES, read_images
from zoma_node.data.known import KNOWN, fetch
from zoma_node.errors import InputError

LIKE_A9A = b"+1 123:1\n" * 32_561


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        site.requests.append(self.path)
        time.sleep(site.delay)
        if self.path[1:] not in site.files:
            self.send_error(404)
            return
        content = site.files[self.path[1:]]
        self.send_response(200)
        self.send_header("Content-Length", len(content) + site.withheld)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {"a9a": LIKE_A9A}
        server.requests = []
        server.delay = 0
        server.withheld = 0  # bytes that are announced and never sent
        server.handle_error = lambda *_: None  # clients hang up on purpose
        monkeypatch.setenv("ZOMA_DATA_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("ZOMA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.delenv("ZOMA_DATA", raising=False)
        monkeypatch.setattr(known, "SYSTEM_FOLDER", tmp_path / "system")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "served", "copy"), [("a9a", "a9a", "a9a"), ("ijcnn1", "ijcnn1.bz2", "ijcnn1.trn.bz2")]
)
def test_the_real_files_are_downloaded_once(site, tmp_path, name, served, copy):
    site.files[served] = shared_file(copy).read_bytes()
    assert fetch(name) == fetch(name) == tmp_path / "cache" / served
    assert fetch(name).read_bytes() == site.files[served]
    assert site.requests == [f"/{served}"]


def test_a_folder_of_ones_own_comes_first(site, monkeypatch):
    monkeypatch.setenv("ZOMA_DATA", str(shared_file("a9a").parent))
    assert (fetch("a9a"), fetch("ijcnn1")) == (shared_file("a9a"), shared_file("ijcnn1.trn.bz2"))
    assert site.requests == []


def test_where_the_cache_is(tmp_path, monkeypatch):
    monkeypatch.delenv("ZOMA_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert fetch("a9a") == tmp_path / "xdg/zoma/a9a"
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert fetch("a9a") == tmp_path / ".cache/zoma/a9a"


def test_images_are_downloaded_unless_the_system_has_them(site, tmp_path, monkeypatch):
    arrays = dict(zip(FILE_NAMES, image_set(), strict=True))
    shapes = {name: array.shape for name, array in arrays.items()}
    monkeypatch.setitem(KNOWN, "fashion-mnist", known.DataSet("", shapes, images=True))
    site.files = {name: gzip.compress(idx(array)) for name, array in arrays.items()}
    folder = fetch("fashion-mnist")
    assert read_images(folder).test_images.tolist() == image_set()[2].tolist()
    folder.parent.rename(tmp_path / "system")
    assert fetch("fashion-mnist") == tmp_path / "system/fashion-mnist"
    assert len(site.requests) == 4


def test_of_several_processes_one_downloads(site):
    site.delay = 1
    command = [
        sys.executable,
        "-c",
        "from zoma_node.data.known import *; print(DataFile(fetch('a9a')).count)",
    ]
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda _: subprocess.check_output(command, cwd=ROOT, timeout=60), range(4)))
    assert outputs == [b"32561\n"] * 4
    assert site.requests == ["/a9a"]


def test_thirty_waiters_share_one_failure_and_then_one_download(site):
    site.files = {}
    site.delay = 1
    with ThreadPoolExecutor(30) as pool:
        attempts = [pool.submit(fetch, "a9a") for _ in range(30)]
        assert all("404" in str(attempt.exception()) for attempt in attempts)
        assert len(site.requests) == 1
        site.files = {"a9a": LIKE_A9A}
        site.delay = 0.1
        (path,) = set(pool.map(fetch, ["a9a"] * 30))
    assert (len(read_table(path)), len(site.requests)) == (32_561, 2)


@pytest.mark.parametrize(
    ("fault", "limit", "message"),
    [
        ({"files": {}}, {}, "404"),
        ({"files": {"a9a": b"<html>Please log in</html>"}}, {}, "is not the data set"),
        ({"files": {"a9a": LIKE_A9A[9:]}}, {}, r"shape \(32560, 123\)"),
        ({"withheld": 1}, {}, "closed early"),
        ({"delay": 1}, {"SILENCE_SECONDS": 0.05}, "timed out"),
        ({"delay": 0.1}, {"DOWNLOAD_SECONDS": 0.05}, "took over"),
        ({}, {"DOWNLOAD_BYTES": 1000}, "larger than 1,000 bytes"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(
    site, tmp_path, monkeypatch, fault, limit, message
):
    vars(site).update(fault)
    for name, value in limit.items():
        monkeypatch.setattr(known, name, value)
    with pytest.raises(InputError, match=message) as caught:
        fetch("a9a")
    assert f"save it as {tmp_path / 'cache/a9a'}" in str(caught.value)
    assert [path.name for path in (tmp_path / "cache").iterdir()] == [".a9a.lock"]


def test_a_cache_that_cannot_be_written(saved):
    saved("a file is in the way", "cache")
    with pytest.raises(InputError, match="ZOMA_CACHE"):
        fetch("a9a")


def test_a_misspelt_name():
    with pytest.raises(InputError, match="Did you mean 'ijcnn1'"):
        fetch("ijcnn")
