"""Submitting, watching and cancelling a job with Slurm's own commands."""

import os
import re
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from launcher.backends.base import OutOfReach
from zoma_node.errors import RunError

ANSWER_SECONDS = 120
ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
    "forgotten",  # our word for a job that Slurm no longer lists
}
# A user's filters would hide our job, and an outer step's layout does not fit ours.
_NOT_INHERITED = ("SQUEUE_", "SCANCEL_", "SLURM_CPU_BIND", "SLURM_NTASKS_PER_NODE")


class JobState(NamedTuple):
    name: str  # such as PENDING or RUNNING
    reason: str


class SlurmJob(NamedTuple):
    id: str
    name: str | None = None
    """Unique to a job that ZOMA submitted. An id alone may come to mean another job, or another cluster's."""
    cluster: str | None = None

    def state(self) -> JobState:
        filters = [f"--jobs={self.id}", *self._filters()]
        done = _call(["squeue", "--noheader", "--states=all", "--format=%T %r", *filters])
        if done.returncode and "Invalid job id" not in done.stderr:
            raise OutOfReach(f"cannot ask Slurm about job {self.id}: {done.stderr.strip()}")
        match = re.search(r"^([A-Z_]+) (.*)", done.stdout, re.MULTILINE)
        return JobState(match[1], match[2]) if match else JobState("forgotten", "")

    def cancel(self) -> None:
        """Cancel a job that ZOMA submitted. An allocation that it merely ran in is left alone."""
        if self.name and self.state().name not in (*ENDED, "COMPLETING"):
            _call(["scancel", *self._filters(), self.id])

    def _filters(self) -> list[str]:
        given = {"name": self.name, "clusters": self.cluster}
        return [f"--{option}={value}" for option, value in given.items() if value]


def check(options: Sequence[str], script: str) -> None:
    """Raise if Slurm would refuse this job. Nothing is submitted."""
    _sbatch([*options, "--test-only"], script)


def submit(name: str, options: Sequence[str], script: str) -> SlurmJob:
    said = _sbatch([*options, f"--job-name={name}", "--parsable"], script)
    match = re.search(r"^([1-9]\d*)(?:;(\S+))?$", said, re.MULTILINE)  # ID, or ID;CLUSTER
    if not match:
        raise RunError(f"`sbatch` gave no job id. Check `deploy.slurm.options`. It said:\n{said.strip()}")
    return SlurmJob(id=match[1], name=name, cluster=match[2])


def environment() -> dict[str, str]:
    return {key: value for key, value in os.environ.items() if not key.startswith(_NOT_INHERITED)}


def _sbatch(options: list[str], script: str) -> str:
    done = _call(["sbatch", *options], script)
    if done.returncode:
        raise RunError(
            "Slurm refuses the job, so no node was started. Check `deploy.slurm.options`. "
            f"It said:\n{done.stderr.strip()}"
        )
    return done.stdout


def _call(command: list[str], text: str = "") -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            command, input=text, capture_output=True, text=True, timeout=ANSWER_SECONDS, env=environment()
        )
    except (subprocess.TimeoutExpired, OSError):
        raise OutOfReach(f"Slurm's `{command[0]}` gives no answer. Try `sinfo` on a login node.") from None
