"""What the launcher asks of a backend."""

import signal
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from launcher.progress import Display
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.errors import RunError


class OutOfReach(RunError):
    """The launcher has lost contact with nodes that may well be running. They are left running."""


class PartlyOutOfReach(OutOfReach):
    """Under `min_nodes`, enough nodes were reached to do without the others."""

    running: Sequence[str] = ()  # the nodes that were reached, and still run


@dataclass(frozen=True)
class Job:
    """What a backend is given to run."""

    experiment: Experiment
    directory: RunDirectory
    private: Path
    """A folder that only this user can read, and that is removed afterwards."""
    resume: bool
    uses_torch: bool
    shown: Display

    @property
    def keys(self) -> Path:
        return self.private / "keys"


@dataclass(frozen=True)
class Exit:
    """How a node's process ended."""

    status: int
    """The exit status, or as in a shell 128 plus the number of the signal that killed the node."""
    output: str = ""
    """The end of what the node printed."""
    cause: str | None = None
    """What the backend knows beyond the status, worded to follow `node NAME`."""
    final: bool = False
    """Whether a restart would be futile."""

    @property
    def reason(self) -> str:
        """Say why the node ended, in words that follow `node NAME`."""
        if self.cause:
            return self.cause
        if self.status == 128 + signal.SIGINT:
            return "was stopped"
        if self.status - 128 in set(signal.Signals):
            return f"was killed by {signal.Signals(self.status - 128).name}"
        return f"ended with status {self.status}"


class Backend(ABC):
    """Starts each node as `zoma node --resume` would, and mirrors its folder in the run directory."""

    runs_here: ClassVar[bool] = False
    """Whether nodes share this machine's devices and Python environment."""
    enforces: ClassVar[tuple[str, ...]] = ()
    """Which of the topology's `cpus` and `memory` limits hold."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def prepare(self) -> None:
        """Check that the run can start, and get ready. An error here leaves no run behind."""

    @abstractmethod
    def start(self) -> None:
        """Start every node."""

    @abstractmethod
    def wait(self, seconds: float) -> dict[str, Exit]:
        """Wait about this long, bring the nodes' folders up to date, and return the nodes that have ended."""

    @abstractmethod
    def restart(self, name: str) -> None: ...

    @abstractmethod
    def halt(self) -> bool:
        """Ask the nodes to save a common round and end. It is called until it returns that all have."""

    @abstractmethod
    def stop(self) -> None:
        """End the nodes that still run at once, and bring their whole folders into the run directory."""

    @abstractmethod
    def close(self) -> None:
        """Remove what the backend made. It is called last, however far the run got."""

    @classmethod
    def recall(cls, directory: RunDirectory, deployment: dict[str, Any], *, stop: bool) -> list[str]:
        """Fetch the folders of nodes that outlived their launcher, and return the nodes that still run.

        `deployment` is what the backend noted in `launch.json`. Once none runs, it removes what it made.
        With `stop`, it ends the nodes, after letting them save a common round.
        """
        return []
