import numpy as np
import pytest

import zoma
from tests.problems.helpers import experiment, from_source
from zoma_node.method.arrays import Arrays
from zoma_node.method.torch_arrays import TorchArrays

LOW = np.array([-1, 0, -np.inf, 2.0])
HIGH = np.array([1, 0, 0.5, np.inf])
CENTER = np.arange(4.0)
MEMBERS = {
    "simplex": (zoma.Simplex(), lambda p: (p >= 0).all() and np.allclose(p.sum(-1), 1)),
    "box": (zoma.Box(LOW, HIGH), lambda p: ((p >= LOW) & (p <= HIGH)).all()),
    "ball": (zoma.Ball(1.5, CENTER), lambda p: (np.linalg.norm(p - CENTER, axis=-1) < 1.5 + 1e-12).all()),
}


@pytest.mark.parametrize("arrays", [Arrays(), TorchArrays("float64", "cpu")], ids=str)
@pytest.mark.parametrize("kind", MEMBERS)
def test_a_projection_gives_the_nearest_member(kind, arrays):
    (constraint, holds) = MEMBERS[kind]
    rng = np.random.default_rng(1)
    points = np.vstack([rng.normal(size=(300, 4)) * rng.choice([0.01, 1, 100], (300, 1)), CENTER, np.ones(4)])
    project = constraint.projection(arrays, 4)
    nearest = arrays.get(project(arrays.put(points)))
    assert holds(nearest)
    # p is the projection of v exactly if (v − p)·(q − p) ≤ 0 for every member q.
    assert np.einsum("pi,pqi->pq", points - nearest, nearest - nearest[:, None]).max() < 1e-9
    np.testing.assert_allclose(arrays.get(project(arrays.put(nearest))), nearest, atol=1e-12)
    np.testing.assert_array_equal(arrays.get(project(arrays.put(points[7]))), nearest[7])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"constraint_x": zoma.Box(1, 0)}, "constraint_x: low is above high"),
        ({"constraint_x": zoma.Box(np.nan, 0)}, "low holds nan"),
        ({"constraint_x": zoma.Box(low=np.inf)}, "low holds inf"),
        ({"constraint_x": zoma.Box([0, 0, 0], 1)}, "low has 3 entries, but needs 2"),
        ({"constraint_x": zoma.Ball(0)}, "radius: should be greater than 0"),
        ({"constraint_x": "box"}, "a box needs bounds"),
        ({"constraint_x": {"kind": "simplex", "radius": 1}}, "a simplex has no `radius`"),
        ({"constraint_y": "simplex"}, "constraint_y: there is no y"),
        ({"start_x": [1, 2, 3]}, "start_x has 3 entries, but needs 2"),
    ],
)
def test_an_impossible_set_is_refused(tmp_path, keys, message):
    with pytest.raises(zoma.InputError, match=message):
        experiment({"objective": lambda *_: 0.0, "dim_x": 2} | keys).simulate()
    assert not list(tmp_path.iterdir())


def test_the_start_is_projected(tmp_path):
    code = "def loss(x, y, sample, node): return x[0]"
    made = from_source(tmp_path, code, settings={"step_x": 0}, start_x=[3, 4], constraint_x="Ball")
    np.testing.assert_allclose(made.simulate(quiet=True).x, [0.6, 0.8])
