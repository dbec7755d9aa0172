"""Run the benchmarks that are named, or all, and print their tables. Keep the machine otherwise idle."""

import argparse
import importlib
import os
import platform

from zoma_node import threads

# By module. Only the modules of those that run are imported, since some need torch.
_BENCHMARKS = {
    "exchange": ["exchange", "whole-round"],
    "estimates": ["linear-probes", "classifier"],
    "growth": ["more-nodes", "more-dimensions", "more-rounds"],
    "wire": ["latency", "compression", "meter", "bandwidth"],
    "uneven": ["slow-nodes", "far-links", "far-calibration", "beside-release"],
    "reading": ["reading"],
    "untuned": ["bbob", "games", "paper-steps", "classifier-steps", "raw-tables"],
    "tables": ["public-tables", "longer-tables"],
    "fitting": ["calibrations"],
    "saddles": ["minimax"],
    "noisy": ["noise"],
    "large": [
        "transformer",
        "beside-mezo",
        "learning-beside-mezo",
        "memory",
        "classifier-bytes",
        "scalars-with-more-nodes",
    ],
    "fine_tuning": ["fine-tuning-beside-mezo"],
    "call_cost": ["cost-of-a-call"],
    "crossings": ["crossings"],
}
_NEED_ROOT = {"meter", "bandwidth"}


def main() -> None:
    threads.pin_numpy()  # before NumPy is imported, as in a node
    known = {name: module for module, names in _BENCHMARKS.items() for name in names}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no benchmark '{unknown[0]}'. Use one of: {', '.join(known)}.")
    print(f"{platform.platform()}, {threads.usable_cores()} cores, Python {platform.python_version()}")
    for name in names:
        if name in _NEED_ROOT and os.geteuid():
            print(f"\n{name}: not run, because network namespaces need root")
        else:
            getattr(importlib.import_module(f"benchmarks.{known[name]}"), name.replace("-", "_"))()


main()
