"""A task for each node, in the allocation that ZOMA runs in, or else in a batch job that it submits.

The run directory and this Python must be on a file system that the compute nodes share.
"""

import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import Any

from launcher.backends import copies
from launcher.backends.base import Backend, Exit, Job, OutOfReach
from launcher.backends.exits import Exits
from launcher.backends.keeper import HALT_SECONDS, KILLED_STATUS, STOP_SECONDS, Ledger, tail, within
from launcher.backends.labels import label
from launcher.backends.slurm import jobs
from launcher.backends.slurm.jobs import ANSWER_SECONDS, ENDED, SlurmJob
from launcher.results.directory import RunDirectory
from zoma_node import clock
from zoma_node.errors import InputError, RunError
from zoma_node.files.storage import writing

_WORK = ".slurm"  # in the run directory: the tasks' keys, addresses and ledger
_OUTPUT = "slurm.out"
_SLOWEST_POLL_SECONDS = 30.0
# Without the working folder on its path, a user's file cannot shadow a module of ZOMA's.
_TASK = "import sys; sys.path[:] = filter(None, sys.path); import launcher.backends.slurm.task as t; t.main()"


class Slurm(Backend):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._names = job.experiment.topology.names
        self._options = job.experiment.settings.deploy.slurm.options
        # Without this, Slurm ends the job and the step when one of their machines fails.
        self._no_kill = ["--no-kill"] if job.experiment.settings.min_nodes else []
        self._run_path = job.directory.path.resolve()
        self._ledger = Ledger(self._run_path / _WORK)
        self._exits = Exits()
        self._allocation = os.environ.get("SLURM_JOB_ID")
        self._srun: subprocess.Popen[bytes] | None = None  # only inside an allocation
        self._slurm_job: SlurmJob | None = None
        self._state = ""  # the batch job's state, or while it is pending the reason for that
        self._began = 0.0
        self._asked_at = 0.0  # when `squeue` was last asked
        self._heard_at = 0.0  # when it last answered
        self._stopped = False

    def prepare(self) -> None:
        for program in ("srun", "sbatch", "squeue", "scancel"):
            if not shutil.which(program):
                raise InputError(
                    f"--on slurm: there is no `{program}` on the PATH. Run this on a login node."
                )
        if self._allocation and self._options:
            self.job.shown.warn(f"deploy.slurm.options is not used inside job {self._allocation}.")
        if not self._allocation:
            jobs.check(*self._sbatch_options_and_script())

    def start(self) -> None:
        job = self.job
        work = self._run_path / _WORK
        with writing(work):
            shutil.rmtree(work, ignore_errors=True)
            work.mkdir(mode=0o700)
            for folder in (self._ledger.folder, work / "addresses", self._run_path / "nodes"):
                folder.mkdir(exist_ok=True)
            if job.keys.exists():
                shutil.copytree(job.keys, work / "keys")
            job.experiment.save(work / "experiment.yaml")
            with (self._run_path / _OUTPUT).open("wb") as output:
                if self._allocation:
                    self._srun = self._start_step(output.fileno())
        name = f"zoma-{label(job.experiment.name)}-{secrets.token_hex(4)}"
        if self._allocation:
            self._slurm_job = SlurmJob(self._allocation)
        else:
            self._slurm_job = jobs.submit(name, *self._sbatch_options_and_script())
        job.directory.note_launch(deployment={"job": self._slurm_job._asdict(), "nodes": self._names})
        job.shown.say(f"{'running in' if self._srun else 'submitted'} Slurm job {self._slurm_job.id}")
        self._began = self._heard_at = clock.now()

    def wait(self, seconds: float) -> dict[str, Exit]:
        assert self._slurm_job
        time.sleep(seconds)
        is_over = self._is_over(self._slurm_job)
        self._exits.update({name: self._ledger.exits(name) for name in self._names})
        copies.refresh(self.job.directory, self._names)  # after the exits, so that no file is older than they
        stopped = f"was stopped with Slurm job {self._slurm_job.id}, by a limit or by hand"
        exits = self._exits.next({"stopped": stopped})
        if exits or not is_over:
            return exits
        # Slurm has ended these together with their keepers, which noted nothing.
        vanished = [name for name in self._names if not self._ledger.has_ended(name)]
        if not vanished:
            return {}
        cause = "ended with its Slurm step" if self._srun else f"ended with its Slurm job ({self._state})"
        if not any((self._run_path / _WORK / "addresses").iterdir()):
            cause += f" before it began. The compute nodes must see {self._run_path} and {sys.executable}"
        return dict.fromkeys(vanished, Exit(KILLED_STATUS, tail(self._run_path / _OUTPUT), cause, final=True))

    def restart(self, name: str) -> None:
        """Do nothing: the node's keeper, its parent process on the host, has restarted it."""

    def halt(self) -> bool:
        self._ledger.ask_to_halt()
        copies.refresh(self.job.directory, self._names)
        if not self._slurm_job or self._is_over(self._slurm_job):
            return True
        return _have_halted(self._ledger, self._present_nodes())

    def stop(self) -> None:
        try:
            if self._srun:
                self._ledger.ask_to_stop()
                if not within(3 * STOP_SECONDS, lambda: bool(self._srun and self._srun.poll() is not None)):
                    self._srun.terminate()
            elif self._slurm_job:
                _end(self._slurm_job, self._ledger, self._present_nodes())
            copies.refresh(self.job.directory, self._names)
            self._stopped = True
        except RunError as error:
            self.job.shown.warn(
                f"{error}\nTo cancel the job later: zoma collect --stop {shlex.quote(str(self._run_path))}"
            )

    def close(self) -> None:
        if self._stopped:
            _clear(self.job.directory)

    @classmethod
    def recall(cls, directory: RunDirectory, deployment: dict[str, Any], *, stop: bool) -> list[str]:
        ledger = Ledger(directory.path / _WORK)
        job = SlurmJob(**deployment["job"])
        names = deployment["nodes"]
        running = [name for name in names if not ledger.has_ended(name)]
        if running and job.state().name not in ENDED:
            if not stop:
                return running
            ledger.ask_to_halt()
            within(HALT_SECONDS, lambda: _have_halted(ledger, names))
            _end(job, ledger, names)
        _clear(directory)
        return []

    def _present_nodes(self) -> list[str]:
        """Return the nodes of the latest stage. The others' keepers may be lost, and are not awaited."""
        absent = self.job.directory.stages(self._names)[-1].absent
        return [name for node, name in enumerate(self._names) if node not in absent]

    def _task_command(self) -> list[str]:
        step = ["srun", f"--ntasks={len(self._names)}", "--kill-on-bad-exit=0", "--wait=0", "--input=none"]
        return [
            *step,
            *self._no_kill,
            "--export=ALL",
            sys.executable,
            "-c",
            _TASK,
            str(self._run_path / _WORK),
        ]

    def _start_step(self, output: int) -> "subprocess.Popen[bytes]":
        """Start the tasks in the allocation, which they share with us, and with each other if it is small."""
        # Slurm writes `4(x2),8` for two machines with 4 CPUs and one with 8.
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", "1"))
        cpus_by_machine = [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
        cpus_per_task = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
        options = ["--overlap", f"--nodes={min(len(cpus_by_machine), len(self._names))}"]
        fits = sum(count // cpus_per_task for count in cpus_by_machine) >= len(self._names)
        options.append(f"--cpus-per-task={cpus_per_task}" if fits else "--overcommit")
        srun, *rest = self._task_command()
        return subprocess.Popen(
            [srun, *options, *rest],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=jobs.environment(),
            start_new_session=True,  # Ctrl-C goes to the launcher, which stops the nodes in order
        )

    def _sbatch_options_and_script(self) -> tuple[list[str], str]:
        script = [
            "#!/bin/sh",
            # Slurm would read a % in the path of its own output file as a pattern.
            f"exec >>{shlex.quote(str(self._run_path / _OUTPUT))} 2>&1",
            'export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"',
            f"exec {shlex.join(self._task_command())}",
        ]
        required = [f"--ntasks={len(self._names)}", "--no-requeue", "--output=/dev/null", *self._no_kill]
        return [*self._options, *required], "\n".join(script) + "\n"

    def _is_over(self, job: SlurmJob) -> bool:
        if self._srun:
            return self._srun.poll() is not None
        now = clock.now()
        # Everyone on the cluster shares its controller, so a long run asks it ever less often.
        if now - self._asked_at > min(_SLOWEST_POLL_SECONDS, 1 + (now - self._began) / 10):
            self._asked_at = now
            try:
                state, reason = job.state()
            except OutOfReach:
                if now - self._heard_at > 5 * ANSWER_SECONDS:
                    raise
                return False
            if state == "PENDING" and reason != "None" and self._state != reason:
                self.job.shown.say(f"job {job.id} waits in the queue: {reason}")
            self._state = reason if state == "PENDING" else state
            self._heard_at = now
        return self._state in ENDED


def _have_halted(ledger: Ledger, names: Sequence[str]) -> bool:
    # A job that waits in the queue has no task that has posted its address, and nothing to save.
    has_begun = any(ledger.folder.parent.glob("addresses/*"))
    return not has_begun or all(map(ledger.has_ended, names))


def _end(job: SlurmJob, ledger: Ledger, names: Sequence[str]) -> None:
    """Stop the nodes and cancel the job. It gets a moment to end by itself, which leaves it COMPLETED."""
    ledger.ask_to_stop()
    # A job that was cancelled from outside is COMPLETING, and its nodes may still be writing their files.
    if job.state().name in ("RUNNING", "COMPLETING"):
        within(3 * STOP_SECONDS, lambda: all(map(ledger.has_ended, names)))
        # A job without a name is the user's allocation, which goes on running.
        within(STOP_SECONDS, lambda: not job.name or job.state().name != "RUNNING", pause=0.25)
    job.cancel()


def _clear(directory: RunDirectory) -> None:
    shutil.rmtree(directory.path / _WORK, ignore_errors=True)
    directory.note_launch(deployment=None)


BACKEND = Slurm
