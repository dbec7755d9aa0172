import os
import signal

# A test that needs a Docker Engine starts its own. No other may reach the machine's.
os.environ["DOCKER_HOST"] = f"unix://{os.devnull}/none"

# A shell's background jobs ignore Ctrl-C, and so would every process that the tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
