"""A game whose node 0 stops in mid-run, and makes the file that HOLD names, if that is set.

The node that LEAVES names dies before that.
"""

import inspect
import itertools
import os
import time
from pathlib import Path

from payoffs import payoff

import zoma

CALLS_BEFORE_HOLD = int(os.environ.get("CALLS_BEFORE_HOLD", 400))  # about 25 rounds
calls = itertools.count()
print("code in", inspect.getfile(zoma.Problem), flush=True)


def loss(x, y, sample, node):
    if str(node) == os.environ.get("LEAVES") and next(calls) == CALLS_BEFORE_HOLD // 2:
        os._exit(137)
    if node == 0 and next(calls) == CALLS_BEFORE_HOLD and "HOLD" in os.environ:
        Path(os.environ["HOLD"]).touch()
        time.sleep(120)
    return payoff(x, y, node) + (sample % 201 - 100) / 100 * (x @ y)


def metrics(x, y):
    return {"objective": payoff(x, y, 1)}
