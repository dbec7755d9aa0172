"""What is installed on a host, and where. pip is real, and its indexes are folders."""

import os

import pytest

from launcher.backends import torch_builds, wheel
from launcher.backends.bundle import Bundler
from launcher.backends.ssh import hosts
from launcher.backends.ssh.remote import installing
from launcher.backends.ssh.remote.wire import Refusal
from launcher.progress import Display
from tests.deploy.indexes import ZOMA_WHEEL, write_indexes
from tests.hosts.processes import run
from tests.running import write_game
from zoma_node.config.experiment import load_experiment

pytestmark = pytest.mark.slow

CPU = torch_builds.CPU_INDEX
USERS_INDEX = "file:///srv/cu118"


@pytest.fixture
def install(tmp_path, monkeypatch):
    write_indexes(tmp_path)
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", (tmp_path / "usual").as_uri())

    def installed(index, insists):
        files = tmp_path / ZOMA_WHEEL, "[torch]", tmp_path / "requirements.txt"
        answered = installing.install(tmp_path / "venv", *files, (tmp_path / index).as_uri(), insists)
        return answered, run([installing.python_in(tmp_path / "venv"), "-m", "torch"]).strip()

    return installed


def test_pip_takes_the_build_for_the_cpu_and_a_whole_environment_stays_as_it_is(install):
    assert install("cpu", insists=False) == install("usual", insists=True) == (True, "2.9.0+cpu")


def test_an_index_that_is_not_there_is_done_without_unless_the_user_named_it(install):
    with pytest.raises(Refusal, match=r"gone has no torch for this host.*deploy\.torch_index"):
        install("gone", insists=True)
    assert install("gone", insists=False) == (False, "2.9.0")


class Bare:
    """A host that answers without installing anything."""

    destination = "host"

    def __init__(self, gpu, kind="py3.11-x86_64"):
        self._described = {"python": "python3", "version": None, "kind": kind, "gpu": gpu}

    def ask(self, request, *_, **arguments):
        if request == "install":
            self.asked = arguments
        return {"describe": self._described, "install": True}.get(request)


@pytest.fixture
def asked_of(tmp_path):
    """What a host is asked to install for nodes that need torch on `devices`, or for one that needs none."""

    def asked(host, devices, **deploy):
        nodes = [{"device": device} for device in devices] or 1
        experiment = load_experiment(write_game(tmp_path, nodes, deploy=deploy))
        host.names = experiment.topology.names
        bundler = Bundler(experiment, tmp_path, uses_torch=bool(devices))
        hosts.provide_zoma(host, experiment.settings.deploy, bundler, Display())
        return host.asked

    return asked


@pytest.mark.parametrize(
    ("devices", "gpu", "deploy", "index"),
    [
        (["auto"], False, {}, CPU),
        (["cpu"], True, {}, CPU),
        (["cpu", "auto"], True, {}, ""),
        (["cuda:1"], False, {}, ""),
        (["cuda"], True, {"torch_index": USERS_INDEX}, USERS_INDEX),
        (["cpu"], False, {"torch_index": "None"}, ""),
        (["cpu"], False, {"requirements": ["scipy", "--no-index"]}, ""),
        (["cpu"], False, {"requirements": ["scipy"]}, CPU),
        ([], False, {"torch_index": USERS_INDEX}, ""),
    ],
)
def test_which_index_a_host_asks_for_torch(asked_of, devices, gpu, deploy, index):
    assert asked_of(Bare(gpu), devices, **deploy)["index"] == index


def test_whatever_is_installed_differently_gets_an_environment_of_its_own(asked_of):
    cases = [
        asked_of(Bare(False), []),
        asked_of(Bare(False), [], requirements=["scipy"]),
        asked_of(Bare(False), ["auto"]),
        asked_of(Bare(True), ["auto"]),
        asked_of(Bare(False, "py3.11-aarch64"), []),
    ]
    assert len({case["venv"] for case in cases}) == len(cases)
    assert asked_of(Bare(True), [])["venv"] == cases[0]["venv"]


def test_the_image_and_the_hosts_mean_the_same_index():
    assert f"cpu_index={CPU};".encode() in wheel.dockerfile()
