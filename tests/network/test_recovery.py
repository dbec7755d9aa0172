"""After any fault that ends, the run finishes with the bits of an undisturbed one."""

import io
import signal

import numpy as np
import pytest

from tests.hosts.processes import isolated, run
from tests.needs import need_programs, need_root
from tests.network.by_hand import HELD_GAME, in_namespaces, on_loopback
from tests.network.faults import disturb
from tests.running import GAME, WIDE, ZOMA, node_status, wait_for_round, wide, write_game
from zoma_node.store.folder import NodeFolder

pytestmark = pytest.mark.slow

LONG = {"rounds": 500, "checkpoint_every": 10}


def checkpoint_files(nodes, name):
    return sorted((nodes.out / "nodes" / name / "checkpoints").glob("round-*"))


@pytest.mark.parametrize(("strategy", "compression"), [("ed", "none"), ("gt", "int4")])
def test_kills_loss_resets_and_a_partition(tmp_path, strategy, compression):
    done = disturb(tmp_path, 3, 2, strategy, strategy=strategy, compression=compression)
    assert done == {"kill": 1, "kill several": 1, "reset": 1, "partition": 1}


def with_another_model(whole):
    z = np.load(io.BytesIO(whole))["z"]
    return whole.replace(z.tobytes(), (z + 1).tobytes())


@pytest.mark.parametrize("damage", [lambda whole: whole[:-40], with_another_model])
def test_after_all_are_killed_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damage):
    with on_loopback(tmp_path, **LONG) as nodes:
        nodes.start_held(45)
        nodes.kill()
        newest = checkpoint_files(nodes, "b")[-1]
        newest.write_bytes(damage(newest.read_bytes()))
        nodes.resume()
        printed = nodes.finish_as_undisturbed()["b"]
    assert f"{newest.name} is damaged" in printed and "from round 0 " not in printed


def test_recovery_is_consistent_when_the_oracle_is_not_repeatable(tmp_path):
    noisy = HELD_GAME.replace("(sample % 201 - 100) / 1000", "os.urandom(1)[0] / 100")
    with on_loopback(tmp_path, code=noisy, **LONG) as nodes:
        nodes.start_held(25)
        for name in "ba":
            nodes.kill(name)
            nodes.resume(name)
            wait_for_round(nodes.out, "c", node_status(nodes.out, "c")["round"] + 35)
        nodes.finish()
    # What leaves one node enters another. Had two ends seen different messages, the sum would stay off.
    corrections = np.array([np.load(checkpoint_files(nodes, name)[-1])["c"] for name in nodes.names])
    assert np.abs(corrections.sum(0)).max() < 1e-10 * np.abs(corrections).max()


def test_a_peer_that_stays_away_ends_the_run_everywhere_and_it_can_be_resumed(tmp_path):
    with on_loopback(tmp_path, "abcd", timeouts={"peer": 4}, **LONG) as nodes:
        nodes.start_held()
        nodes.kill("a")
        del nodes.processes["a"]
        for printed in nodes.finish(status=1).values():  # c is no neighbour of a
            assert "node a has been silent for 4 s" in printed and "--resume" in printed
            assert "has probably exited" in printed and "firewall" not in printed
        nodes.resume()
        nodes.finish_as_undisturbed()


def test_a_node_stopped_with_sigterm_rejoins(tmp_path):
    with on_loopback(tmp_path, **LONG) as nodes:
        nodes.start_held()
        nodes.processes["b"].send_signal(signal.SIGTERM)
        assert nodes.processes["b"].wait(30) == 130
        assert not (nodes.out / "nodes" / "b" / "pid").exists()
        nodes.resume("b")
        nodes.finish_as_undisturbed()


def test_a_node_that_computes_beyond_the_deadline_stays_a_member(tmp_path):
    slow = """
quick, pauses = loss, [7]

def loss(x, y, sample, node):
    until = time.time() + (pauses.pop() if node == 1 and pauses and "node" in __import__("sys").argv else 0)
    while time.time() < until:
        pass
    return quick(x, y, sample, node)
"""
    with on_loopback(tmp_path, code=GAME + slow, timeouts={"peer": 3}) as nodes:
        nodes.start()
        nodes.finish_as_undisturbed()
    assert (
        node_status(nodes.out, "c")["cost"]["waited_for"]["b"]
        + node_status(nodes.out, "c")["cost"]["waited_for"]["a"]
        > 6
    )


def test_a_message_that_takes_longer_than_the_deadline_gets_through(tmp_path):
    settings = {"code": WIDE, "problem": wide(30_000), "rounds": 1, "timeouts": {"peer": 3}}
    with in_namespaces(tmp_path, "ab", **settings) as nodes:
        nodes.net.limit(0, 300e3)  # one frame of 240 kB takes over 6 s
        nodes.start()
        nodes.finish_as_undisturbed()
    assert node_status(nodes.out, "a")["cost"]["links"]["b"]["sent"]["messages"] == 1


def test_a_full_disk_is_a_clear_error_that_leaves_the_last_checkpoint(tmp_path):
    need_root()
    need_programs("unshare")
    file = write_game(tmp_path, 1, WIDE, wide(10_000), rounds=200, checkpoint_every=2, record_every=1)
    script = 'mount -o remount,size=2m small && { "$@" 2>&1; echo "status $?"; cp -r small kept; }'
    command = ["sh", "-c", script, "sh", *ZOMA, "node", file, "--name=0", "--out=small"]
    printed = run(isolated(command, emptied=["small"]), cwd=tmp_path)
    assert "disk is full" in printed and printed.endswith("status 1\n") and "Traceback" not in printed
    checkpoints = NodeFolder(tmp_path / "kept", "0").checkpoints
    assert checkpoints.intact() == checkpoints.listed() != []
