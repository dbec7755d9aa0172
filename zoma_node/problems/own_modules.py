"""Telling the user's own modules from libraries.

The user's own are those that a run must take along to other hosts, and must import afresh when they change.
A module's location is its file or, for a namespace package, its first folder.
"""

import functools
import sys
import sysconfig
from collections.abc import Collection
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

# The folders of ZOMA's own packages.
OUR_FOLDERS = [Path(__file__).resolve().parents[2] / name for name in ("zoma", "zoma_node", "launcher")]

_INSTALL_FOLDER_NAMES = {"site-packages", "dist-packages"}
_MAIN_MODULES = {"__main__", "__mp_main__"}  # the running script, and multiprocessing's name for it


@functools.cache
def is_own(place: str) -> bool:
    """Whether a file or a package's folder is the user's: neither installed, nor part of Python or ZOMA."""
    resolved = Path(place).resolve()
    # A symbolic link may lead into a folder of installed packages or out of one, so both paths count.
    if _INSTALL_FOLDER_NAMES & {*resolved.parts, *Path(place).parts}:
        return False
    standard_library = [Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "platstdlib")]
    return not any(resolved.is_relative_to(folder) for folder in [*OUR_FOLDERS, *standard_library])


def own_modules(folders: Collection[Path], named: Collection[str] = ()) -> dict[str, str]:
    """The location of each of the user's modules that is loaded, by the module's name.

    The packages of the modules in `named` count as the user's even if they are installed. Compiled code may
    not survive a second import, so a package that has some counts only if it lies in one of `folders`.
    """
    locations = _loaded_locations()
    never_the_users = {*sys.stdlib_module_names, *(folder.name for folder in OUR_FOLDERS)}
    packages = {_top_package(name) for name in named} - never_the_users
    packages |= {name for name, location in locations.items() if "." not in name and is_own(location)}
    packages -= _MAIN_MODULES

    suffixes = tuple(EXTENSION_SUFFIXES)
    compiled = {_top_package(name) for name, location in locations.items() if location.endswith(suffixes)}
    packages -= {name for name in packages & compiled if not _lies_in(locations.get(name, ""), folders)}
    return {name: location for name, location in locations.items() if _top_package(name) in packages}


def _top_package(module_name: str) -> str:
    return module_name.partition(".")[0]


def _lies_in(location: str, folders: Collection[Path]) -> bool:
    """Whether the location is `FOLDER/module.py` or `FOLDER/package/__init__.py`, for one of the folders."""
    return not set(folders).isdisjoint(Path(location).parents[:2])


def _loaded_locations() -> dict[str, str]:
    """The location of each loaded module that has one, by the module's name."""
    locations = {}
    for name, module in list(sys.modules.items()):  # a copy, since another thread may be importing
        location = _location(module)
        if location:
            locations[name] = location
    return locations


def _location(module: object) -> str | None:
    try:
        members = object.__getattribute__(module, "__dict__")  # plain access would load a lazy module
        location = members.get("__file__") or next(iter(members.get("__path__", ())), None)
    except (AttributeError, KeyError, TypeError):
        return None
    return location if isinstance(location, str) else None
