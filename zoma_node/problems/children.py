"""How a node's child processes end: together with the node, and with a status that a message can name."""

import os
import signal
import subprocess
import weakref

# The guard waits for the end of its input, and then kills the process group that it was given.
# It ignores the signals that a scheduler sends to every process of a job.
_GUARD = 'trap "" HUP INT TERM; read line; kill -9 "-$1"'
_GUARD_SECONDS = 5  # for the guard to do that. It takes a millisecond, unless someone has suspended it


class Tether:
    """Kills a child, and all that the child has started, when it is cut or when this process ends.

    A small shell does the killing once a pipe from this process closes, which the kernel sees to even after
    SIGKILL. The child could not be left to notice that itself: it may be any program, or be stuck.
    """

    def __init__(self, child: "subprocess.Popen[bytes]") -> None:
        """The child must lead a process group, as `start_new_session` makes it."""
        try:
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, "zoma-guard", str(child.pid)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # or whoever kills the node's group would kill the guard too
            )
        except BaseException:
            child.kill()
            child.wait()
            raise
        _tethers.add(self)

    def cut(self) -> None:
        """Kill the child's group. Any thread may call this, any number of times."""
        self.let_go()
        try:
            self._guard.wait(_GUARD_SECONDS)
        except subprocess.TimeoutExpired:
            self._guard.kill()

    def let_go(self) -> None:
        """Close this process's end of the pipe."""
        assert self._guard.stdin
        self._guard.stdin.close()


def ending(status: int) -> str:
    """How a child with that exit status ended, in words that follow its name."""
    if -status in set(signal.Signals):  # death by a signal is reported as minus its number
        return f"was killed by {signal.Signals(-status).name}"
    return f"ended with status {status}"


def _let_go_of_all() -> None:
    """A process that the user's code forks from a node must not hold the pipes open."""
    for tether in _tethers:
        tether.let_go()


_tethers: weakref.WeakSet[Tether] = weakref.WeakSet()
os.register_at_fork(after_in_child=_let_go_of_all)
