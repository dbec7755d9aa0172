"""What a node says of itself in `status.json`."""

import contextlib
import logging
import threading
import time

from zoma_node.config.experiment import Experiment
from zoma_node.errors import RunError
from zoma_node.runtime.costs import Costs, peak_memory
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Fault, Status

log = logging.getLogger("zoma")


def status_seconds(experiment: Experiment) -> float:
    """How often statuses are written. Less often in a large run, whose nodes may all share one host."""
    return min(5.0, max(0.5, len(experiment.topology) / 25))


class Reporter:
    """The node sets the plain attributes as it goes."""

    def __init__(self, folder: NodeFolder, resume: bool) -> None:
        before = folder.status() if resume else Status()
        self.folder, self.costs, self._starts = folder, Costs(before.cost), before.starts + 1
        self.run, self.round, self.warnings = before.run, before.round, before.warnings
        self.state, self.detail, self.ended = "starting", "", False
        self.failure: Fault | None = None
        self._publishing, self._said_at = threading.Lock(), time.monotonic()

    def progress(self, fraction: float) -> None:
        """How far a coordinate pass has come. It is shown only once the pass has proved slow."""
        if self.costs.computing_for() > 1:
            self.detail = f"coordinate pass {fraction:.0%}"
            if (now := time.monotonic()) - self._said_at > 10:
                self._said_at = now
                log.info("round %d: %s", self.round, self.detail)

    def publish(self) -> None:
        """A full disk is left for the next checkpoint to report."""
        with self._publishing, contextlib.suppress(RunError):  # an older status must not land after a newer
            costs = self.costs
            costs.peak_memory = max(costs.peak_memory, peak_memory())
            own = {
                key: value
                for key, value in vars(self).items()
                if key in Status.model_fields and value is not None
            }
            missing = costs.peers.missing if costs.peers else []
            self.folder.write_status(
                Status(**own, waiting_for=missing, starts=self._starts, cost=costs.total())
            )
