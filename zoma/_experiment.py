"""Building, running and resuming an experiment from Python."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from launcher.progress import Display, PlainDisplay, display
from launcher.results.directory import RunDirectory
from launcher.running import simulation
from launcher.running.following import Callback
from launcher.running.launch import launch
from launcher.wording import extent
from zoma._inputs import Content, Input, captured, plain, written
from zoma._result import Result
from zoma_node.config import experiment as resolving
from zoma_node.config.overrides import apply_override
from zoma_node.errors import InputError, RunError, ZomaError, shortages_explained
from zoma_node.files.document import Source, plain_key
from zoma_node.problems import user_code
from zoma_node.problems.settings import UserSettings
from zoma_node.topology import load_topology

Location = str | os.PathLike[str]
_MERGED = ("problem", "estimator", "timeouts")
_PLACE = "zoma.Experiment"
_KIND_IMPLIED_BY = {"objective": "python", "factory": "python", "command": "command"}


class Experiment:
    """The keys of an experiment file: from the file or mapping `source`, with `settings` set over them.

    It is checked at once, and keeps its own copy of every function and array that it is given.
    """

    def __init__(self, source: Location | Mapping[str, Any] | None = None, /, **settings: Any) -> None:
        self._name = "experiment"
        self._content: dict[str, Any] = {}
        self._source = Source(_PLACE, Path.cwd())
        self._inputs: dict[str, Input] = {}
        with _plainly():
            if isinstance(source, str | os.PathLike):
                self._content, self._source = resolving.read_experiment(Path(source).expanduser())
                self._name = Path(source).stem
            elif isinstance(source, Mapping):
                self._set(source)
            elif source is not None:
                raise InputError(f"{_PLACE} takes a path or a mapping first, not {type(source).__name__}.")
            self._set(settings)
            self._resolve(Path.cwd())

    def changed(self, **settings: Any) -> "Experiment":
        """A new experiment. Sections are merged key by key, and None unsets. A whole topology replaces."""
        other = self._copy()
        with _plainly():
            other._set(settings)
            other._resolve(Path.cwd())
        return other

    def run(
        self,
        out: Location | None = None,
        *,
        on: str = "local",
        quiet: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """As `zoma run`: start a process for each node, and wait for them.

        `callback` is given each record as a dict. If it returns True, the run is complete there.
        """

        def engine(
            what: resolving.Experiment, where: RunDirectory, shown: Display, told: Callback | None
        ) -> None:
            launch(what, where, on, False, shown, told)

        return _calling(callback, partial(self._start, out, quiet, engine))

    def simulate(
        self, out: Location | None = None, *, quiet: bool = False, callback: Callback | None = None
    ) -> Result:
        """As `zoma simulate`: all nodes in this process, with the result of `run`."""
        return _calling(callback, partial(self._start, out, quiet, simulation.simulate))

    def __repr__(self) -> str:
        resolved = self._resolve(Path.cwd())[0]
        size = f"{len(resolved.topology)} nodes, {extent(resolved.settings)}"
        return f"<zoma.Experiment {self._name}: {resolved.problem.kind}, {size}>"

    def _start(
        self,
        out: Location | None,
        quiet: bool,
        engine: Callable[[resolving.Experiment, RunDirectory, Display, Callback | None], object],
        callback: Callback | None,
    ) -> Result:
        with _plainly(), _running(quiet) as shown:
            path = None if out is None else Path(out).expanduser()
            if path and ((taken := RunDirectory(path)).holds_a_run() or taken.experiment_file.exists()):
                raise InputError(
                    f"{path} holds a run or an experiment.yaml already. Choose another `out`, or use "
                    "zoma.Result to read a run and zoma.resume to continue it."
                )
            directory = RunDirectory.unused(path, self._name)
            folder = directory.path / "input"
            resolved, files = self._resolve(folder)
            with written(files, folder, directory.experiment_file):
                engine(resolved, directory, shown, callback)
            return Result(directory.path)

    def _set(self, settings: Mapping[str, Any]) -> None:
        for key, value in ((plain_key(key), value) for key, value in settings.items()):
            if key == "problem":
                self._set_problem(value)
            elif isinstance(value, Mapping) and (
                key in _MERGED or (key == "topology" and self._is_part(value))
            ):
                for inner, one in plain(value, key).items():
                    self._put(f"{key}.{inner}", one)
            else:
                self._put(key, plain(value, key))

    def _is_part(self, topology: Mapping[str, Any]) -> bool:
        """One that stands on its own takes over nothing, such as weights that were for another graph."""
        if "topology" not in map(plain_key, self._content):
            return False
        try:
            load_topology(plain(topology, "topology"), self._source, gt=True)
        except InputError:
            return not {"nodes", "graph"} <= set(map(plain_key, topology))
        return False

    def _set_problem(self, problem: object) -> None:
        if not isinstance(problem, Mapping):
            raise InputError(
                f"problem: should be a mapping, not {type(problem).__name__}. Write "
                '{"objective": loss, "dim_x": 2}, or {"factory": make} for a zoma.Problem.'
            )
        section = captured(problem)
        if "problem" not in map(plain_key, self._content):
            implied = (kind for key, kind in _KIND_IMPLIED_BY.items() if section.get(key))
            self._put("problem", {"kind": next(implied, None)})
        replaced = {*section, *["option_arrays"] * ("options" in section)}
        self._inputs = {key: one for key, one in self._inputs.items() if key.split(".")[0] not in replaced}
        for key, value in section.items():
            if isinstance(value, Input):
                self._inputs[key] = value
            else:
                self._put(f"problem.{key}", value)

    def _put(self, dotted: str, value: Any) -> None:
        apply_override(self._content, self._source, dotted, value, _PLACE)

    def _resolve(self, folder: Path) -> tuple[resolving.Experiment, dict[str, Content]]:
        """The experiment with its inputs in `folder`, and the files to write there."""
        filled, inputs = self._copy(), self._inputs.values()
        for key, one in self._inputs.items():
            filled._put(f"problem.{key}", str(folder / one.reference))
        for key, section in filled._content.items():
            if plain_key(key) == "problem" and isinstance(section, dict):  # a new kind refuses the old keys
                filled._content[key] = {inner: one for inner, one in section.items() if one is not None}
        resolved = resolving.build_experiment(filled._content, filled._source, {}, self._name)
        if isinstance(problem := resolved.problem, UserSettings):
            needed = (str((folder / path).resolve()) for one in inputs for path in one.include)
            include = tuple(dict.fromkeys([*problem.include, *needed]))
            resolved = replace(resolved, problem=problem.model_copy(update={"include": include}))
        names = resolved.topology.names
        return resolved, {name: file for one in inputs for name, file in one.files_for(names).items()}

    def _copy(self) -> "Experiment":
        other = copy.copy(self)
        other._content, other._inputs = copy.deepcopy(self._content), dict(self._inputs)
        other._source = replace(self._source, places=dict(self._source.places))
        return other


def resume(
    path: Location,
    *,
    on: str | None = None,
    quiet: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Result:
    """As `zoma run PATH --resume`: continue from the last checkpoint, also with other limits or steps."""

    def go_on(told: Callback | None) -> Result:
        with _plainly(), _running(quiet) as shown:
            directory = RunDirectory.existing(Path(path).expanduser())
            experiment = Experiment(directory.experiment_file, **settings)
            if experiment._inputs:
                raise InputError(
                    f"{path}: a run keeps its functions and data. Start a new one to change them."
                )
            launch(experiment._resolve(directory.path)[0], directory, on, True, shown, told)
            return Result(directory.path)

    return _calling(callback, go_on)


def _calling(callback: Callback | None, run: Callable[[Callback | None], Result]) -> Result:
    """An exception in the callback fails the run as any fault does, and then reaches the caller as it is."""
    if callback is None:
        return run(None)
    if not callable(callback):
        raise InputError(f"callback: should be a function of one record, not {type(callback).__name__}.")
    raised: list[BaseException] = []

    def guarded(record: dict[str, Any]) -> object:
        try:
            return callback(record)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raised.append(error)
            raise RunError(f"the callback raised {error!r} at round {record.get('round')}.") from None

    try:
        return run(guarded)
    except ZomaError:
        if not raised:
            raise
    raise raised[0]


class _WarningsOnly(PlainDisplay):
    def say(self, text: str) -> None: ...


@contextlib.contextmanager
def _running(quiet: bool) -> Iterator[Display]:
    if place := user_code.importing.get():
        raise InputError(
            f"{place} starts a run when it is imported, and every node imports it. Pass the function itself "
            'from the script, or start the run under `if __name__ == "__main__":`.'
        )
    with contextlib.nullcontext(_WarningsOnly()) if quiet else display() as shown:
        yield shown


@contextlib.contextmanager
def _plainly() -> Iterator[None]:
    """An error's message says all, so the frames of ZOMA's inner workings are dropped."""
    try:
        with shortages_explained():
            yield
    except ZomaError as error:
        raise (InputError if isinstance(error, InputError) else RunError)(str(error)) from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None
