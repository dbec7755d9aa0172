"""A ring of processes that only exchange and average vectors, written with each library.

Run as `python contenders.py KIND FOLDER`. Each process prints its seconds a round. DISROPT has an
environment of its own, so nothing of ZOMA is imported at the top.
"""

import contextlib
import functools
import gc
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Step = Callable[[Any], Any]
WEIGHT = 0.25


def forked(job: dict[str, Any]) -> int:
    """Returns in each process with its rank. Like ZOMA's local nodes, they share what has been imported."""
    gc.freeze()
    for rank in range(job["nodes"]):
        if not os.fork():
            return rank
    sys.exit(any(os.wait()[1] for _ in range(job["nodes"])))


def start(rank: int, job: dict[str, Any]) -> Any:
    """Zeros and ones by turns, so that an even ring of any length soon reaches its average."""
    return np.full(job["size"], float(rank % 2))


def measure(step: Step, rank: int, job: dict[str, Any]) -> None:
    v = start(rank, job)
    for _ in range(max(job["nodes"], job["rounds"] // 5)):
        v = step(v)
    began, cpu_before = time.perf_counter(), time.process_time()
    for _ in range(job["rounds"]):
        v = step(v)
    seconds = time.process_time() - cpu_before if job["cpu"] else time.perf_counter() - began
    if abs(v[-1] - 0.5) > 0.01:
        raise SystemExit("the ring did not reach its average")
    os.write(1, f"{seconds / job['rounds']}\n".encode())  # in one piece, because MPI merges the ranks' output


def bare(job: dict[str, Any], around: Callable[[Step], Step] = lambda mix: mix) -> None:
    """The floor: a connection an edge, with no header, no deadline, no resending and no counting.

    It has every advantage that ZOMA's nodes take: forking, their scheduling, and pyzmq's inner functions.
    """
    import zmq

    from zoma_node.threads import tune_process

    tune_process(job["nodes"])
    rank, context = forked(job), zmq.Context()
    left, right = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    if job["curve"]:
        public, secret = (key.encode() for key in job["pair"])
        left.curve_server, left.curve_secretkey = True, secret
        right.curve_publickey, right.curve_secretkey, right.curve_serverkey = public, secret, public
    left.bind(f"tcp://127.0.0.1:{job['ports'][rank]}")
    right.connect(f"tcp://127.0.0.1:{job['ports'][(rank + 1) % job['nodes']]}")
    send, receive, read = zmq.backend.Socket.send, zmq.backend.Socket.recv, np.frombuffer
    copy, weight = job["size"] < 8192, np.array(WEIGHT)

    def mix(v: Any) -> Any:
        send(left, v, 0, copy)
        send(right, v, 0, copy)
        v = v + v
        v += read(receive(left, 0, copy))
        v += read(receive(right, 0, copy))
        v *= weight
        return v

    measure(around(mix), rank, job)
    context.destroy(linger=5000)


def arithmetic(job: dict[str, Any]) -> None:
    """The floor, with the sums of a round of STORM and ED on rows like a9a's, and nothing else of a node."""
    from zoma_node.data.table import Table
    from zoma_node.problems.logistic import RobustLogistic
    from zoma_node.problems.placement import place

    def around(mix: Step) -> Step:
        rng, size = np.random.default_rng(), job["size"]
        rows = Table((rng.random((868, size // 2)) < 0.11) * 1.0, rng.choice([-1.0, 1.0], 868), Path())
        place(problem := RobustLogistic(rows, "smooth"), "float64")
        differences, samples = problem.coordinate_differences, iter(rng.integers(868, size=(9999, 1)))
        deltas, spans, steps = np.full(size, 1e-3), np.full(size, 2e-3), np.zeros(size)  # so that it averages
        before, g, c = np.zeros((3, size))

        def step(z: Any) -> Any:
            nonlocal before, g, c
            then = differences(before, sample := next(samples), deltas).values / spans
            before, g = z, 0.9 * (g - then) + differences(z, sample, deltas).values / spans
            psi = z + steps * g
            c = (z := mix(psi + c)) - psi
            return z

        return step

    bare(job, around)


def zoma(job: dict[str, Any]) -> None:
    """A node's own exchange: protocol, deadlines, background thread, meter, divergence check and mixing."""
    from zoma_node.files.document import Source
    from zoma_node.method.divergence import DivergenceGuard
    from zoma_node.method.large import segments_of
    from zoma_node.method.mixer import PlainMixer
    from zoma_node.method.pieces import is_large
    from zoma_node.net import keys, links, liveness, membership, messages, peers, protocol, shaper
    from zoma_node.threads import tune_process
    from zoma_node.topology import load_topology

    tune_process(job["nodes"])
    rank = forked(job)
    nodes = [{"name": str(k), "address": f"127.0.0.1:{port}"} for k, port in enumerate(job["ports"])]
    edges = [[k, (k + 1) % len(nodes)] for k in range(len(nodes))]
    content = {"nodes": nodes, "graph": {"edges": edges}, "weights": {"self": 1 - 2 * WEIGHT}}
    ring = load_topology(content, Source("ring", Path()))
    others = {peer: str(peer) for peer, _ in ring.neighbours(rank)}
    own_keys = keys.load_keys(Path(job["folder"]), str(rank), others) if job["curve"] else None
    deadlines = liveness.Deadlines(120, 120, 120)
    me = membership.Membership(folder_id=rank)
    rules = protocol.Protocol(
        rank, ring.names, list(others), ring.diameter, {}, deadlines, me, time.monotonic()
    )
    neighbours = peers.Peers(rules, links.Links(rules, ring, own_keys, lambda _: None), lambda: None)
    spans = segments_of(job["size"]) if is_large(job["size"]) else [slice(0, job["size"])]
    mix = PlainMixer([WEIGHT, WEIGHT], spans, "float64")
    state = mix.init()
    guard = DivergenceGuard(0.001, "float64")
    send = functools.partial(neighbours.exchange, 0, False)
    rules.expect(mix.segment_bytes, shaper.piece_bytes(ring))
    neighbours.agree(protocol.RESUMING, messages.Answers())

    def step(v: Any) -> Any:
        for span in spans:  # as a node sends a large model, and as its neighbours expect it
            part = v[span]
            guard.check(part)
            part += mix.flow(state, part, 0, 0, span, send)
        return v

    measure(step, rank, job)
    with contextlib.suppress(peers.Abandoned):
        neighbours.agree(protocol.CLOSING, messages.Answers())
    neighbours.leave()
    neighbours.close()


def gloo(job: dict[str, Any]) -> None:
    import torch
    from torch import distributed

    os.environ["GLOO_SOCKET_IFNAME"], rank = "lo", forked(job)
    distributed.init_process_group("gloo", f"file://{job['folder']}/gloo", world_size=job["nodes"], rank=rank)
    others = [(rank - 1) % job["nodes"], (rank + 1) % job["nodes"]]
    a, b = (torch.empty(job["size"], dtype=torch.float64) for _ in others)

    def step(v: Any) -> Any:
        requests = [distributed.irecv(into, peer) for into, peer in zip((a, b), others, strict=True)]
        for request in requests + [distributed.isend(torch.from_numpy(v), peer) for peer in others]:
            assert request
            request.wait()
        return (1 - 2 * WEIGHT) * v + WEIGHT * (a.numpy() + b.numpy())

    measure(step, rank, job)
    distributed.barrier()
    distributed.destroy_process_group()


def disropt(job: dict[str, Any]) -> None:
    from disropt.agents import Agent
    from disropt.algorithms import Consensus

    rank = int(os.environ["OMPI_COMM_WORLD_RANK"])
    others = [(rank - 1) % job["nodes"], (rank + 1) % job["nodes"]]
    agent = Agent(in_neighbors=others, out_neighbors=others, in_weights=dict.fromkeys(others, WEIGHT))
    consensus = Consensus(agent, start(rank, job))

    def step(v: Any) -> Any:
        consensus.iterate_run()
        return consensus.x

    measure(step, rank, job)


if __name__ == "__main__":
    kinds = {"bare": bare, "arithmetic": arithmetic, "zoma": zoma, "gloo": gloo, "disropt": disropt}
    kinds[sys.argv[1]](json.loads(Path(sys.argv[2], "job.json").read_text()))
