"""A node's neighbours, as blocking calls.

While the node computes, a stand-in thread takes over the sockets, so that a slow node is not taken for a
dead one and hears at once when the run has failed. One lock guards the protocol and the sockets.
"""

import threading
from collections.abc import Callable

from zoma_node import clock, log
from zoma_node.errors import InputError, ZomaError
from zoma_node.net.links import Links
from zoma_node.net.messages import Answers, Barrier, Frame
from zoma_node.net.protocol import Protocol
from zoma_node.net.sockets import PATIENCE

_BRIEF_SECONDS, _REMINDER_SECONDS = 1.0, 30.0


class Abandoned(Exception):
    """This epoch is over: a node has restarted, or the run has ended."""


class Peers:
    def __init__(self, protocol: Protocol, links: Links, on_failure: Callable[[], None]) -> None:
        """The stand-in thread calls `on_failure` again and again, until the node comes to `leave`."""
        self.protocol, self.links, self._on_failure = protocol, links, on_failure
        self.waited = dict.fromkeys(protocol.neighbours, 0.0)
        self.epoch = protocol.epoch
        self.missing: list[str] = []  # whom the node has been waiting for, when that is not brief
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._service_at = self._said_at = self._waiting_since = 0.0
        self._said: list[str] = []
        self._pace = protocol.deadlines.heartbeat
        self._closed = False
        self._emulating = links.emulating
        threading.Thread(target=self._stand_in, name="stand-in", daemon=True).start()

    def begin_epoch(self) -> int:
        self.epoch = self.protocol.epoch
        return self.epoch

    def agree(self, poll: int, answers: Answers) -> Answers:
        """Pool our answers with those of all nodes."""
        with self._lock:
            self._check()
            self._waiting_since = clock.now()
            self.protocol.offer(poll, answers, self._waiting_since)
            self._service(0)
            while self.protocol.epoch != self.epoch or (agreed := self.protocol.agreed(poll)) is None:
                self._check()
                self._service(PATIENCE)
                self._say_who_is_missing()
            self.missing = []
            self._wake.set()  # an emulated link may still hold our last status
            return agreed

    def exchange(self, round_: int, draw: bool, payload: Frame) -> list[list[Frame]]:
        """Send one message to every neighbour, and return the pieces of theirs, in node order."""
        protocol, links, arrived = self.protocol, self.links, []
        with self._lock:
            if protocol.live_epoch != self.epoch:
                raise Abandoned
            protocol.send(round_, draw, payload, now := clock.now())
            links.flush(now)
            self._waiting_since = now = clock.now()
            for peer, neighbour in protocol.partners.items():
                since = now
                while neighbour.received < protocol.sent:
                    now = self._await(peer, now)
                self.waited[peer] += now - since
                arrived.append(protocol.take(peer, now))
                if protocol.live_epoch != self.epoch:
                    raise Abandoned
        if self.missing:
            self.missing = []
        if self._emulating:
            self._wake.set()
        return arrived

    def share(self, peer: int, payload: bytes) -> None:
        with self._lock:
            self._check()
            self.protocol.share(peer, payload, now := clock.now())
            self.links.flush(now)
        if self._emulating:
            self._wake.set()

    def take_share(self, peer: int) -> Frame:
        with self._lock:
            self._waiting_since = now = clock.now()
            while (
                self.protocol.live_epoch == self.epoch and (share := self.protocol.take_share(peer)) is None
            ):
                now = self._await(peer, now)
            self._check()
            self.waited[peer] += now - self._waiting_since
            self.missing = []
        assert share is not None
        return share

    def begin_rounds(self, first: int, seconds_left: float) -> None:
        with self._lock:
            self._check()
            self.protocol.barriers.begin(first, seconds_left, clock.now())

    def pass_round(self, done: int, *, is_last: bool) -> Barrier | None:
        """Wait until it is known whether this round has a barrier. The last needs none."""
        with self._lock:
            self._waiting_since = now = clock.now()
            while self.protocol.epoch == self.epoch and not (is_last or self.protocol.may_pass(done, now)):
                self._check()
                self.protocol.tick(now)  # a poll that we have just opened must leave before we wait
                self.links.flush(now)
                self._service(PATIENCE)
                self._say_who_is_missing()
                now = clock.now()
            if self.protocol.epoch != self.epoch:
                raise Abandoned
            barrier = self.protocol.barriers.pass_round(done, now)
        if self.missing:
            self.missing = []
        return None if is_last else barrier

    def note_checkpoint(self) -> None:
        with self._lock:
            if self.protocol.epoch == self.epoch:
                self.protocol.barriers.note_checkpoint(clock.now())

    def halt(self) -> None:
        """Returns when this node is to stop. If the run goes on instead, the epoch is abandoned."""
        with self._lock:
            self._check()
            self.protocol.halt(clock.now())
            self._service(0)
            while not self.protocol.may_stop(clock.now()):
                self._check()
                self._service(PATIENCE)

    def secure(self) -> None:
        with self._lock:
            self.protocol.secure(self.epoch)

    def fail(self, error: ZomaError) -> None:
        with self._lock:
            self._fail(error)

    def leave(self) -> None:
        """Stay until the neighbours know how the run ended."""
        with self._lock:
            self._closed = True
            self._service(0)
            while not self.protocol.may_leave(clock.now()):
                self._service(PATIENCE)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self.links.close()

    def read_meters(self) -> None:
        with self._lock:
            for meter in self.links.meters.values():
                meter.read()

    def _fail(self, error: ZomaError) -> None:
        bad_input = isinstance(error, InputError)
        self.protocol.fail(str(error), clock.now(), bad_input=bad_input, is_local=error.is_local)

    def _check(self) -> None:
        if self.protocol.live_epoch != self.epoch:
            raise Abandoned

    def _await(self, peer: int, now: float) -> float:
        """Wait briefly for a frame from `peer`. Returns the time."""
        heard = not self._emulating and self.links.read(peer, now)
        if (now := clock.now()) > self._service_at or not heard:
            self._service(PATIENCE * self._emulating)
            now = clock.now()
            self._say_who_is_missing()
            self._check()
        return now

    def _service(self, seconds: float) -> None:
        self.links.poll(seconds)
        if (now := clock.now()) > self._service_at:
            self._service_at = now + self._pace
            self.links.maintain(now)
        self.protocol.tick(now)
        self.links.flush(now)

    def _say_who_is_missing(self) -> None:
        if (now := clock.now()) - self._waiting_since < _BRIEF_SECONDS:
            return
        missing = [self.protocol.names[node] for node in self.protocol.awaited]
        if missing and now - self._said_at > (_BRIEF_SECONDS if missing != self._said else _REMINDER_SECONDS):
            self._said_at, self._said = now, missing
            log.info("waiting for %s", ", ".join(f"node {name}" for name in missing))
        self.missing = missing

    def _stand_in(self) -> None:
        pause = 0.0
        while not self._closed:
            self._wake.wait(pause)
            self._wake.clear()
            pause = self._pace
            if not self._lock.acquire(blocking=False):
                continue
            try:
                if self._closed:
                    return
                try:
                    if self._emulating or clock.now() > self._service_at:
                        self._service(0)
                except ZomaError as error:
                    self._fail(error)
                if self.protocol.failure:
                    self._on_failure()
                pause = max(0.0, min(pause, self.links.next_due - clock.now()))
            finally:
                self._lock.release()
