"""What is shipped to a host: ZOMA's own wheel and a node's bundle. Run by hand, and then collected."""

import contextlib
import json
import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from launcher.backends.bundle import Bundler, write_bundles
from launcher.backends.wheel import digest, own_wheel
from tests.deploy.samples import NAMES, RUN, events, files_in, release, wait_for_hold, write_awkward
from tests.hosts.processes import run
from tests.needs import ROOT
from tests.running import finished, loopback_nodes, models, started, summary, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.net.keys import make_keys


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    wheel = own_wheel()
    (folder / wheel.name).write_bytes(wheel.content)
    options = ["--no-index", "--no-deps", "--target", folder / "site"]
    run([sys.executable, "-m", "pip", "install", *options, folder / wheel.name])
    return folder / "site"


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory, installed):
    """Each node runs the installed wheel on its own bundle, while the user's folder is out of sight."""
    folder = tmp_path_factory.mktemp("by-hand")
    bundles, outs = ([folder / f"{kind} {k}" for k in range(4)] for kind in ("bundle", RUN))
    with loopback_nodes(NAMES) as nodes, contextlib.ExitStack() as stack:
        file = write_awkward(folder, nodes, extra=events(hold=0), topology={"profile": {"cpus": 1}})
        experiment = load_experiment(file)
        make_keys(folder / "keys", NAMES)
        bundler = Bundler(experiment, folder / "keys", uses_torch=False)
        write_bundles(
            zip(bundles, (bundler.bundle([name], experiment.topology) for name in NAMES), strict=True)
        )
        hidden = file.parent.rename(folder / "hidden")
        env = {"PYTHONPATH": str(installed)}
        processes = [
            stack.enter_context(
                started("node", "experiment.yaml", f"--name={name}", f"--out={out}", cwd=bundle, env=env)
            )
            for name, bundle, out in zip(NAMES, bundles, outs, strict=True)
        ]
        wait_for_hold(outs[0], processes[0])
        early = zoma("collect", *outs, "--out", folder / "early", status=1)
        release(outs[0])
        for process in processes:
            finished(process)
    hidden.rename(file.parent)
    return SimpleNamespace(file=file, bundles=bundles, outs=outs, early=early, fetched=folder / "early")


def test_the_installed_wheel_can_pack_itself_again(installed):
    code = "import launcher.backends.wheel as w; print(w.__file__, w.digest(w.own_wheel().content))"
    place, packed = run([sys.executable, "-c", code], cwd=installed).rsplit(maxsplit=1)
    assert place.startswith(str(installed)) and packed == digest(own_wheel().content)
    assert (installed / "launcher/backends/containers/Dockerfile").read_text() == (
        ROOT / "docker/Dockerfile"
    ).read_text()
    assert "zoma, version" in run(
        [installed / "bin/zoma", "--version"], env=os.environ | {"PYTHONPATH": str(installed)}
    )


@pytest.mark.slow
def test_a_bundle_holds_only_the_code_and_the_nodes_own_data_and_key(by_hand):
    code = {
        f"code/{name}"
        for name in ("code/game.py", "code/pulls.py", "code/events.py", "code/scale.txt", "lib/shapes.py")
    }
    code |= {"code/parts/momentum.py", "code/parts/topk.py"}
    for k, (name, bundle) in enumerate(zip(NAMES, by_hand.bundles, strict=True)):
        keys = {f"keys/{name}.secret", f"keys/{NAMES[k - 1]}.public", f"keys/{NAMES[(k + 1) % 4]}.public"}
        shipped = {file for file in files_in(bundle) if "__pycache__" not in file}
        assert shipped == {"experiment.yaml", f"data/{name}/{name}.csv"} | code | keys
        assert (bundle / f"keys/{name}.secret").stat().st_mode & 0o777 == 0o600


def test_a_program_is_shipped_with_the_files_that_its_command_names(tmp_path):
    experiment = load_experiment(ROOT / "examples/controller/controller.yaml", ["security=none"])
    bundler = Bundler(experiment, tmp_path, uses_torch=False)
    write_bundles([(tmp_path, bundler.bundle(["0"], experiment.topology))])
    assert files_in(tmp_path) == {"experiment.yaml", "code/plant.pl"}
    assert load_experiment(tmp_path / "experiment.yaml").problem.directory == str(tmp_path / "code")


def test_collecting_early_and_then_again_gives_the_local_model(by_hand, expected):
    assert "the run is still going" in by_hand.early and not (by_hand.fetched / "model.npz").exists()
    places = [*by_hand.outs[:3], by_hand.outs[3] / "nodes" / NAMES[3]]
    output = zoma("collect", *places, "--out", by_hand.fetched, "--experiment", by_hand.file)
    assert "completed: 200 rounds" in output and "did not enforce the topology's cpus" in output
    assert np.array_equal(models(by_hand.fetched), expected)
    result = summary(by_hand.fetched)
    assert (result["backend"], result["not_enforced"], result["warnings"]) == ("by hand", ["cpus"], [])


def test_the_others_can_be_collected_into_one_nodes_folder(by_hand, expected, tmp_path):
    first = shutil.copytree(by_hand.outs[0], tmp_path / "first")
    zoma("collect", first, *by_hand.outs[1:], "--out", first)
    assert np.array_equal(models(first), expected)


def test_folders_that_are_not_one_whole_run_are_refused(by_hand, tmp_path):
    def refused(*arguments):
        output = zoma("collect", *arguments, "--out", tmp_path / "run", status=2)
        assert not (tmp_path / "run").exists()
        return output

    *three, last = by_hand.outs
    assert f"none of these folders holds node {NAMES[3]}" in refused(*three)
    assert "holds no node's folder" in refused(*three, tmp_path / "absent")
    other = shutil.copytree(last, tmp_path / "other")
    identity = other / "nodes" / NAMES[3] / "identity.json"
    identity.write_text(json.dumps(json.loads(identity.read_text()) | {"birth": 1}))
    assert "are from different runs" in refused(*three, other)
    changed = write_awkward(tmp_path, [{}] * 4, step_x=0.5)
    assert "step_x" in refused(*by_hand.outs, "--experiment", changed)
