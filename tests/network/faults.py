"""Random faults on nodes in network namespaces. As root, `python -m tests.network.faults` is the soak."""

import argparse
import contextlib
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import yaml

from tests.hosts.nat import behind_nat
from tests.hosts.processes import wait_until
from tests.network.by_hand import in_namespaces
from tests.running import finished, node_status, paused

_FAULTS = ("kill", "reset", "kill several", "stop", "pause", "hang")
_LEAVINGS = (
    "returns",
    "returns wiped",
    "wiped at once",
    "cut off",
    "NAT forgets",
    "stops",
    "pauses",
    "hangs",
)
# A node's objective hangs for as many seconds as the file `hang NODE` says.
_HANGING = """
steady = loss

def loss(x, y, sample, node):
    with contextlib.suppress(FileNotFoundError):
        order = pathlib.Path(HOLD).with_name(f"hang {node}")
        seconds = float(order.read_text())
        order.unlink()
        time.sleep(seconds)
    return steady(x, y, sample, node)
"""


def disturb(folder, faults, partition_seconds, seed, **settings):
    """Run under 5% loss, with so many `faults` and one partition. Returns how many of each."""
    rng, done = random.Random(seed), Counter()
    rounds = 1000 + 150 * faults
    settings |= {"rounds": rounds, "checkpoint_every": 7, "extra_code": _HANGING}
    with in_namespaces(folder, "abcde", **settings) as nodes:
        nodes.start_held()
        nodes.net.lose(5)
        kinds = [_FAULTS[at % len(_FAULTS)] for at in range(faults)] + ["partition"]
        for kind in rng.sample(kinds, len(kinds)):
            if kind == "partition":
                nodes.net.partition(rng.sample(range(5), 2))
                time.sleep(partition_seconds)
                nodes.net.heal()
                nodes.net.lose(5)
            elif kind == "reset":
                wait_until(lambda: rng.choice(nodes.net.hosts).reset_connections(), "a connection to reset")
            elif kind == "stop":
                _stop_and_resume(nodes, rng.sample(nodes.names, rng.choice([1, 5])))
            elif kind == "pause":
                with paused(*(nodes.processes[name] for name in rng.sample(nodes.names, rng.choice([1, 5])))):
                    time.sleep(partition_seconds / 4)
            elif kind == "hang":
                _hang(folder, rng.randrange(5), 7)  # which brings on a checkpoint by time
            else:
                victims = rng.sample(nodes.names, 1 if kind == "kill" else rng.randint(2, 5))
                nodes.kill(*victims)
                nodes.resume(*victims)
            done[kind] += 1
            if rng.random() < 0.5:  # the next fault then comes during this one's recovery
                time.sleep(rng.uniform(0, 1))
            else:
                _wait_for_progress(nodes)
        assert node_status(nodes.out, "a")["round"] < rounds, "the run ended before its faults did"
        nodes.net.heal()
        nodes.finish_as_undisturbed()
    return done


