"""The model that `start_from` names: reading it, and shipping it."""

import io

import numpy as np
import pytest

from launcher.backends.bundle import Bundler, write_bundles
from tests.running import write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError
from zoma_node.store.start import read_start, start_digest


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"1,2\n", "is damaged"),
        (npz(x=[1, 2], y=[3])[:-30], "is damaged"),
        (npz(x=np.array([{}, 1], object), y=[3]), "no NPZ file of numbers"),
        (npz(weights=[1, 2]), "has no array named x"),
        (npz(x=[1, 2]), "has no y"),
        (npz(x=[1, 2, 3], y=[3]), "has x of 3, but this problem's x has 2"),
        (npz(x=[[1, 2]], y=[3]), r"x should be a vector of real numbers, not int64 of shape \(1, 2\)"),
        (npz(x=[1, np.nan], y=[3]), r"x\[1\] is nan"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_start_is_refused(tmp_path, content, cause):
    if content:
        (tmp_path / "start.npz").write_bytes(content)
    with pytest.raises(InputError, match=f"start_from: .*start.npz: .*{cause}"):
        read_start(str(tmp_path / "start.npz"), 2, 1)


def test_a_folder_stands_for_its_model(tmp_path):
    with pytest.raises(InputError, match=r"holds no model\.npz"):
        read_start(str(tmp_path), 2, 0)
    np.savez(tmp_path / "model.npz", x=[1, 2])
    assert [part.tolist() for part in read_start(str(tmp_path), 2, 0)] == [[1, 2], []]


def test_only_x_and_y_travel_and_they_keep_their_digest(tmp_path):
    x, y = np.float32([[0.1, 0.2], [0.3, 0.4]])
    np.savez(tmp_path / "model.npz", x=x, y=y, node_x=np.ones((3, 2)))
    here = load_experiment(write_game(tmp_path, start_from=".", security="none"))
    write_bundles([(tmp_path / "far", Bundler(here, tmp_path, False).bundle(["0"], here.topology))])
    there = load_experiment((tmp_path / "far").rename(tmp_path / "farther") / "experiment.yaml")
    assert there.settings.start_from == str(tmp_path / "farther/start.npz")
    with np.load(there.settings.start_from) as shipped:
        assert {name: shipped[name].tolist() for name in shipped} == {"x": x.tolist(), "y": y.tolist()}
    assert start_digest(there.settings.start_from) == start_digest(here.settings.start_from)
    assert there.shared_settings() == here.shared_settings()
