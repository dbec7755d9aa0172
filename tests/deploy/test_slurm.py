"""`--on slurm` on a real Slurm with two compute nodes."""

import json
import re
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from tests.deploy.samples import (
    NAMES,
    assert_halted,
    assert_replays,
    events,
    files_in,
    release,
    resume_leave_and_collect,
    wait_for_absence,
    wait_for_hold,
    write_awkward,
    write_fleet,
)
from tests.hosts import namespaces
from tests.hosts import slurm as clusters
from tests.hosts.processes import wait_until, written
from tests.needs import need_programs, need_root
from tests.running import finished, models, overview, started, summary, zoma
from zoma_node.config.experiment import load_experiment

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    need_root()
    need_programs(*clusters.PROGRAMS, "salloc")
    with namespaces.Network(2) as net, clusters.slurm_cluster(net) as running:
        yield running


@pytest.fixture
def slurm(cluster):
    yield cluster
    left = cluster.jobs()
    if left:
        cluster.run(["scancel", *left])
    wait_until(cluster.idle, "the cluster to be idle")


def on_login_node(slurm, inside=()):
    """`inside` is a command that makes an allocation. The filter in the environment must hide no job."""
    host = SimpleNamespace(command=lambda argv: slurm.command([*inside, *argv]))
    return {"host": host, "env": {"SQUEUE_PARTITION": "another"}}


def launched(slurm, run, *options, inside=(), **settings):
    nodes = [{"dial_only": True}, {}, {}, {}]
    file = write_awkward(run.parent, nodes, deploy={"slurm": {"options": list(options)}}, **settings)
    return started("run", file, "--on", "slurm", "--out", run, **on_login_node(slurm, inside))


def submitted(run):
    """The id of the job, once the launcher has noted it."""

    def deployment():
        return (run / "launch.json").exists() and json.loads((run / "launch.json").read_text())["deployment"]

    wait_until(deployment, "the job to be submitted")
    return deployment()["job"]["id"]


def state(slurm, job):
    return slurm.run(["squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T"]).strip()


def assert_nothing_is_left(slurm, run):
    wait_until(lambda: not slurm.jobs(), "the job to end")
    assert not (run / ".slurm").exists()


def test_a_submitted_job_gives_the_local_model_though_a_node_crashes(slurm, run, expected):
    with launched(slurm, run, "--nodes=2", extra=events(hold=0, crash=1)) as launcher:
        wait_for_hold(run, launcher)
        job = submitted(run)
        placed = load_experiment(run / ".slurm/experiment-0.yaml").topology
        release(run)
        output = finished(launcher)
    assert np.array_equal(models(run), expected)
    assert {node.address.host for node in placed.nodes} == {"host0", "host1"}
    assert f"node {NAMES[1]} was killed by SIGKILL; restart 1 of 5" in output
    assert (summary(run)["backend"], summary(run)["restarts"]) == ("slurm", 1)
    assert_nothing_is_left(slurm, run)
    assert state(slurm, job) == "COMPLETED"


@pytest.mark.parametrize(
    "inside", [["salloc", "--nodes=2", "--ntasks=4"], ["srun", "--ntasks=1"]], ids=["salloc", "one-cpu-step"]
)
def test_inside_an_allocation_no_job_is_submitted(slurm, run, expected, inside):
    with launched(slurm, run, inside=inside) as launcher:
        output = finished(launcher)
    assert "running in Slurm job" in output and "submitted" not in output
    assert np.array_equal(models(run), expected)
    assert_nothing_is_left(slurm, run)


def test_a_cancelled_job_resumes_outlives_its_launcher_and_is_collected(slurm, run, expected):
    with launched(slurm, run, extra=events(hold=0)) as launcher:
        wait_for_hold(run, launcher)
        slurm.run(["scancel", submitted(run)])
        assert re.search(r"error: node .* Slurm job", finished(launcher, status=1))
    assert_halted(run)
    assert_nothing_is_left(slurm, run)
    resume_leave_and_collect(run, **on_login_node(slurm))
    assert np.array_equal(models(run), expected)
    assert_nothing_is_left(slurm, run)


@pytest.mark.parametrize("way", ["ctrl-c", "collect --stop", "the allocation is cancelled"])
def test_every_way_to_stop_a_job_saves_its_round(slurm, run, way):
    inside = ["srun", "--ntasks=1"] if "allocation" in way else []
    with launched(slurm, run, inside=inside, extra=events(hold=0)) as launcher:
        wait_for_hold(run, launcher)
        if way == "ctrl-c":
            launcher.send_signal(signal.SIGINT)
            finished(launcher, status=130)
        elif inside:
            slurm.run(["scancel", submitted(run)])
            wait_until((run / "summary.json").exists, "the summary")
    if way == "collect --stop":
        zoma("collect", run, "--stop", **on_login_node(slurm))
    assert_halted(run)
    assert_nothing_is_left(slurm, run)


def test_under_min_nodes_a_job_does_without_a_task_that_never_starts_and_a_failed_machine(slurm, run):
    prolog = written(run.parent / "prolog", "#!/bin/sh", '[ "$SLURM_PROCID" != 4 ]')
    prolog.chmod(0o755)
    options = ["--nodes=2", "--ntasks-per-node=3", f"--export=ALL,SLURM_TASK_PROLOG={prolog}"]
    file = write_fleet(run.parent, [{}] * 5, deploy={"slurm": {"options": options}})
    with started("run", file, "--on", "slurm", "--out", run, **on_login_node(slurm)) as launcher:
        wait_for_absence(run, launcher, 4)
        slurm.run(
            ["scontrol", "update", "NodeName=host1", "State=DOWN", "Reason=test"]
        )  # it returns by itself
        (run / "nodes/0/released").touch()
        output = finished(launcher)
    assert "nodes 3, 4 were absent at the end" in output
    assert_replays(run, "3", "4")
    assert_nothing_is_left(slurm, run)


def test_ctrl_c_takes_a_waiting_job_out_of_the_queue(slurm, run):
    with launched(slurm, run, "--hold") as launcher:
        job = submitted(run)
        assert overview(run, **on_login_node(slurm))["status"] == "queued"
        launcher.send_signal(signal.SIGINT)
        finished(launcher, status=130)
    assert state(slurm, job) == "CANCELLED"
    assert_nothing_is_left(slurm, run)


def test_a_stored_id_that_now_names_another_job_cancels_nothing(slurm, run):
    with launched(slurm, run, "--hold"):
        job = submitted(run)
    other = slurm.run(["sbatch", "--parsable", "--hold", "--output=/dev/null", "--wrap=true"]).strip()
    stored = (run / "launch.json").read_text()
    (run / "launch.json").write_text(stored.replace(f'"{job}"', f'"{other}"'))
    assert submitted(run) == other
    assert "before any node had started" in zoma("collect", run, "--stop", **on_login_node(slurm))
    assert state(slurm, other) == "PENDING"


def test_options_that_slurm_refuses_leave_no_run(slurm, run):
    with launched(slurm, run, "--partition=nowhere") as launcher:
        output = finished(launcher, status=1)
    assert "Check `deploy.slurm.options`" in output and "invalid partition" in output.lower()
    assert not files_in(run) and not slurm.jobs()
