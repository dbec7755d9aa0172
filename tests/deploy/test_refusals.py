"""A backend that cannot start says why, and leaves nothing. With an empty PATH, none can reach a host."""

import pytest

from launcher.backends.ssh.hosts import destinations
from tests.deploy.samples import files_in
from tests.needs import ROOT
from tests.running import write_game, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError


def refused(folder, on, status, env=None, **settings):
    env = {"PATH": str(folder / "none"), "DOCKER_HOST": f"unix://{folder}/none"} | (env or {})
    file = write_game(folder, **settings)
    output = zoma("run", file, "--on", on, "--out", folder / "run", env=env, status=status)
    assert not files_in(folder / "run")
    return output


def test_no_engine(tmp_path):
    assert "cannot reach a Docker Engine, so no node was started" in refused(tmp_path, "docker", 1)


def test_an_empty_docker_package_is_no_sdk(tmp_path):
    (tmp_path / "docker.py").touch()
    assert 'pip install ".[docker]"' in refused(tmp_path, "docker", 2, {"PYTHONPATH": str(tmp_path)})


def test_no_slurm(tmp_path):
    assert "there is no `srun` on the PATH" in refused(tmp_path, "slurm", 2)


def test_no_openssh(tmp_path):
    assert "Install the OpenSSH client" in refused(tmp_path, "ssh", 2, nodes=[{"address": "127.0.0.1:5600"}])


def test_the_shipped_example_is_not_dialled(tmp_path):
    output = refused(tmp_path, "ssh", 2, topology=str(ROOT / "topologies/three-hosts.yaml"))
    assert "node alpha is at 198.51.100.7, which is reserved for examples" in output


def hosts_of(folder, *nodes):
    return destinations(load_experiment(write_game(folder, list(nodes))).topology)


@pytest.mark.parametrize(
    ("node", "message"),
    [
        ({}, "gives node 0 no host"),
        ({"ssh": "me@192.0.2.1"}, "reserved for examples"),
        ({"ssh": "ssh://me@[2001:db8::1]:22"}, "reserved for examples"),
        ({"ssh": "ssh://Pi.Example.org:22"}, "reserved for examples"),
        ({"ssh": "pi", "address": "203.0.113.9:1"}, "reserved for examples"),
    ],
)
def test_a_node_needs_a_real_host(tmp_path, node, message):
    with pytest.raises(InputError, match=message):
        hosts_of(tmp_path, node)


def test_nodes_are_grouped_by_their_login(tmp_path):
    nodes = [{"ssh": "example"}, {"address": "localhost:1"}, {"ssh": "example", "address": "127.0.0.1:2"}]
    assert hosts_of(tmp_path, *nodes) == {"example": ["0", "2"], "localhost": ["1"]}
