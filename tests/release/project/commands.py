"""Runs each argument as a `zoma` command line, up to the first that fails. One process saves the imports."""

import runpy
import sys

for line in sys.argv[1:]:
    sys.argv[1:] = line.split()
    try:
        runpy.run_module("zoma", run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            raise
    print(end="\f")
