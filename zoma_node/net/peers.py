"""A node's neighbours, as blocking calls.

`Peers` drives the `Protocol`, which holds the rules, with the clock and with the `Links`, which hold the
sockets. While the node computes, a background thread does that instead, so that a slow node is not taken
for a dead one and hears at once when the run has failed. One lock guards the protocol and the sockets.

The node runs its rounds in one epoch, which lasts until some node restarts or the run ends. After that,
the calls that belong to it raise `Abandoned`.
"""

import threading
from collections.abc import Callable
from functools import partial

from zoma_node import clock, log
from zoma_node.errors import InputError, ZomaError
from zoma_node.net.links import Links
from zoma_node.net.messages import Answers, Barrier, Frame
from zoma_node.net.protocol import Protocol
from zoma_node.net.sockets import RECEIVE_SECONDS

_BRIEF_SECONDS = 1.0  # Shorter waits are not logged, and no two lines about a wait are closer than this.
_REMINDER_SECONDS = 30.0  # between two lines that name the same nodes


class Abandoned(Exception):
    """This epoch is over: a node has restarted, or the run has ended."""


class Peers:
    def __init__(self, protocol: Protocol, links: Links, on_failure: Callable[[], None]) -> None:
        """Once the run has failed, the background thread keeps calling `on_failure` until `leave`."""
        self.protocol = protocol
        self.links = links
        self.epoch = protocol.epoch
        """The epoch in which the node is working. The protocol may have moved on to a later one."""
        self.waited = dict.fromkeys(protocol.neighbours, 0.0)
        """The seconds for which the node has waited for each neighbour's messages and shares."""
        self.missing: list[str] = []
        """The names of the nodes that it is waiting for, when the wait is not brief."""
        self.passed_round_at = 0.0
        """When the node last completed a round."""
        self._on_failure = on_failure
        self._lock = threading.Lock()
        self._heartbeat_seconds = protocol.deadlines.heartbeat
        self._maintenance_due_at = 0.0
        self._waiting_since = 0.0
        self._logged_missing: list[str] = []
        self._logged_at = 0.0
        # An emulated link holds frames back, and the background thread must wake to send them on time.
        self._is_emulating = links.is_emulating
        self._wake_background = threading.Event()
        self._is_background_stopped = False
        threading.Thread(target=self._serve_in_background, name="background-io", daemon=True).start()

    # An epoch's beginning and end

    def begin_epoch(self) -> int:
        """Join the protocol's present epoch, and return that."""
        self.epoch = self.protocol.epoch
        return self.epoch

    def agree(self, poll: int, answers: Answers) -> Answers:
        """Put our answers into a poll, and wait for their merger with those of all nodes."""
        with self._lock:
            self._raise_if_abandoned()
            self._waiting_since = clock.now()
            self.protocol.offer(poll, answers, self._waiting_since)
            self._serve(0)
            while True:
                # The closing poll ends the run as it completes, so look for the result first.
                agreed = self.protocol.agreed(poll) if self.protocol.epoch == self.epoch else None
                if agreed is not None:
                    break
                self._raise_if_abandoned()
                self._serve(RECEIVE_SECONDS)
                self._report_missing()
            self.missing = []
            self._wake_background.set()  # an emulated link may still hold our last status
            return agreed

    def begin_rounds(self, first: int, seconds_left: float) -> None:
        """Note that rounds begin, with `first` of them done and `seconds_left` of `max_seconds`."""
        with self._lock:
            self._raise_if_abandoned()
            self.protocol.barriers.begin(first, seconds_left, clock.now())

    # The rounds. `exchange` and `pass_round` run in every one, so they make no call that they can avoid.

    def exchange(self, round_: int, draw: bool, payload: Frame | None) -> list[list[Frame]]:
        """Send one message to every neighbour, and return the pieces of theirs, in node order.

        With no `payload`, the message has been posted already.
        """
        protocol = self.protocol
        links = self.links
        reads_directly = not self._is_emulating
        arrived = []
        with self._lock:
            if protocol.live_epoch != self.epoch:
                raise Abandoned
            if payload is not None:
                now = clock.now()
                protocol.send(round_, draw, payload, now)
                links.flush(now)
            now = clock.now()
            self._waiting_since = now
            for peer, neighbour in protocol.partners.items():
                began_at = now
                while neighbour.received < protocol.sent:  # as in `_wait_for_frame`
                    has_frame = reads_directly and links.read(peer, now)
                    now = clock.now()
                    if not has_frame or now > self._maintenance_due_at:
                        now = self._serve_while_waiting()
                self.waited[peer] += now - began_at
                arrived.append(protocol.take(peer, now))
                if protocol.live_epoch != self.epoch:
                    raise Abandoned
        if self.missing:
            self.missing = []
        if self._is_emulating:
            self._wake_background.set()
        return arrived

    def post(self, round_: int, draw: bool, payload: Frame) -> Callable[[], list[list[Frame]]]:
        """`exchange` in two steps, between which the node may compute. This returns the second."""
        with self._lock:
            self._raise_if_abandoned()
            now = clock.now()
            self.protocol.send(round_, draw, payload, now)
            self.links.flush(now)
        if self._is_emulating:
            self._wake_background.set()
        return partial(self.exchange, round_, draw, None)

    def pass_round(self, done: int, *, is_last: bool) -> Barrier | None:
        """Return the barrier of round `done`, if it has one: a round after which all nodes save.

        This waits while a poll may yet choose that round. The last round is saved anyway, and has none.
        """
        protocol = self.protocol
        # Without the lock, the background thread could offer this round to a poll just as we pass it.
        with self._lock:
            if (protocol.barriers.open_poll is not None or protocol.is_asked_to_stop) and not is_last:
                self._wait_until_may_pass(done)
            if protocol.epoch != self.epoch:
                raise Abandoned
            self.passed_round_at = clock.now()
            barrier = protocol.barriers.pass_round(done, self.passed_round_at)
        if self.missing:
            self.missing = []
        return None if is_last else barrier

    def share(self, peer: int, payload: bytes) -> None:
        """Send one neighbour a share, which is a message for pooling numbers."""
        with self._lock:
            self._raise_if_abandoned()
            now = clock.now()
            self.protocol.share(peer, payload, now)
            self.links.flush(now)
        if self._is_emulating:
            self._wake_background.set()

    def take_share(self, peer: int) -> Frame:
        """Wait for the neighbour's next share, and return its payload."""
        protocol = self.protocol
        with self._lock:
            now = clock.now()
            self._waiting_since = now
            while protocol.live_epoch == self.epoch:
                share = protocol.take_share(peer)
                if share is not None:
                    self.waited[peer] += now - self._waiting_since
                    self.missing = []
                    return share
                now = self._wait_for_frame(peer, now)
        raise Abandoned

    def note_checkpoint(self) -> None:
        """Note that the node has saved the round that it passed last."""
        with self._lock:
            if self.protocol.epoch == self.epoch:
                self.protocol.barriers.note_checkpoint(clock.now())

    def note_common_checkpoint(self) -> None:
        """Note that every node of this epoch is known to hold one more checkpoint of it."""
        with self._lock:
            self.protocol.note_common_checkpoint(self.epoch)

    def read_meters(self) -> None:
        """Bring the links' byte counts up to date."""
        with self._lock:
            for meter in self.links.meters.values():
                meter.read()

    # Endings

    def halt(self) -> None:
        """Tell the others that this node has saved the round at which all stop, and wait until it may.

        If the run goes on instead, the epoch is abandoned.
        """
        with self._lock:
            self._raise_if_abandoned()
            self.protocol.halt(clock.now())
            self._serve(0)
            while not self.protocol.may_stop(clock.now()):
                self._raise_if_abandoned()
                self._serve(RECEIVE_SECONDS)

    def fail(self, error: ZomaError) -> None:
        """End the run with this error, unless it has ended."""
        with self._lock:
            self._fail(error)

    def leave(self) -> None:
        """Stay until the neighbours know how the run ended."""
        with self._lock:
            self._is_background_stopped = True
            self._serve(0)
            while not self.protocol.may_leave(clock.now()):
                self._serve(RECEIVE_SECONDS)

    def close(self) -> None:
        with self._lock:
            self._is_background_stopped = True
            self.links.close()

    # The caller of each of these holds the lock.

    def _fail(self, error: ZomaError) -> None:
        bad_input = isinstance(error, InputError)
        self.protocol.fail(str(error), clock.now(), bad_input=bad_input, is_local=error.is_local)

    def _raise_if_abandoned(self) -> None:
        if self.protocol.live_epoch != self.epoch:
            raise Abandoned

    def _wait_for_frame(self, peer: int, now: float) -> float:
        """Wait briefly for a frame from `peer`, and return the time after that.

        A read on the peer's socket alone is quickest. The other links are served when it brings nothing,
        and once per heartbeat. With emulated links it is left out, since it would delay the held frames.
        """
        has_frame = not self._is_emulating and self.links.read(peer, now)
        now = clock.now()
        return now if has_frame and now <= self._maintenance_due_at else self._serve_while_waiting()

    def _serve_while_waiting(self) -> float:
        """Serve all links, and return the time after that."""
        self._serve(RECEIVE_SECONDS if self._is_emulating else 0)
        now = clock.now()
        self._report_missing()
        self._raise_if_abandoned()
        return now

    def _wait_until_may_pass(self, done: int) -> None:
        """Wait until it is known whether round `done` has a barrier, or the epoch has changed."""
        now = clock.now()
        self._waiting_since = now
        while self.protocol.epoch == self.epoch and not self.protocol.may_pass(done, now):
            self._raise_if_abandoned()
            self.protocol.tick(now)  # a poll that we have just opened must leave before we wait
            self.links.flush(now)
            self._serve(RECEIVE_SECONDS)
            self._report_missing()
            now = clock.now()

    def _serve(self, seconds: float) -> None:
        """Wait up to `seconds` for frames on any link, check the deadlines, and send what is due."""
        self.links.poll(seconds)
        now = clock.now()
        if now > self._maintenance_due_at:
            self._maintenance_due_at = now + self._heartbeat_seconds
            self.links.maintain(now)
        self.protocol.tick(now)
        self.links.flush(now)

    def _report_missing(self) -> None:
        """Once a wait is not brief, put the nodes that cause it in `missing`, and now and then in the log."""
        now = clock.now()
        if now - self._waiting_since < _BRIEF_SECONDS:
            return
        missing = [self.protocol.names[node] for node in self.protocol.liveness.awaited]
        quiet_seconds = _REMINDER_SECONDS if missing == self._logged_missing else _BRIEF_SECONDS
        if missing and now - self._logged_at > quiet_seconds:
            self._logged_at = now
            self._logged_missing = missing
            log.info("waiting for %s", ", ".join(f"node {name}" for name in missing))
        self.missing = missing

    # The background thread

    def _serve_in_background(self) -> None:
        """Serve the links once per heartbeat, whenever the node's own thread is not doing so."""
        sleep_seconds = 0.0
        while not self._is_background_stopped:
            self._wake_background.wait(sleep_seconds)
            self._wake_background.clear()
            sleep_seconds = self._heartbeat_seconds
            if not self._lock.acquire(blocking=False):
                continue
            try:
                if self._is_background_stopped:
                    return
                self._serve_if_due()
                sleep_seconds = max(0.0, min(sleep_seconds, self.links.next_due - clock.now()))
            finally:
                self._lock.release()

    def _serve_if_due(self) -> None:
        try:
            if self._is_emulating or clock.now() > self._maintenance_due_at:
                self._serve(0)
        except ZomaError as error:
            self._fail(error)
        if self.protocol.failure:
            self._on_failure()
