"""`step_x: auto` on nonlinear least squares, beside three central methods at equal numbers of calls."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import counted, peers
from benchmarks.measuring import table
from benchmarks.problems import fits, least_squares, measured
from benchmarks.problems.task import Recipe, Task

_BUDGETS = (400, 4_000, 40_000)
_CMA_RELATIVE_WIDTH = 0.2  # of each parameter's start


class _Fit(NamedTuple):
    name: str
    group: str
    recipe: Recipe


class _Trial(NamedTuple):
    """One fit at one budget."""

    fit: _Fit
    calls: int
    auto: counted.Outcome
    peer_gaps: dict[str, float]

    @property
    def solved(self) -> bool:
        return self.auto.gap < fits.SOLVED

    @property
    def says_converged(self) -> bool:
        return self.auto.verdict == "converged"


def _cma_es(task: Task, calls: int) -> np.ndarray:
    """The parameters' sizes differ by many powers of ten, so the start sets the widths where it is not 0."""
    widths = np.where(task.start_x == 0, peers.CMA_WIDTH, _CMA_RELATIVE_WIDTH * np.abs(task.start_x))
    return peers.cma_es_lowest(task, calls, widths)


_PEERS = {"Nelder-Mead": peers.nelder_mead, "BFGS": peers.bfgs, "CMA-ES": _cma_es}


def calibrations() -> None:
    problems = list(_test_functions())
    if reason := measured.why_unavailable():
        print(f"\nNIST's sets and the lynx and hare: not run, because {reason}")
    else:
        problems = [*_measured_fits(), *problems]
    trials: list[_Trial] = []

    def rows() -> Iterator[list[object]]:
        for fit in problems:
            latest = [_trial(fit, calls) for calls in _BUDGETS]
            trials.extend(latest)
            yield [fit.name, fit.group, *(trial.auto for trial in latest)]

    table(
        f"The gap in the sum of squares, solved below {fits.SOLVED:.0e}, and auto's verdict",
        ["problem", "group", *(f"{calls:,} calls" for calls in _BUDGETS)],
        rows(),
    )
    table("Problems solved", ["group", "calls", "of", "auto", *_PEERS], _solved_by_group(trials))
    table("The verdicts of all runs of auto", ["", "runs"], _verdicts(trials))


def _measured_fits() -> Iterator[_Fit]:
    for name in measured.NIST_MODELS:
        group = _group("measured", held_out=name in measured.NIST_HELD_OUT)
        for start in measured.NIST_STARTS:
            yield _Fit(f"{name}, start {start}", group, Recipe(fits.nist, name, start))
    yield _Fit("Lynx and hare", _group("measured", held_out=True), Recipe(fits.lynx_and_hare))


def _test_functions() -> Iterator[_Fit]:
    for name in least_squares.PROBLEMS:
        group = _group("Moré et al.", held_out=name in least_squares.HELD_OUT)
        yield _Fit(name, group, Recipe(fits.more_garbow_hillstrom, name))


def _group(source: str, held_out: bool) -> str:
    return f"{source}, held out" if held_out else source


def _trial(fit: _Fit, calls: int) -> _Trial:
    task = fit.recipe.make()
    with np.errstate(all="ignore"):
        peer_gaps = {name: task.gap_at(peer(task, calls)) for name, peer in _PEERS.items()}
    return _Trial(fit, calls, counted.auto(fit.recipe, calls), peer_gaps)


def _solved_by_group(trials: Sequence[_Trial]) -> Iterator[list[object]]:
    for group in dict.fromkeys(trial.fit.group for trial in trials):
        for calls in _BUDGETS:
            chosen = [trial for trial in trials if trial.fit.group == group and trial.calls == calls]
            by_auto = sum(trial.solved for trial in chosen)
            by_peers = [sum(trial.peer_gaps[name] < fits.SOLVED for trial in chosen) for name in _PEERS]
            yield [group, f"{calls:,}", len(chosen), by_auto, *by_peers]


def _verdicts(trials: Sequence[_Trial]) -> Iterator[list[object]]:
    solved = [trial for trial in trials if trial.solved]
    mistaken = [trial for trial in trials if trial.says_converged and not trial.solved]
    yield ["all", len(trials)]
    yield ["solved", len(solved)]
    yield ["solved, and say `converged`", sum(trial.says_converged for trial in solved)]
    names = "; ".join(f"{trial.fit.name} at {trial.calls:,}" for trial in mistaken)
    yield ["not solved, but say `converged`", f"{len(mistaken)}: {names}" if mistaken else 0]
