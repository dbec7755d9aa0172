"""Places where nodes can run. Each has a folder, and the interface in `base`. They share the other files."""

import importlib
from typing import TYPE_CHECKING

from zoma_node.errors import InputError, suggestion

if TYPE_CHECKING:  # a node's keeper process imports this package, and must stay small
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
    """Call `Backend.recall` of the backend that started the run in `directory`."""
    launch = directory.launch()
    return find(launch.backend or "").recall(directory, launch.deployment or {}, stop=stop)
