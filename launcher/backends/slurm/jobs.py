"""Submitting, watching and cancelling a job with Slurm's own commands."""

import os
import re
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from launcher.backends.base import OutOfReach
from zoma_node.errors import RunError

ANSWER_SECONDS = 120
ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
ENDED |= {"PREEMPTED", "TIMEOUT", "forgotten"}
# A user's filters would hide our job, and an outer step's layout does not fit ours.
_NOT_INHERITED = ("SQUEUE_", "SCANCEL_", "SLURM_CPU_BIND", "SLURM_NTASKS_PER_NODE")


class SlurmJob(NamedTuple):
    id: str
    name: str | None = None
    """Unique to a job that ZOMA submitted. An id alone may come to mean another job, or another cluster's."""
    cluster: str | None = None

    def state(self) -> tuple[str, str]:
        """The state, and the reason for it."""
        only = [f"--jobs={self.id}", *self._only()]
        done = _call(["squeue", "--noheader", "--states=all", "--format=%T %r", *only])
        if done.returncode and "Invalid job id" not in done.stderr:
            raise OutOfReach(f"cannot ask Slurm about job {self.id}: {done.stderr.strip()}")
        found = re.search(r"^([A-Z_]+) (.*)", done.stdout, re.MULTILINE)
        return (found[1], found[2]) if found else ("forgotten", "")

    def cancel(self) -> None:
        """An allocation that ZOMA merely ran in is never cancelled."""
        if self.name and self.state()[0] not in (*ENDED, "COMPLETING"):
            _call(["scancel", *self._only(), self.id])

    def _only(self) -> list[str]:
        given = {"name": self.name, "clusters": self.cluster}
        return [f"--{option}={value}" for option, value in given.items() if value]


def check(options: Sequence[str], script: str) -> None:
    _sbatch([*options, "--test-only"], script)


def submit(name: str, options: Sequence[str], script: str) -> SlurmJob:
    said = _sbatch([*options, f"--job-name={name}", "--parsable"], script)
    if not (found := re.search(r"^([1-9]\d*)(?:;(\S+))?$", said, re.MULTILINE)):
        raise RunError(f"`sbatch` gave no job id. Check `deploy.slurm.options`. It said:\n{said.strip()}")
    return SlurmJob(found[1], name, found[2])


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
