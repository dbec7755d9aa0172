"""The life of a worker for a Python objective: it loads the function, and calls it until its node is done."""

import contextlib
import io
import os
import socket
import sys
from collections.abc import Iterator

import numpy as np

from zoma_node import clock, signals
from zoma_node.method.arrays import Array, HostArray, Native
from zoma_node.method.oracle import one_value_a_point
from zoma_node.method.oracle_log import Caller
from zoma_node.problems.base import Problem
from zoma_node.problems.calling import TimeLimit
from zoma_node.problems.function import finite_number
from zoma_node.problems.placement import Device, place, preferring
from zoma_node.problems.user_code import load_function
from zoma_node.problems.worker_messages import CHUNK_BYTES, Call, Reply, Setup, packed, unpacker

_ALIGNED_ENTRIES = 16  # in either precision, so many fill a multiple of the 64 bytes to which torch aligns


class _Objective:
    """Calls the user's function with the arguments that it would get in the node itself."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        device = Device(setup.torch_device or "cpu")
        with preferring(device):
            self._loss = load_function(setup.objective, setup.include)
        # Placing a problem also sets up torch as it is in the node, so an empty one is placed here.
        stand_in = Problem()
        stand_in.library = "torch" if setup.torch_device else "numpy"
        place(stand_in, setup.dtype, device)
        self._arrays = stand_in.arrays
        self._caller = TimeLimit(setup.timeout) if setup.timeout else Caller()

    def values(self, call: Call) -> HostArray:
        return self._batch_values(call) if self._setup.batched else np.array([self._one_value(call)])

    def _batch_values(self, call: Call) -> HostArray:
        x, y, samples = map(self._placed, (call.x, call.y, call.samples))
        returned = self._caller.call(len(x), self._loss, x, y, samples, self._setup.node)
        return self._arrays.get(one_value_a_point(returned, len(x), self._arrays))

    def _one_value(self, call: Call) -> float:
        x = self._as_row(call.x[0], call.first_row)
        y = self._as_row(call.y[0], call.first_row)
        is_seed = call.samples.ndim == 1
        sample = int(call.samples[0]) if is_seed else self._as_row(call.samples[0], call.first_row)
        return finite_number(self._caller.call(1, self._loss, x, y, sample, self._setup.node), x)

    def _as_row(self, vector: HostArray, row: int) -> Array:
        """The vector, aligned in memory as that row of a batch is. How torch rounds depends on it."""
        padding = row * len(vector) % _ALIGNED_ENTRIES
        return self._placed(np.concatenate([np.zeros(padding, vector.dtype), vector]))[padding:]

    def _placed(self, array: HostArray) -> Array:
        """The product is a copy that the function may change, in memory that its library has aligned."""
        return self._arrays.put_exact(array) * 1


def main(descriptor: int) -> None:
    """Serve the node at the other end of that socket."""
    del sys.argv[1:]
    # A scheduler sends these to every process of a job, and the node needs its workers to finish its round.
    for number in signals.STOPS:
        signals.handle(number, lambda *_: None)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # or a worker that is killed would lose what it printed
    node = socket.socket(fileno=descriptor)
    node.set_inheritable(False)
    os.register_at_fork(after_in_child=node.close)  # the node sees this process end by the socket's closing
    with contextlib.suppress(ConnectionError), clock.noticing_pauses(), np.errstate(all="ignore"):
        _serve(node)


def _serve(node: socket.socket) -> None:
    objective: _Objective | None = None
    for fields in _messages(node):
        try:
            if objective is None:
                objective = _Objective(Setup(*fields))
                reply = Reply()
            else:
                reply = Reply(objective.values(Call(*fields)))
        except (Exception, SystemExit) as error:
            reply = Reply.of_error(error)
        node.sendall(packed(reply))


def _messages(node: socket.socket) -> Iterator[Native]:
    """The fields of each message, until the node closes the socket."""
    messages = unpacker()
    while chunk := node.recv(CHUNK_BYTES):
        messages.feed(chunk)
        yield from messages
