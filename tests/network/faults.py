"""Random faults on nodes in network namespaces. As root, `python -m tests.network.faults` is the soak."""

import argparse
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.hosts.processes import wait_until
from tests.network.by_hand import in_namespaces
from tests.running import node_status


def disturb(folder, faults, partition_seconds, seed, **settings):
    """Run under 5% loss, with `faults` kills and resets and one partition. Returns how many of each."""
    rng, done = random.Random(seed), Counter()
    rounds = 1000 + 150 * faults
    with in_namespaces(folder, "abcde", rounds=rounds, checkpoint_every=7, **settings) as nodes:
        nodes.start_held()
        nodes.net.lose(5)
        kinds = [("kill", "reset", "kill several")[at % 3] for at in range(faults)] + ["partition"]
        for kind in rng.sample(kinds, len(kinds)):
            if kind == "partition":
                nodes.net.partition(rng.sample(range(5), 2))
                time.sleep(partition_seconds)
                nodes.net.heal()
                nodes.net.lose(5)
            elif kind == "reset":
                wait_until(lambda: rng.choice(nodes.net.hosts).reset_connections(), "a connection to reset")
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


def _wait_for_progress(nodes):
    def slowest():
        return min(node_status(nodes.out, name)["round"] for name in nodes.names)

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


if __name__ == "__main__":
    main()
