import gc
import os
import signal
import sys

from zoma_node import threads

# A test that needs a Docker Engine starts its own. No other may reach the machine's.
os.environ["DOCKER_HOST"] = f"unix://{os.devnull}/none"

# A shell's background jobs ignore Ctrl-C, and so would every process that the tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests keep every core busy, so a library's further threads would only spin.
threads.pin_numpy()


def pytest_collection_finish():
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    gc.freeze()  # or every full collection would search all that the test files have imported
