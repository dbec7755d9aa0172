"""One process of a ring that only exchanges and averages vectors, written with each library.

Run as `python contenders.py KIND FOLDER RANK`. It prints its seconds a round. DISROPT has an
environment of its own, so nothing of ZOMA is imported at the top.
"""

import contextlib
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


def bare(rank: int, job: dict[str, Any]) -> None:
    """The floor: a connection an edge, with no header, no deadline, no resending and no counting."""
    import zmq

    context = zmq.Context()
    left, right = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    if job["curve"]:
        public, secret = (key.encode() for key in job["pair"])
        left.curve_server, left.curve_secretkey = True, secret
        right.curve_publickey, right.curve_secretkey, right.curve_serverkey = public, secret, public
    left.bind(f"tcp://127.0.0.1:{job['ports'][rank]}")
    right.connect(f"tcp://127.0.0.1:{job['ports'][(rank + 1) % job['nodes']]}")

    def step(v: Any) -> Any:
        left.send(v, copy=False)
        right.send(v, copy=False)
        a, b = (np.frombuffer(socket.recv(copy=v.nbytes < 65536)) for socket in (left, right))
        return (1 - 2 * WEIGHT) * v + WEIGHT * (a + b)

    measure(step, rank, job)
    context.destroy(linger=5000)


def zoma(rank: int, job: dict[str, Any]) -> None:
    """A node's own exchange: protocol, deadlines, stand-in thread, meter, divergence check and mixing."""
    from zoma_node.files.document import Source
    from zoma_node.method import mixer
    from zoma_node.method.divergence import DivergenceGuard
    from zoma_node.net import keys, links, membership, messages, peers, protocol, shaper
    from zoma_node.threads import tune_process
    from zoma_node.topology import load_topology

    tune_process(job["nodes"])
    nodes = [{"name": str(k), "address": f"127.0.0.1:{port}"} for k, port in enumerate(job["ports"])]
    edges = [[k, (k + 1) % len(nodes)] for k in range(len(nodes))]
    content = {"nodes": nodes, "graph": {"edges": edges}, "weights": {"self": 1 - 2 * WEIGHT}}
    ring = load_topology(content, Source("ring", Path()))
    others = {peer: str(peer) for peer, _ in ring.neighbours(rank)}
    own_keys = keys.load_keys(Path(job["folder"]), str(rank), others) if job["curve"] else None
    deadlines, me = protocol.Deadlines(120, 120, 120), membership.Membership(folder_id=rank)
    rules = protocol.Protocol(
        rank, ring.names, list(others), ring.diameter, {}, deadlines, me, time.monotonic()
    )
    neighbours = peers.Peers(rules, links.Links(rules, ring, own_keys, lambda _: None), lambda: None)
    mix = mixer.Mixer([WEIGHT, WEIGHT], job["size"], "float64")
    guard, state = DivergenceGuard(0.001, "float64"), mix.init()
    rules.expect(mix.segment_bytes, shaper.piece_bytes(ring))
    neighbours.agree(protocol.RESUMING, messages.Answers())

    def step(v: Any) -> Any:
        guard.check(v)
        flow = mix.update(state, v, 0, 0, False, neighbours.exchange, mixer.WHOLE)[0]
        flow += v
        return flow

    measure(step, rank, job)
    with contextlib.suppress(peers.Abandoned):
        neighbours.agree(protocol.CLOSING, messages.Answers())
    neighbours.leave()
    neighbours.close()


def gloo(rank: int, job: dict[str, Any]) -> None:
    import torch
    from torch import distributed

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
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


def disropt(_: int, job: dict[str, Any]) -> None:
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
    kinds = {"bare": bare, "zoma": zoma, "gloo": gloo, "disropt": disropt}
    kinds[sys.argv[1]](int(sys.argv[3]), json.loads(Path(sys.argv[2], "job.json").read_text()))
