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


def status_seconds(experiment: Experiment) -> float:
    """How often statuses are written. Less often in a large run, whose nodes may all share one host."""
    return min(5.0, max(0.5, len(experiment.topology) / 25))


class Reporter:
    """The node keeps `status` up to date as it goes."""

    def __init__(self, folder: NodeFolder, resume: bool) -> None:
        before = folder.status() if resume else Status()
        kept = before.model_dump(include={"warnings", "run"})
        self.status = Status(**kept, state="starting", starts=before.starts + 1)
        self.folder, self.costs = folder, Costs(before.cost, before.round)
        self._pass = (-1, "")  # its round, and how far it has come
        self._publishing, self._said_at = threading.Lock(), time.monotonic()

    def progress(self, detail: str) -> None:
        """How far a slow coordinate pass has come."""
        if detail:
            self._pass = self.costs.round, detail
            if (now := time.monotonic()) - self._said_at > 10:
                self._said_at = now
                log.info("round %d: %s", *self._pass)

    def publish(self) -> None:
        """A full disk is left for the next checkpoint to report."""
        with self._publishing, contextlib.suppress(RunError):  # an older status must not land after a newer
            costs, status = self.costs, self.status
            costs.peak_memory = max(costs.peak_memory, peak_memory())
            status.cost, status.waiting_for = costs.total(), costs.peers.missing if costs.peers else []
            status.round, status.detail = costs.round, self._pass[1] if self._pass[0] == costs.round else ""
            self.folder.write_status(status)
