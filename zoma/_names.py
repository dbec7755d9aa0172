"""`launcher` is a common name for a script, and the script's folder comes first on Python's path."""

import importlib
import sys
from pathlib import Path

from zoma_node.errors import name_clash

_OURS = Path(__file__).resolve().parents[1] / "launcher"


def import_launcher() -> None:
    sys.path.insert(0, str(_OURS.parent))
    try:
        launcher = importlib.import_module("launcher")
    finally:
        del sys.path[0]
    if (found := Path(launcher.__file__ or "launcher").resolve()).parent != _OURS:
        raise name_clash(found)