def churn(folder, faults, seed, **settings):
    """Seven nodes under `min_nodes` and 2% loss, two of them behind NAT. Returns how many of each fault.

    One node dies for good. The others leave and return, with their folders or wiped, are cut off, stop,
    pause or hang.
    """
    rng, done, names = random.Random(seed), Counter(), "abcdefg"
    settings |= {"min_nodes": 4, "rounds": 1000 + 700 * faults, "extra_code": _HANGING}
    settings |= {"timeouts": {"start": 60, "peer": 3, "round": 15}}
    settings |= {
        "graph": {"edges": [[k, (k + hop) % 7] for k in range(7) for hop in (1, 2)]},
        "checkpoint_every": 20,
    }
    with in_namespaces(folder, names, **settings) as nodes, contextlib.ExitStack() as stack:
        hidden = [stack.enter_context(behind_nat(nodes.net, k)) for k in (0, 3)]
        content = yaml.safe_load(nodes.file.read_text())
        content["topology"]["nodes"][:4:3] = [{"name": name, "dial_only": True} for name in "ad"]
        nodes.file.write_text(yaml.safe_dump(content))
        (folder / "hold").write_text("0.02")
        nodes.start()
        nodes.wait_for_absence_of()
        kinds, gone = [_LEAVINGS[at % len(_LEAVINGS)] for at in range(faults)] + ["lost for good"], []
        for kind in rng.sample(kinds, len(kinds)):
            nodes.net.lose(2)
            victim = rng.choice([name for name in names if name not in gone])
            if kind == "NAT forgets":
                rng.choice(hidden).forget_connections()
            elif kind == "cut off":
                nodes.net.partition([names.index(victim)])
                finished(nodes.processes[victim], 1)
            elif kind == "stops":
                nodes.processes[victim].terminate()
                finished(nodes.processes[victim], 130)
            elif kind == "pauses":
                with paused(nodes.processes[victim]):
                    nodes.wait_for_absence_of(*gone, victim)
            elif kind == "hangs":
                _hang(folder, names.index(victim), 1000)
                finished(nodes.processes[victim], 1)
            else:
                nodes.kill(victim)
            if kind == "lost for good":
                gone.append(victim)
            elif kind not in ("NAT forgets", "pauses"):
                if kind != "wiped at once":
                    nodes.wait_for_absence_of(*gone, victim)
                if "wiped" in kind:
                    shutil.rmtree(nodes.out / "nodes" / victim)
                nodes.net.heal()
                nodes.resume(victim)
            nodes.net.heal()
            time.sleep(1)
            nodes.wait_for_absence_of(*gone)
            _wait_for_progress(nodes, gone)
            done[kind] += 1
        done["stages"] = len(nodes.finish_as_replayed(gone)["presence"])
    return done


def _hang(folder, node, seconds):
    (folder / "order").write_text(str(seconds))
    order = (folder / "order").rename(folder / f"hang {node}")
    wait_until(lambda: not order.exists(), "the objective to hang", 120)


def _stop_and_resume(nodes, victims):
    """The others stop too, if the victims take long to return."""
    _wait_for_progress(nodes)
    for name in victims:
        nodes.processes[name].terminate()
    for name in victims:
        finished(nodes.processes[name], 130)
    nodes.resume(*victims)
    target = max(node_status(nodes.out, name)["round"] for name in nodes.names) + 5

    def has_gone_on():
        for name in [name for name, process in nodes.processes.items() if process.poll() is not None]:
            finished(nodes.processes[name], 130)
            nodes.resume(name)
        return all(node_status(nodes.out, name)["round"] > target for name in nodes.names)

    wait_until(has_gone_on, "the run to go on", 120)


def _wait_for_progress(nodes, gone=()):
    def slowest():
        return min(node_status(nodes.out, name).get("round", 0) for name in nodes.names if name not in gone)

    target = slowest() + 20
    wait_until(lambda: slowest() > target, "the run to go on", 60)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=36, help="for each strategy")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    methods = [{"strategy": strategy} for strategy in ("ed", "extra", "gt")]
    for at, settings in enumerate(
        [*methods, {"compression": "int4"}, {"step_x": "auto", "max_calls": 10**9}]
    ):
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            done = disturb(Path(folder), given.faults, 20, f"{given.seed}/{at}", **settings)
        print(
            f"{settings}: the same bits after {dict(done)}, in {time.monotonic() - began:.0f} s", flush=True
        )
    for at, settings in enumerate(
        [
            {"local_steps": 3, "compression": "int8"},
            {"strategy": "scalars", "step_x": "auto", "estimator": {"batch": 1}},
        ]
    ):
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            done = churn(Path(folder), given.faults // 2, f"{given.seed}/{at}", **settings)
        print(
            f"{settings}: the replay's bits after {dict(done)}, in {time.monotonic() - began:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
