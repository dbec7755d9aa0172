"""`--on docker` and the exported Compose file, on a real Docker Engine."""

import json
import shutil
import signal

import numpy as np
import pytest

from tests.deploy.indexes import write_indexes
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
from tests.hosts import engine as engines
from tests.hosts.processes import wait_until
from tests.needs import ROOT, need_programs, need_root
from tests.running import finished, models, node_status, started, summary, zoma

pytestmark = pytest.mark.slow

BUILD_SECONDS = 200
CPU_QUOTA = "cat /sys/fs/cgroup/cpu.max 2>/dev/null || cat /sys/fs/cgroup/cpu/cpu.cfs_quota_us"


@pytest.fixture(scope="module")
def daemon():
    need_root()
    need_programs(*engines.PROGRAMS)
    with engines.docker_engine() as running:
        yield running


@pytest.fixture
def engine(daemon):
    yield daemon
    daemon.remove_containers()
    daemon.docker("network", "prune", "--force")


def write(run, nodes=({},) * 4, **settings):
    return write_awkward(
        run.parent, nodes, **{"deploy": {"docker": {"base_image": engines.BASE_IMAGE}}} | settings
    )


def beside(engine):
    return {"env": engine.env, "host": engine.namespace}


def launched(engine, run, *nodes, **settings):
    return started("run", write(run, *nodes, **settings), "--on", "docker", "--out", run, **beside(engine))


def inspected(engine):
    return json.loads(engine.docker("inspect", *engine.docker("ps", "--all", "--quiet").split()))


def containers(engine):
    return {each["Config"]["Labels"]["zoma.node"]: each for each in inspected(engine)}


def networks(engine):
    return engine.docker("network", "ls", "--quiet", "--filter", "type=custom").split()


def assert_all_is_removed(engine, run):
    assert not engine.docker("ps", "--all", "--quiet") and not engine.docker("volume", "ls", "--quiet")
    assert not networks(engine)
    assert not [file for file in files_in(run) if file.endswith((".secret", "/pid"))]


def test_four_confined_containers_give_the_local_model_though_one_is_killed(engine, run, expected):
    nodes = [{"dial_only": True}, {}, {"cpus": 0.5, "memory": "256 MiB"}, {}]
    with launched(engine, run, nodes, extra=events(hold=0)) as launcher:
        wait_for_hold(run, launcher, BUILD_SECONDS)
        found = containers(engine)
        limited = found[NAMES[2]]
        assert sorted(found) == sorted(NAMES)
        assert limited["HostConfig"]["Memory"] == 256 << 20
        assert engine.docker("exec", limited["Id"], "sh", "-c", CPU_QUOTA).split()[0] == "50000"
        assert int(engine.docker("exec", limited["Id"], "id", "-u")) != 0
        seen = engine.docker(
            "exec", limited["Id"], "find", "/zoma", "-name", "*.secret", "-o", "-name", "*.csv"
        )
        assert {line.rpartition("/")[2] for line in seen.splitlines()} == {
            f"{NAMES[2]}.secret",
            f"{NAMES[2]}.csv",
        }
        (network,) = json.loads(engine.docker("network", "inspect", *networks(engine)))
        assert network["Internal"] and len(network["Containers"]) == 4
        engine.docker("kill", found[NAMES[1]]["Id"])
        release(run)
        output = finished(launcher)
    assert np.array_equal(models(run), expected)
    assert f"node {NAMES[1]} was killed by SIGKILL; restart 1 of 5" in output
    result = summary(run)
    assert (result["backend"], result["restarts"], result["not_enforced"]) == ("docker", 1, [])
    assert result["emulated"] == {"nodes": {NAMES[2]: {"cpus": 0.5, "memory": "256 MiB"}}}
    assert_all_is_removed(engine, run)


def test_a_node_that_outgrows_its_memory_is_named(engine, run):
    with launched(engine, run, [{}, {"memory": "128 MiB"}], extra=events(hog=1)) as launcher:
        output = finished(launcher, status=1)
    assert f"node {NAMES[1]} ran out of memory. Raise its `memory` of 128 MiB" in output
    assert summary(run)["status"] == "failed"
    assert_all_is_removed(engine, run)


def test_an_interrupted_run_resumes_outlives_its_launcher_and_is_collected(engine, run, expected):
    with launched(engine, run, extra=events(hold=0)) as launcher:
        wait_for_hold(run, launcher, BUILD_SECONDS)
        launcher.send_signal(signal.SIGINT)
        finished(launcher, status=130)
    assert node_status(run, NAMES[0])["state"] == "interrupted"
    assert_halted(run)
    assert_all_is_removed(engine, run)
    resume_leave_and_collect(run, **beside(engine))
    assert np.array_equal(models(run), expected)
    assert_all_is_removed(engine, run)


