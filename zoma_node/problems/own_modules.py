"""Telling the user's own modules from libraries."""

import functools
import sys
import sysconfig
from collections.abc import Collection
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

OUR_FOLDERS = [Path(__file__).resolve().parents[2] / name for name in ("zoma", "zoma_node", "launcher")]


@functools.cache
def is_own(place: str) -> bool:
    """Whether a file or a package's folder is neither installed nor part of Python or ZOMA."""
    path = Path(place).resolve()
    libraries = [
        *OUR_FOLDERS,
        *(Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "platstdlib")),
    ]
    installed = {"site-packages", "dist-packages"} & {*path.parts, *Path(place).parts}
    return not installed and not any(map(path.is_relative_to, libraries))


def own_modules(folders: Collection[Path], named: Collection[str] = ()) -> dict[str, str]:
    """The names of those that are loaded, and their files. The packages in `named` count even if installed.

    Compiled code may not survive a second import, so a package with some counts only inside `folders`.
    """
    places = {name: place for name, module in list(sys.modules.items()) if (place := _place(module))}
    compiled = {_top(name) for name, place in places.items() if place.endswith(tuple(EXTENSION_SUFFIXES))}
    tops = {_top(name) for name in named} - {*sys.stdlib_module_names, *(ours.name for ours in OUR_FOLDERS)}
    tops |= {name for name, place in places.items() if "." not in name and is_own(place)}
    tops = {
        top
        for top in tops - {"__main__", "__mp_main__"}
        if top not in compiled or not set(folders).isdisjoint(Path(places.get(top, "")).parents[:2])
    }
    return {name: place for name, place in places.items() if _top(name) in tops}


def _top(name: str) -> str:
    return name.partition(".")[0]


def _place(module: object) -> str | None:
    try:
        members = object.__getattribute__(module, "__dict__")  # asking a lazy module would load it
        place = members.get("__file__") or next(iter(members.get("__path__", ())), None)
    except (AttributeError, KeyError, TypeError):
        return None
    return place if isinstance(place, str) else None
