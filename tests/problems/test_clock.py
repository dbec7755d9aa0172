"""The clock for deadlines, in a process that is really stopped."""

import subprocess
import sys
import time

import pytest

from tests.running import paused

SCRIPT = """
import ctypes, sys, time
from zoma_node import clock

with clock.noticing_pauses():
    for wait in (sys.stdin.readline, lambda: ctypes.PyDLL(None).sleep(2)):  # that one keeps Python's lock
        began = clock.now()
        print(flush=True)
        wait()
        time.sleep(0.3)  # for the clock to look at the gap
        print(clock.now() - began, flush=True)
"""


@pytest.mark.slow
def test_it_leaves_out_a_pause_but_not_compiled_code_that_keeps_the_lock():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], text=True, start_new_session=True, **pipes
    ) as process:
        process.stdout.readline()
        began = time.monotonic()
        with paused(process):
            time.sleep(3)
        print(file=process.stdin, flush=True)
        over_the_pause = float(process.stdout.readline())
        assert 0 < over_the_pause < time.monotonic() - began - 2.5
        assert float(process.stdout.read()) >= 2
