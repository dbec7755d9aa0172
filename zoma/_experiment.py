"""Building, running and resuming an experiment from Python."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from launcher.progress import Display, PlainDisplay, display
from launcher.results.directory import RunDirectory
from launcher.running import simulation
from launcher.running.extent import extent
from launcher.running.following import Callback
from launcher.running.launch import launch
from zoma._draft import PLACE, Draft
from zoma._inputs import written
from zoma._result import Result
from zoma_node.config import experiment as resolving
from zoma_node.errors import InputError, RunError, ZomaError, shortages_explained
from zoma_node.files.document import Source
from zoma_node.problems import user_code

Location = str | os.PathLike[str]


class Experiment:
    """An experiment to run or simulate. It takes the keys of an experiment file.

    - `source` is the path of an experiment file, or a mapping of its keys.
    - `settings` are further keys, which are set over those of `source`.

    Keys and values are checked at once, and the data and the problem when it runs. The experiment keeps its
    own copy of every function and array that it is given. Beyond what a file can hold, these keys take
    objects:

    - `problem.objective`, `factory` and `metrics` take a function, a class or another callable. With
      `objective`, `factory` or `command`, you may leave out `kind`.
    - `problem.data` and `test_data` take an array or a tensor of rows, a pandas data frame, a tuple
      `(features, labels)`, or a list with one of these for each node.
    - `problem.constraint_x` and `constraint_y` take a `Simplex`, a `Box` or a `Ball`.
    - Any list, number or path may be a NumPy array, a NumPy scalar or a `pathlib.Path`, and `dtype` may be
      `numpy.float32`. A start, a bound or an option of over 1,000 numbers is written as an array to `input/`
      in the run directory.

    See docs/reference/keys.md and docs/guides/python.md.
    """

    def __init__(self, source: Location | Mapping[str, Any] | None = None, /, **settings: Any) -> None:
        self._draft = Draft("experiment", {}, Source(PLACE, Path.cwd()))
        with _plainly():
            if isinstance(source, str | os.PathLike):
                self._draft = Draft(Path(source).stem, *resolving.read_experiment(Path(source).expanduser()))
            elif isinstance(source, Mapping):
                self._draft.set(source)
            elif source is not None:
                raise InputError(f"{PLACE} takes a path or a mapping first, not {type(source).__name__}.")
            self._draft.set(settings)
            self._draft.resolve(Path.cwd())

    def changed(self, **settings: Any) -> "Experiment":
        """Return a new experiment, with `settings` set over the keys of this one.

        Sections such as `problem`, `estimator` and `timeouts` are merged key by key, and None unsets a key. A
        part of a topology, such as `{"nodes": 4}`, is merged too. A whole topology replaces the old one.
        """
        draft = self._draft.copy()
        with _plainly():
            draft.set(settings)
            draft.resolve(Path.cwd())
        other: Experiment = copy.copy(self)
        other._draft = draft
        return other

    def run(
        self,
        out: Location | None = None,
        *,
        on: str = "local",
        quiet: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Start a process for each node, as `zoma run` does, wait for them, and return the result.

        - `out` is the run directory. By default it is the first free one of `runs/experiment`,
          `runs/experiment-2` and so on, or is named likewise after the experiment's file. A run is never
          overwritten.
        - `on` is where the nodes run: `local`, `ssh`, `docker` or `slurm`.
        - `quiet` hides all output but warnings.
        - `callback` is called in your thread with each record, in order and once. A record is a dict of
          `round`, `oracle_calls`, `payload`, `wire`, `seconds`, every metric, and the mean model's `x` and
          `y`. If it returns True, the run is completed at that record. If it raises, the nodes are stopped,
          the run is kept as `failed` up to that record, and the exception reaches you.

        It raises `InputError` or `RunError`. On Ctrl-C, or a notebook's stop button, the nodes save a common
        round, and then it raises `KeyboardInterrupt`. A run that fails or is interrupted keeps what it has
        reached, for `Result` and for `resume`.
        """

        def engine(
            what: resolving.Experiment, where: RunDirectory, shown: Display, told: Callback | None
        ) -> None:
            launch(what, where, on, False, shown, told)

        return _calling(callback, partial(self._start, out, quiet, engine))

    def simulate(
        self, out: Location | None = None, *, quiet: bool = False, callback: Callback | None = None
    ) -> Result:
        """Run all nodes in this process, as `zoma simulate` does, and return the same result as `run`.

        The arguments and the errors are those of `run`, but a simulation cannot be resumed.
        """
        return _calling(callback, partial(self._start, out, quiet, simulation.simulate))

    def __repr__(self) -> str:
        resolved = self._draft.resolve(Path.cwd())[0]
        size = f"{len(resolved.topology)} nodes, {extent(resolved.settings)}"
        return f"<zoma.Experiment {self._draft.name}: {resolved.problem.kind}, {size}>"

    def _start(
        self,
        out: Location | None,
        quiet: bool,
        engine: Callable[[resolving.Experiment, RunDirectory, Display, Callback | None], object],
        callback: Callback | None,
    ) -> Result:
        with _plainly(), _running(quiet) as shown:
            path = None if out is None else Path(out).expanduser()
            if path and (RunDirectory(path).holds_a_run() or RunDirectory(path).experiment_file.exists()):
                raise InputError(
                    f"{path} holds a run or an experiment.yaml already. Choose another `out`, or use "
                    "zoma.Result to read a run and zoma.resume to continue it."
                )
            directory = RunDirectory.unused(path, self._draft.name)
            folder = directory.path / "input"
            resolved, files = self._draft.resolve(folder)
            with written(files, folder, directory.experiment_file):
                engine(resolved, directory, shown, callback)
            return Result(directory.path)


def resume(
    path: Location,
    *,
    on: str | None = None,
    quiet: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Result:
    """Continue a run from its last checkpoint, as `zoma run PATH --resume` does, and return its result.

    - `path` is the run directory. A simulation has no checkpoints, and cannot be resumed.
    - `on` is where the nodes run, as for `Experiment.run`. By default it is where they ran before.
    - `quiet` and `callback` are as for `Experiment.run`. The callback gets the records that follow the stored
      history.
    - `settings` are keys to change, such as the limits, the steps or `target`. A run keeps its functions and
      its data.

    See docs/guides/resuming.md.
    """

    def go_on(told: Callback | None) -> Result:
        with _plainly(), _running(quiet) as shown:
            directory = RunDirectory.existing(Path(path).expanduser())
            draft = Draft(
                directory.experiment_file.stem, *resolving.read_experiment(directory.experiment_file)
            )
            draft.set(settings)
            if draft.inputs:
                raise InputError(
                    f"{path}: a run keeps its functions and data. Start a new one to change them."
                )
            launch(draft.resolve(directory.path)[0], directory, on, True, shown, told)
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
    place = user_code.importing.get()
    if place:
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
