"""Places where nodes can run: a folder for each, behind the interface in `base`. The files here serve all."""

import importlib
from typing import TYPE_CHECKING

from zoma_node.errors import InputError, suggestion

if TYPE_CHECKING:  # keepers import this package, and stay small
    from launcher.backends.base import Backend
    from launcher.results.directory import RunDirectory

_FOLDERS = {"local": "local", "ssh": "ssh", "docker": "containers", "slurm": "slurm"}
NAMES = tuple(_FOLDERS)


def find(name: str) -> "type[Backend]":
    if name not in NAMES:
        raise InputError(f"there is no backend '{name}'. {suggestion(name, NAMES)}")
    backend: type[Backend] = importlib.import_module(f"launcher.backends.{_FOLDERS[name]}.backend").BACKEND
    return backend


def recall(directory: "RunDirectory", *, stop: bool) -> list[str]:
    launch = directory.launch()
    return find(launch.backend or "").recall(directory, launch.deployment or {}, stop=stop)
