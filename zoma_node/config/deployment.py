"""The `deploy` section of an experiment file: how nodes are put on hosts, in containers and on Slurm."""

import re
import reprlib
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from zoma_node.files.schema import Section, split_words


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError(f"should be one line of text, not {reprlib.repr(text)}.")
    return text.strip()


def image_name(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9][\w.:/@-]{0,400}", text, re.ASCII):
        raise ValueError(f"{reprlib.repr(text)} is not an image's name. Write it like python:3.12-slim.")
    return text


def _lines(value: object) -> object:
    """Text becomes the list of its lines that are not blank."""
    return [line for line in value.splitlines() if line.strip()] if isinstance(value, str) else value


def _begin_with_option(words: tuple[str, ...]) -> tuple[str, ...]:
    if words and not words[0].startswith("-"):
        raise ValueError(f"{words[0]!r} is not an option. Write it like --partition=short.")
    return words


def _package_index(text: str) -> str:
    if not re.fullmatch(r"(https?|file)://\S+|none", text, re.IGNORECASE):
        raise ValueError(f"{reprlib.repr(text)} is not a package index. Give its URL, or `none`.")
    return "none" if text.lower() == "none" else text


Line = Annotated[str, AfterValidator(_one_line)]
Image = Annotated[Line, AfterValidator(image_name)]


class SshSettings(Section):
    python: Line = "python3"
    """The command that starts Python on the hosts. If that Python has this version of ZOMA, it is used as it
    is, and `requirements` are not installed."""
    install: bool = True
    """Whether ZOMA may otherwise install itself on a host, in a virtual environment."""
    folder: Line = ".zoma"
    """The folder on each host for that environment and for the runs. A relative path starts from the home
    folder."""


class DockerSettings(Section):
    image: Image | None = None
    """A finished image with `zoma` on its path. It is pulled if it is missing, and nothing is built."""
    base_image: Image | None = None
    """The image to build on. The default is `python:3.12-slim`. It needs `python3` with pip, `useradd`, and
    any program that your problem runs."""


class SlurmSettings(Section):
    options: Annotated[
        tuple[Line, ...], BeforeValidator(split_words), AfterValidator(_begin_with_option)
    ] = ()
    """Options for `sbatch`, such as `--partition=short`. Inside an allocation they are not used, and a
    warning says so."""


class DeploymentSettings(Section):
    requirements: Annotated[tuple[Line, ...], BeforeValidator(_lines)] = ()
    """The lines of a pip requirements file. They are installed with ZOMA on SSH hosts and in images."""
    torch_index: Annotated[Line, AfterValidator(_package_index)] | None = None
    """The URL of a package index that has the build of torch to install, or `none` to leave the choice to
    pip. By default ZOMA chooses a build that suits the host. When you build an image by hand, this is the
    build argument `TORCH_INDEX`."""
    ssh: SshSettings = SshSettings()
    """Settings for `--on ssh`."""
    docker: DockerSettings = DockerSettings()
    """Settings for `--on docker` and `zoma export`."""
    slurm: SlurmSettings = SlurmSettings()
    """Settings for `--on slurm`."""