def test_under_min_nodes_a_run_does_without_a_removed_container_and_one_out_of_restarts(engine, run):
    file = write_fleet(
        run.parent, [{}] * 5, restarts=0, deploy={"docker": {"base_image": engines.BASE_IMAGE}}
    )
    with started("run", file, "--on", "docker", "--out", run, **beside(engine)) as launcher:
        wait_for_absence(run, launcher, seconds=BUILD_SECONDS)
        found = containers(engine)
        engine.docker("rm", "--force", found["1"]["Id"])
        engine.docker("kill", found["3"]["Id"])
        (run / "nodes/0/released").touch()
        output = finished(launcher)
    assert "going on without node 1" in output and "going on without node 3" in output
    assert_replays(run, "1", "3")
    assert_all_is_removed(engine, run)


def test_more_cpus_than_the_engine_has_are_refused(engine, run):
    with launched(engine, run, [{}, {"cpus": 1000}]) as launcher:
        assert f"node {NAMES[1]}: has `cpus: 1000`" in finished(launcher, status=2)
    assert_all_is_removed(engine, run)


@pytest.mark.skipif(bool(shutil.which("nvidia-container-runtime-hook")), reason="this engine offers GPUs")
def test_a_request_for_a_gpu_reaches_the_engine(engine, run):
    deploy = {"docker": {"image": engines.BASE_IMAGE}}
    with launched(engine, run, [{"device": "cuda"}, {}], deploy=deploy) as launcher:
        output = finished(launcher, status=1)
    assert f"node {NAMES[0]}: cannot start its container: the engine offers no GPU" in output
    assert_all_is_removed(engine, run)


def test_the_compose_file_builds_its_image_and_gives_the_local_model_though_a_node_crashes(
    engine, run, expected
):
    def compose(*arguments):
        command = ["docker-compose", "-f", run / "compose.yaml", *arguments]
        engine.namespace.run(command, env=engine.env, timeout=BUILD_SECONDS)

    for image in engine.docker("images", "--format", "{{.Repository}}:{{.Tag}}", "zoma").split():
        engine.docker("rmi", "--no-prune", image)  # its layers stay, and shorten the build
    file = write(
        run, [{"dial_only": True}, {}, {"cpus": 0.5, "memory": "256 MiB"}, {}], extra=events(crash=1)
    )
    zoma("export", file, "--out", run, **beside(engine))
    compose("up", "--detach")
    wait_until(lambda: not engine.docker("ps", "--quiet"), "the containers to end", 120)
    found = inspected(engine)
    assert [each["State"]["ExitCode"] for each in found] == [0] * 4
    assert max((each["HostConfig"]["NanoCpus"], each["HostConfig"]["Memory"]) for each in found) == (
        5e8,
        256 << 20,
    )
    compose("down")
    zoma("collect", run, **beside(engine))
    assert np.array_equal(models(run), expected)
    assert (summary(run)["backend"], summary(run)["restarts"]) == ("compose", 1)
    assert not engine.docker("ps", "--all", "--quiet") and not networks(engine)


def test_the_dockerfile_builds_from_a_checkout(engine):
    options = ["-f", ROOT / "docker/Dockerfile", f"--build-arg=BASE={engines.BASE_IMAGE}"]
    engine.docker("build", "-t", "by-hand", *options, ROOT, timeout=BUILD_SECONDS)
    inside = ["run", "--rm", "--network=none"]
    assert "completed" in engine.docker(*inside, "by-hand", "run", "--set=rounds=20")
    said = engine.docker(*inside, "--entrypoint=sh", "by-hand", "-c", "id -u; ls -A /opt/zoma").split()
    assert said[0] == "10001" and not {".git", ".venv", "tests"} & set(said)


def test_the_torch_image_takes_torch_from_the_index_that_is_named(engine, tmp_path):
    def built(index):
        options = [
            f"--build-arg={each}" for each in ("BASE=indexed", "VARIANT=torch", f"TORCH_INDEX={index}")
        ]
        engine.docker("build", "-t", "with-torch", "--network=none", *options, tmp_path)
        return engine.docker("run", "--rm", "--entrypoint=python3", "with-torch", "-m", "torch").strip()

    write_indexes(tmp_path)
    shutil.copy(ROOT / "docker/Dockerfile", tmp_path)
    base = f"FROM {engines.BASE_IMAGE}\nENV PIP_NO_INDEX=0 PIP_INDEX_URL=file:///opt/zoma/usual\n"
    engine.docker("build", "-t", "indexed", "-", input=base)
    assert built("file:///opt/zoma/cpu") == "2.9.0+cpu"
    with pytest.raises(RuntimeError, match="gone has no torch for this image"):
        built("file:///gone")
