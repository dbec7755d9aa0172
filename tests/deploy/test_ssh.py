"""`--on ssh` against three real sshd, on hosts that see neither this ZOMA nor the user's files."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from launcher.results.directory import RunDirectory
from tests.deploy.samples import (
    NAMES,
    assert_halted,
    assert_replays,
    files_in,
    wait_for_absence,
    write_awkward,
    write_fleet,
)
from tests.hosts import namespaces, sshd
from tests.hosts.downloads import wheelhouse
from tests.hosts.processes import scratch_folder, wait_until
from tests.needs import ROOT, need_programs, need_root
from tests.pages import follow, sections
from tests.running import (
    finished,
    models,
    node_status,
    overview,
    simulated,
    started,
    summary,
    wait_for_round,
    zoma,
)

pytestmark = pytest.mark.slow

HOST_OF = [0, 1, 2, 2]
SLOW = 0.01


@pytest.fixture(scope="module")
def site():
    need_root()
    need_programs(*sshd.PROGRAMS)
    with contextlib.ExitStack() as stack:
        laptop, shared = (stack.enter_context(scratch_folder(name)) for name in ("laptop", "shared"))
        net = stack.enter_context(namespaces.Network(3))
        ssh = stack.enter_context(sshd.ssh_servers(net, hidden=[ROOT, laptop]))
        for home in ssh.homes:
            (home / ".bashrc").write_text("echo Welcome; printf 'no newline'\n")
        # One folder for all hosts, as with a home on NFS, saves two installations.
        deploy = {
            "requirements": ["--no-index", f"--find-links {wheelhouse()}"],
            "ssh": {"folder": str(shared / "it's $a folder")},
        }
        yield SimpleNamespace(
            net=net, ssh=ssh, laptop=laptop, deploy=deploy, runs=shared / "it's $a folder/runs"
        )


@pytest.fixture
def folder(site, request):
    made = site.laptop / request.node.name
    made.mkdir()
    return made


def write(site, folder, changes=None, **settings):
    """The last node has no address, which OpenSSH then tells."""
    nodes = [{"ssh": f"host{k}", "address": f"{site.net.hosts[k].address}:7000"} for k in HOST_OF]
    del nodes[-1]["address"]
    for index, change in (changes or {}).items():
        nodes[index] |= change
    return write_awkward(folder, nodes, **{"deploy": site.deploy} | settings)


def run(site, *arguments, **options):
    return zoma(*arguments, env=site.ssh.env, **options)


def launched(site, folder, **settings):
    file = write(site, folder, pause=SLOW, **settings)
    return started("run", file, "--on", "ssh", "--out", folder / "run", env=site.ssh.env)


def node_pid(site, name):
    """Only of a live process on a test host: a failed test may have left a stale file."""
    written = {int(path.read_text()) for path in site.runs.glob("*/nodes/*/pid") if path.parent.name == name}
    (pid,) = written & {pid for host in site.net.hosts for pid in host.pids()}
    return pid


def reboot(host):
    for pid in host.pids():
        with contextlib.suppress(OSError):
            if b"[listener]" not in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, signal.SIGKILL)


@contextlib.contextmanager
def down(host):
    """It refuses logins, which the launcher learns sooner than that it is silent."""
    rule = "chain logins { type filter hook input priority 0; tcp dport 22 reject with tcp reset; }"
    host.run(["nft", "-f", "-"], input=f"table ip down {{\n{rule}\n}}\n")
    try:
        reboot(host)
        yield
    finally:
        host.run(["nft", "delete", "table", "ip", "down"])


def assert_hosts_are_clean(site):
    def ours():
        pids = [pid for host in site.net.hosts for pid in host.pids()]
        with contextlib.suppress(OSError):
            return [pid for pid in pids if b"python" in Path(f"/proc/{pid}/cmdline").read_bytes()]
        return pids

    wait_until(lambda: not ours(), "ZOMA's processes on the hosts to end")
    assert not list(site.runs.glob("*"))


def test_bare_hosts_give_the_local_model_though_a_node_is_killed(site, folder, expected):
    hidden = {0: {"address": None, "dial_only": True}}
    with launched(site, folder, changes=hidden, topology={"profile": {"cpus": 0.5}}) as launcher:
        wait_for_round(folder / "run", NAMES[0], 30)
        assert site.net.hosts[0].listening_ports() == {22}
        shipped = [files_in(path) for path in sorted(site.runs.iterdir())]
        os.kill(node_pid(site, NAMES[1]), signal.SIGKILL)
        output = finished(launcher)
    assert np.array_equal(models(folder / "run"), expected)
    assert f"node {NAMES[1]} was killed by SIGKILL; restart 1 of 5" in output
    assert "--on ssh does not enforce the topology's cpus" in output
    result = summary(folder / "run")
    assert (result["backend"], result["restarts"], result["not_enforced"]) == ("ssh", 1, ["cpus"])
    for host, files in enumerate(shipped):
        on_host = [name for name, at in zip(NAMES, HOST_OF, strict=True) if at == host]
        assert {file for file in files if file.endswith(".secret")} == {f"keys/{n}.secret" for n in on_host}
        assert {file for file in files if file.endswith(".csv")} == {f"data/{n}/{n}.csv" for n in on_host}
        assert not any("diary" in file for file in files)
    assert {"log", "metrics.jsonl", "model.npz"} <= files_in(folder / "run/nodes" / NAMES[3])
    assert_hosts_are_clean(site)


def test_a_run_outlives_its_launcher_restarts_by_itself_and_is_collected(site, folder, expected):
    with launched(site, folder) as launcher:
        wait_for_round(folder / "run", NAMES[0], 10)
        held = node_pid(site, NAMES[2])
        os.kill(held, signal.SIGSTOP)  # so that the run cannot end before we have looked
        launcher.kill()
    shutil.rmtree(folder / "run/nodes")  # so that only the hosts can tell
    state = overview(folder / "run", env=site.ssh.env)
    assert state["status"] == "running" and state["round"] > 0 and "objective" in state["metrics"]
    assert not (folder / "run/nodes").exists()
    assert "still going" in run(site, "collect", folder / "run", status=1)
    assert not (folder / "run/summary.json").exists()
    os.kill(held, signal.SIGKILL)
    assert "completed: 200 rounds" in run(site, "collect", folder / "run", "--wait")
    assert np.array_equal(models(folder / "run"), expected)
    assert summary(folder / "run")["restarts"] == 1
    assert_hosts_are_clean(site)


def test_a_host_that_loses_all_its_processes_rejoins(site, folder, expected):
    with launched(site, folder) as launcher:
        wait_for_round(folder / "run", NAMES[0], 30)
        reboot(site.net.hosts[2])
        output = finished(launcher)
    assert f"node {NAMES[3]} was lost, as when its host restarts" in output
    assert "lost the connection" in output
    assert np.array_equal(models(folder / "run"), expected)
    assert_hosts_are_clean(site)


def test_a_launcher_that_is_cut_off_leaves_the_nodes_running(site, folder, expected):
    known = site.ssh.known_hosts.read_text()
    with launched(site, folder, timeouts={"peer": 8}) as launcher:
        wait_for_round(folder / "run", NAMES[0], 10)
        try:
            site.ssh.known_hosts.write_text("")  # so that every new connection fails at once
            assert site.net.hub.reset_connections(2)
            output = finished(launcher, status=1)
        finally:
            site.ssh.known_hosts.write_text(known)
    assert "The nodes were left running" in output and "zoma collect" in output
    assert summary(folder / "run")["status"] == "interrupted"
    run(site, "collect", folder / "run", "--wait")
    assert np.array_equal(models(folder / "run"), expected)
    assert summary(folder / "run")["restarts"] == 0
    assert_hosts_are_clean(site)


def test_an_interrupted_run_resumes_on_other_hosts(site, folder, expected):
    with launched(site, folder) as launcher:
        wait_for_round(folder / "run", NAMES[0], 30)
        launcher.send_signal(signal.SIGINT)
        finished(launcher, status=130)
    assert_hosts_are_clean(site)
    assert node_status(folder / "run", NAMES[0])["state"] == "interrupted"
    assert_halted(folder / "run")
    first = summary(folder / "run")["resumes_from"]
    moved = write(site, folder, {0: {"ssh": "host1", "address": f"{site.net.hosts[1].address}:7001"}})
    run(site, "run", moved, "--out", folder / "run", "--resume")
    assert np.array_equal(models(folder / "run"), expected)
    assert first >= 20 and f"from round {first} of" in (folder / "run/nodes" / NAMES[0] / "log").read_text()


def test_under_min_nodes_hosts_come_late_return_wiped_and_die_for_good(site, folder):
    out = folder / "run"
    _, second, third = site.net.hosts
    file = write_fleet(folder, [{"ssh": f"host{k}"} for k in range(3)], deploy=site.deploy)
    with contextlib.ExitStack() as stack:
        with down(third):
            launcher = stack.enter_context(
                started("run", file, "--on", "ssh", "--out", out, env=site.ssh.env)
            )
            wait_for_absence(out, launcher, 2, seconds=200)
        wait_for_absence(out, launcher)
        with down(second):
            shutil.rmtree(*site.runs.glob("*-1"))
            before = RunDirectory(out).node("1").records()
        wait_until(lambda: RunDirectory(out).stages("012")[-1].anew == (1,), "node 1 to begin anew")
        wait_for_absence(out, launcher)
        with down(third):
            wait_for_absence(out, launcher, 2)
            (next(site.runs.glob("*-0")) / "nodes/0/released").touch()
            output = finished(launcher)
            assert "The run begins without it" in output and "node 1 (host host1) has been wiped" in output
            assert "node 2 was absent at the end" in output
            assert_replays(out, "2")
            assert before and RunDirectory(out).node("1").records()[: len(before)] == before
            assert RunDirectory(out).history()[1].absent == 1
            said = run(site, "collect", out)
            assert "cannot reach node 2" in said and "completed: 400 rounds" in said
            said = run(
                site, "collect", "host2:out", *(out / "nodes" / k for k in "01"), "--out", folder / "some"
            )
            assert "cannot reach host host2" in said and "node 2 was not among the folders" in said
            assert "stopping the nodes" in run(site, "run", out, "--resume", "--set=rounds=420")
    assert_replays(out, "2")
    assert summary(out)["rounds"] == 420
    shutil.rmtree(*site.runs.glob("*"))  # only the dead host's is left
    assert_hosts_are_clean(site)


def test_an_objective_that_raises_names_its_node(site, folder):
    file = write(site, folder, extra="assert node != 1, 'no good'")
    output = run(site, "run", file, "--on", "ssh", "--out", folder / "run", status=1)
    assert f"node {NAMES[1]}: " in output and "no good" in output
    assert summary(folder / "run")["status"] == "failed"
    assert_hosts_are_clean(site)


def refused(site, folder, status, *overrides, changes=None, **settings):
    options = [f"--set={override}" for override in overrides]
    file = write(site, folder, changes, **settings)
    output = run(site, "run", file, "--on", "ssh", "--out", folder / "run", *options, status=status)
    assert not files_in(folder / "run")
    assert_hosts_are_clean(site)
    return output


def test_all_unreachable_hosts_are_named_at_once(site, folder):
    changes = {0: {"ssh": "ssh://host0:2222"}, 1: {"ssh": "nobody@host1"}}
    output = refused(site, folder, 1, changes=changes)
    assert f"cannot reach node {NAMES[0]} (host ssh://host0:2222)" in output and "refused" in output
    assert f"cannot reach node {NAMES[1]} (host nobody@host1)" in output and "ssh-copy-id" in output
    assert "begins without" not in refused(site, folder, 1, changes=changes, min_nodes=3)


def test_a_changed_host_key_is_refused(site, folder):
    known = site.ssh.known_hosts.read_text()
    lines = [line.split(" ", 1) for line in known.splitlines()]
    lines[0][1] = lines[1][1]
    try:
        site.ssh.known_hosts.write_text("".join(" ".join(line) + "\n" for line in lines))
        output = refused(site, folder, 1)
    finally:
        site.ssh.known_hosts.write_text(known)
    assert f"node {NAMES[0]} (host host0)" in output and "host key has changed" in output


def test_ports_and_routes_are_checked(site, folder):
    first, second, _ = site.net.hosts
    changes = {0: {"address": f"{first.address}:22"}, 1: {"address": f"{first.address}:7001"}}
    output = refused(site, folder, 1, changes=changes)
    assert f"node {NAMES[0]} (host host0): port 22 is already in use" in output
    assert f"node {NAMES[1]} (host host1): cannot listen on {first.address}" in output
    output = refused(site, folder, 1, changes={1: {"bind": "127.0.0.1"}})
    assert f"node {NAMES[2]} (host host2) cannot reach node {NAMES[1]} at {second.address}:7000" in output


def test_what_a_host_lacks_is_named(site, folder):
    assert "cannot run python9 there" in refused(site, folder, 2, "deploy.ssh.python=python9")
    output = refused(site, folder, 2, "deploy.ssh.install=false", "deploy.ssh.folder=~/other")
    assert f"node {NAMES[0]} (host host0)" in output and "has no ZOMA" in output
    output = refused(site, folder, 2, "problem.include=code/scale.txt")
    assert f"host host1, node {NAMES[1]}" in output and "'shapes'" in output and "problem.include" in output


def test_a_hosts_own_zoma_is_used_and_its_devices_are_checked(site, folder):
    with namespaces.Network(1) as net, sshd.ssh_servers(net) as ssh:
        nodes = [{"ssh": "host0"}, {"ssh": "host0", "device": "cuda:63"}]
        file = write_awkward(folder, nodes, deploy={"ssh": {"python": sys.executable, "install": False}})
        output = zoma("run", file, "--on", "ssh", "--out", folder / "run", env=ssh.env, status=2)
        assert f"node {NAMES[1]}: device: cuda:63 is not here" in output
        assert not files_in(ssh.homes[0])


def test_hand_started_nodes_are_collected_from_their_hosts(folder, expected):
    with namespaces.Network(2) as net, sshd.ssh_servers(net) as ssh, contextlib.ExitStack() as stack:
        nodes = [{"address": f"{net.hosts[k // 2].address}:{7000 + k}"} for k in range(4)]
        file = write_awkward(folder, nodes, security="none")
        for k, name in enumerate(NAMES):
            out = ssh.homes[k // 2] / "my runs"
            stack.callback(
                finished,
                stack.enter_context(
                    started("node", file, f"--name={name}", "--out", out, host=net.hosts[k // 2])
                ),
            )
        stack.close()
        zoma("collect", "host0:my runs", "host1:~/my runs", "--out", folder / "run", env=ssh.env)
        assert np.array_equal(models(folder / "run"), expected)
        assert (ssh.homes[0] / "my runs/nodes" / NAMES[0] / "model.npz").exists()


def test_the_tutorial_on_two_machines(site, folder):
    steps = sections("tutorial.md")
    on_two = steps["5. Run on two machines"]
    for index, name in enumerate(("north", "south")):
        on_two = on_two.replace(f"me@{name}.example.org", f"host{index}")
        on_two = on_two.replace(f"{name}.example.org", site.net.hosts[index].address)
    follow(steps["3. Learn from tables"], folder)
    with (folder / "pumps.yaml").open("a") as experiment:  # these hosts have no package index
        yaml.safe_dump({"deploy": site.deploy}, experiment)
    follow(on_two, folder, site.ssh.env)
    local = simulated(folder / "pumps.yaml", "rounds=2000")
    np.testing.assert_allclose(models(folder / "runs/sites"), models(local), rtol=0, atol=1e-9)
