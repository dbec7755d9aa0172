"""One command for each of the paper's experiments."""

import importlib.util
import signal
import sys
from pathlib import Path

import click

from launcher.commands import options
from zoma_node import threads
from zoma_node.errors import ZomaError, missing_extra

NAMES = ("hinge", "first-order", "network-size", "fair", "links", "far")


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("name", type=click.Choice(NAMES, case_sensitive=False))
@click.option("--seeds", metavar="SEEDS", help="A count (5), a list (3,7) or a range (10-19).")
@options.overrides
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/paper/NAME]")
def main(name: str, seeds: str | None, overrides: tuple[str, ...], out: Path | None) -> None:
    """Run one of the paper's experiments, draw it and print its tables. Finished runs are kept."""
    threads.pin_numpy()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if not importlib.util.find_spec("matplotlib"):
            raise missing_extra("drawing the experiments", "report")
        from experiments.reproducing import reproduce

        reproduce(name, seeds, overrides, out or Path("runs", "paper", name))
    except ZomaError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main(prog_name="python -m experiments")
