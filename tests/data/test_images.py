import gzip
from dataclasses import astuple

import numpy as np
import pytest

from tests.data.samples import idx, image_set
from tests.needs import need
from zoma_node.data.images import FILE_NAMES, image_files, read_images
from zoma_node.data.known import SYSTEM_FOLDER
from zoma_node.data.reading import digest
from zoma_node.errors import InputError


@pytest.fixture
def folder(saved, tmp_path):
    for name, array in zip(FILE_NAMES, image_set(), strict=True):
        saved(gzip.compress(idx(array)), name)
    return tmp_path


def test_fashion_mnist_has_its_published_contents():
    folder = SYSTEM_FOLDER / "fashion-mnist"
    need(folder.is_dir(), "needs Debian's package dataset-fashion-mnist")
    images = read_images(folder)
    assert (images.train_images.shape, images.test_images.shape) == ((60_000, 28, 28), (10_000, 28, 28))
    assert np.bincount(images.train_labels).tolist() == [6000] * 10
    assert np.bincount(images.test_labels).tolist() == [1000] * 10
    assert images.train_images.mean() / 255 == pytest.approx(0.2860, abs=1e-4)


@pytest.mark.parametrize(
    "respell",
    [
        str.upper,
        lambda name: name.removesuffix(".gz").replace("-idx", ".idx"),
        lambda name: name.replace("t10k", "test").replace("-", "_"),
        lambda name: f"emnist-digits-{name}",
    ],
)
def test_usual_names(saved, tmp_path, respell):
    paths = [saved(idx(array), respell(name)) for name, array in zip(FILE_NAMES, image_set(), strict=True)]
    saved(b"", f"._{FILE_NAMES[0]}")
    assert image_files(tmp_path) == paths
    for found, expected in zip(astuple(read_images(tmp_path)), image_set(), strict=True):
        assert found.dtype == np.uint8
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", FILE_NAMES)
def test_the_digest_covers_each_file(folder, saved, name):
    before = digest(folder)
    saved("unrelated", "README")
    assert digest(folder) == before
    saved("changed", name)
    assert digest(folder) != before


FAULTS = {
    "not an IDX file": (FILE_NAMES[0], b"<html>"),
    "header is incomplete": (FILE_NAMES[0], b"\0\0\x08\x03\0\0"),
    "claims 7,840,000,000 bytes": (FILE_NAMES[0], idx(np.zeros(9), (10**7, 28, 28))),
    "not 1 to": (FILE_NAMES[0], idx(np.zeros(9), (2**32 - 1,) * 3)),
    "claims 5 bytes": (FILE_NAMES[1], idx(np.zeros(6), (5,))),
    "28 x 28": (FILE_NAMES[2], idx(np.zeros((3, 8, 8)))),
    "4 labels for the 5 images": (FILE_NAMES[1], idx(np.zeros(4))),
    "image 2 has the label 10": (FILE_NAMES[3], idx(np.array([0, 10, 1]))),
    "several data sets": (f"other-{FILE_NAMES[0]}", b""),
}


@pytest.mark.parametrize("message", FAULTS)
def test_errors_name_the_cause(folder, saved, message):
    name, content = FAULTS[message]
    saved(content, name)
    with pytest.raises(InputError, match=message):
        read_images(folder)


def test_missing_files(folder):
    with pytest.raises(InputError, match="not a folder"):
        read_images(folder / FILE_NAMES[0])
    (folder / FILE_NAMES[3]).unlink()
    with pytest.raises(InputError, match=f"has no {FILE_NAMES[3]}"):
        read_images(folder)
