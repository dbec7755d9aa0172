"""docs/reference/commands.md: every command and option, from the texts that `--help` shows."""

import importlib
import inspect
import re
from collections.abc import Iterator

import click

from launcher.cli import COMMANDS
from manual import markdown
from manual.source import Undocumented

_INTRODUCTION = """\
`zoma --version` prints the version, and `zoma COMMAND --help` prints what this page says of that command.
`python -m zoma` is the same as `zoma`. [Experiment files](experiments.md) explains `--set`, the exit status
and the environment variables."""

# An option whose default is worked out later has it written at the end of its help.
_WRITTEN_DEFAULT = re.compile(r"\s*\[default: (.+)\]$")
_FLAG = re.compile(r"(?<![\w`-])--[a-z][a-z-]*")


def page() -> str:
    commands = {name: _command(name) for name in COMMANDS}
    overview = markdown.table(
        ("Command", "What it does"),
        [
            (f"[`zoma {name}`](#zoma-{name})", command.get_short_help_str(limit=200))
            for name, command in commands.items()
        ],
    )
    blocks = [block for name, command in commands.items() for block in _blocks(name, command)]
    return markdown.document("Commands", "the commands' help texts", [_INTRODUCTION, overview, *blocks])


def _command(name: str) -> click.Command:
    command: click.Command = getattr(importlib.import_module(f"launcher.commands.{name}"), name)
    return command


def _blocks(name: str, command: click.Command) -> Iterator[str]:
    if not command.help:
        raise Undocumented(f"`zoma {name}`")
    usage = command.collect_usage_pieces(click.Context(command))
    options = [option for option in command.params if isinstance(option, click.Option) and not option.hidden]
    yield f"## zoma {name}"
    yield markdown.code_block("text", " ".join(["zoma", name, *usage]))
    yield _with_flags_as_code(inspect.cleandoc(command.help))
    if options:
        yield markdown.table(("Option", "Default", "Meaning"), map(_row, options))


def _row(option: click.Option) -> tuple[str, str, str]:
    meaning = option.help or ""
    default = "required" if option.required else ""
    written_default = _WRITTEN_DEFAULT.search(meaning)
    if written_default:
        default = written_default[1]
        meaning = meaning[: written_default.start()]
    elif option.show_default:
        defaults = option.default if isinstance(option.default, list | tuple) else [option.default]
        default = ", ".join(map(str, defaults))
    if isinstance(option.type, click.Choice):
        meaning += f" It is {markdown.alternatives([f'`{choice}`' for choice in option.type.choices])}."
    if option.multiple:
        meaning += " It may be repeated."
    spellings = ", ".join(f"`{flag}{_placeholder(option)}`" for flag in option.opts)
    return spellings, default, _with_flags_as_code(meaning)


def _placeholder(option: click.Option) -> str:
    """What stands for the option's value."""
    return "" if option.is_flag else f" {option.metavar or option.type.name.upper()}"


def _with_flags_as_code(text: str) -> str:
    """Help texts are plain, and in Markdown two hyphens would be set as a dash."""
    return _FLAG.sub(r"`\g<0>`", text)
