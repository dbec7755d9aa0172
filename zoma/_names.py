"""`launcher` is a common name for a script, and the script's folder comes first on Python's path."""

import importlib
import sys
from pathlib import Path

from zoma_node.errors import name_clash

_LAUNCHER_FOLDER = Path(__file__).resolve().parents[1] / "launcher"


def import_launcher() -> None:
    """Import ZOMA's `launcher` package, or raise an error if another module has taken that name."""
    sys.path.insert(0, str(_LAUNCHER_FOLDER.parent))
    try:
        launcher = importlib.import_module("launcher")
    finally:
        del sys.path[0]
    imported_file = Path(launcher.__file__ or "launcher").resolve()
    if imported_file.parent != _LAUNCHER_FOLDER:
        raise name_clash(imported_file)
