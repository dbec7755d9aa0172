"""The `zoma` command. Each subcommand is a module in `commands`, imported only when it is called."""

import contextlib
import gc
import importlib
import os
import signal
import sys
from typing import NoReturn

import click

from zoma_node import __version__, signals, threads
from zoma_node.errors import Interrupted, ZomaError, shortages_explained, suggestion

COMMANDS = (
    "run",
    "node",
    "simulate",
    "init",
    "check",
    "keygen",
    "topology",
    "export",
    "status",
    "collect",
    "sweep",
    "report",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            raise click.UsageError(f"there is no command '{cmd_name}'. {suggestion(cmd_name, COMMANDS)}", ctx)
        gc.disable()  # imports stay to the end, so searching them for garbage only slows start and exit
        command: click.Command = getattr(importlib.import_module(f"launcher.commands.{cmd_name}"), cmd_name)
        gc.freeze()
        gc.enable()
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="zoma")
def zoma() -> None:
    """Decentralized minimax optimization from function values alone. Try `zoma run`."""


def main() -> NoReturn:
    threads.pin_numpy()
    signals.handle(signal.SIGTERM, signals.interrupt)
    _open_standard_streams()
    try:
        with shortages_explained():
            status = zoma.main(prog_name="zoma", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except ZomaError as error:
        with contextlib.suppress(OSError):
            click.echo(f"error: {error}", err=True)
        status = error.exit_status
    except (click.Abort, KeyboardInterrupt):
        status = Interrupted.exit_status
    except BrokenPipeError:
        status = 1
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, ValueError):  # Python would try again as it ends, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1 if stream is sys.stdout else 2)
    sys.exit(status)


def _open_standard_streams() -> None:
    """Point closed standard streams at the null device, or the next file that we open would replace one."""
    for name in ("stdin", "stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            stream = open(os.devnull, "r+")  # noqa: PTH123, SIM115
            setattr(sys, name, stream)
            os.set_inheritable(stream.fileno(), True)
        if name != "stdin" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
