"""What a node says of itself in `status.json`."""

import contextlib
import threading
import time

from zoma_node import log
from zoma_node.config.experiment import Experiment
from zoma_node.errors import RunError
from zoma_node.runtime.costs import Costs, peak_memory
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Status

_STATUSES_A_SECOND = 10  # of all nodes together. On a shared host, each takes about 0.1% of a core
_SHORTEST_SECONDS = 0.5
_LONGEST_SECONDS = 5.0
_PASS_LOG_SECONDS = 10  # between two log lines about a slow pass


def status_seconds(experiment: Experiment) -> float:
    """The time between two statuses of a node."""
    return min(_LONGEST_SECONDS, max(_SHORTEST_SECONDS, len(experiment.topology) / _STATUSES_A_SECOND))


class Reporter:
    """The node keeps `status` and `costs` up to date as it goes, and any thread may publish them."""

    def __init__(self, folder: NodeFolder, resume: bool) -> None:
        before = folder.status() if resume else Status()
        kept = before.model_dump(include={"warnings", "run"})
        self.status = Status(**kept, state="starting", starts=before.starts + 1)
        self.folder = folder
        self.costs = Costs(before.cost, before.round)
        self._pass_details: dict[int, str] = {}  # only that of the latest slow pass, by its round
        self._pass_logged_at = time.monotonic()
        self._publishing = threading.Lock()  # an older status must not land after a newer one

    def note_pass(self, detail: str) -> None:
        """`detail` says how far a slow coordinate pass has come, or is empty."""
        if not detail:
            return
        self._pass_details = {self.costs.round: detail}
        now = time.monotonic()
        if now - self._pass_logged_at > _PASS_LOG_SECONDS:
            self._pass_logged_at = now
            log.info("round %d: %s", self.costs.round, detail)

    def publish(self) -> None:
        """A full disk is left for the next checkpoint to report."""
        costs = self.costs
        status = self.status
        with self._publishing, contextlib.suppress(RunError):
            costs.peak_memory = max(costs.peak_memory, peak_memory())
            status.cost = costs.total()
            status.waiting_for = costs.peers.missing if costs.peers else []
            status.round = costs.round
            status.detail = self._pass_details.get(costs.round, "")
            self.folder.write_status(status)
