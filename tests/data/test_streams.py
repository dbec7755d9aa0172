import bz2
import gzip
import hashlib
import lzma
import os
import tracemalloc

import numpy as np
import pytest

from tests.data.samples import npy, npz, read_table
from zoma_node import limits
from zoma_node.data.reading import digest
from zoma_node.errors import InputError

TEXTS = {"libsvm": "1 1:1.5 2:2\n0 2:3\n", "csv": "größe,b,y\n1.5,2,1\n0,3,0\n"}
CONTENTS = {name: text.encode() for name, text in TEXTS.items()} | {
    "npy": npy([[1.5, 2, 1], [0, 3, 0]]),
    "npz": npz(x=[[1.5, 2], [0, 3]], y=[1, 0]),
}
PACKERS = pytest.mark.parametrize("packer", [gzip, bz2, lzma], ids=["gz", "bz2", "xz"])


def assert_is_the_sample(path):
    table = read_table(path)
    assert (table.dense().tolist(), table.labels.tolist()) == ([[1.5, 2], [0, 3]], [1, 0])


@PACKERS
@pytest.mark.parametrize("kind", CONTENTS)
def test_format_and_compression_are_told_by_content(saved, kind, packer):
    assert_is_the_sample(saved(packer.compress(CONTENTS[kind])))
    assert_is_the_sample(saved(CONTENTS[kind], "unpacked-by-a-browser.gz"))


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_newlines(saved, kind, newline, encoding):
    content = TEXTS[kind].replace("\n", newline).encode(encoding)
    assert_is_the_sample(saved(content))
    assert_is_the_sample(saved(gzip.compress(content)))


@PACKERS
@pytest.mark.parametrize("kind", CONTENTS)
def test_a_cut_file_is_not_read_in_part(saved, kind, packer):
    with pytest.raises(InputError, match="cut short"):
        read_table(saved(packer.compress(CONTENTS[kind])[:-6]))


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_table(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@PACKERS
@pytest.mark.parametrize("filling", [b"\0", b"7", b"\n", b"1,0\n", b"1 1:1\n"])
def test_four_gigabytes_of_bomb_are_refused_in_little_memory(saved, packer, filling):
    bomb = packer.compress(filling * ((1 << 20) // len(filling))) * 4096
    assert peak_of_refusal(saved(bomb), "expands to over") < 20 << 20


def test_a_bomb_behind_ordinary_rows(saved):
    ordinary = "".join(f"1 {index}:1\n" for index in range(1, 30_000)).encode()
    bomb = bz2.compress(ordinary) + bz2.compress(b"7" * (1 << 20)) * 4096
    assert peak_of_refusal(saved(bomb), "expands to over") < 80 << 20


def test_repetitive_data_is_no_bomb(saved):
    assert len(read_table(saved(bz2.compress(b"1 1:1\n" * 100_000)))) == 100_000


def test_binary_files_are_not_taken_for_text(saved):
    with pytest.raises(InputError, match="line 3: this is not text"):
        read_table(saved(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"))


def test_a_bomb_in_an_npz_is_refused_unread(saved):
    bomb = npz(np.savez_compressed, x=np.zeros((1 << 15, 1 << 10), np.uint8), y=np.zeros(1 << 15))
    assert peak_of_refusal(saved(bomb), "expands to over") < 1 << 20


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_content(saved, monkeypatch, pack):
    monkeypatch.setattr(limits, "DATA_BYTES", 6000)
    assert len(read_table(saved(pack(b"1 1:1\n" * 1000)))) == 1000
    with pytest.raises(InputError, match="limit of 6,000 bytes"):
        read_table(saved(pack(b"1 1:1\n" * 1001)))


def test_the_line_limit(saved, monkeypatch):
    monkeypatch.setattr(limits, "DATA_LINE_BYTES", 1000)
    with pytest.raises(InputError, match="line 2: longer than the limit"):
        read_table(saved("1 1:1\n1" + " " * 500_000))


@pytest.mark.parametrize("read", [read_table, digest])
def test_what_is_not_a_file(tmp_path, read):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("absent", "no such file"), ("pipe", "is a pipe"), ("", "folder|has no train")]:
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_the_digest_is_of_all_the_bytes(saved):
    content = np.random.default_rng(0).bytes(1_000_000)
    assert digest(saved(content)) == hashlib.sha256(content).hexdigest()[:16]


def test_a_heading_that_begins_like_bzip2_is_text(saved):
    assert len(read_table(saved("BZh,y\n0.5,0\n0.2,1\n"))) == 2
