"""`step_x: auto` beside tuned steps and three central methods, at equal numbers of calls."""

import itertools
import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import zoma
from benchmarks import rivals
from benchmarks.counted import RING, simulated
from benchmarks.measuring import A9A, ROOT, table
from benchmarks.problems.outside import GAMES, Case, Game
from benchmarks.problems.task import NODES

_CALLS = 40_000
_AUTO = {"step_x": "auto", "max_calls": _CALLS}
# The rules were worked out on instance 1, and on the functions whose number is no multiple of 3.
_INSTANCE = 7
_HELD_OUT = range(3, 25, 3)
_CLOSE = 3  # the factor within which a gap counts as close to another
_SCALES = (1e-4, 1e-2, 1.0, 1e3, 1e5)
_SOLVED = 1e-12  # a share of the gap that rounding leaves
_CONTENDERS = ("auto", "SPSA", "CMA-ES")
_SEEDS = (1, 2, 3)


def bbob() -> None:
    pairs = itertools.product(range(1, 25), (5, 10, 20))
    cases = [Case(*pair, _INSTANCE, scale) for pair, scale in zip(pairs, itertools.cycle(_SCALES))]
    gaps: list[dict[str, float]] = []

    def rows() -> Iterator[list[object]]:
        for case in cases:
            gaps.append(_gaps(case))
            yield [
                case.function,
                case.dimension,
                f"{case.scale:g}",
                *(f"{gaps[-1][by]:.0e}" for by in _CONTENDERS),
            ]

    table("The share of the gap that is left", ["function", "d", "scale", *_CONTENDERS], rows())
    held_out = [gap for case, gap in zip(cases, gaps, strict=True) if case.function in _HELD_OUT]
    claims = {
        "no worse than the start": lambda gap: gap["auto"] <= 1,
        "ahead of SPSA": lambda gap: gap["auto"] < gap["SPSA"],
        "ahead of SPSA, or both solved": lambda gap: gap["auto"] <= gap["SPSA"],
        f"within {_CLOSE} times CMA-ES": lambda gap: gap["auto"] <= _CLOSE * gap["CMA-ES"],
    }
    table(
        "auto is",
        ["", f"of {len(gaps)}", f"of the {len(held_out)} held out (multiples of 3)"],
        ([claim, sum(map(holds, gaps)), sum(map(holds, held_out))] for claim, holds in claims.items()),
    )


def games() -> None:
    heads = ["game", "start", "auto", "default steps", "extragradient, best of 5 steps"]
    table("Distance to the saddle point, or the worst case", heads, itertools.starmap(_game, GAMES.items()))


def paper_steps() -> None:
    def rows() -> Iterator[list[object]]:
        for loss, directions in itertools.product(("smooth", "hinge"), ("coordinate", "sphere")):
            experiment = zoma.Experiment(A9A, problem={"loss": loss}, estimator={"directions": directions})
            runs = [_beside_auto(experiment.changed(seed=seed)) for seed in _SEEDS]
            for metric in ("grad_norm", "test_accuracy"):
                medians = np.median([[run.metrics[metric] for run in both] for both in runs], axis=0)
                yield [f"a9a, {loss}, {directions}", metric, *(f"{median:.3f}" for median in medians)]

    table("The median of 3 seeds", ["problem", "metric", "the paper's steps", "auto"], rows())


def classifier_steps() -> None:
    both = _beside_auto(zoma.Experiment(ROOT / "experiments" / "fair-classifier.yaml"))
    metrics = ("test_accuracy", "worst_class_accuracy")
    rows = ([metric, *(f"{run.metrics[metric]:.3f}" for run in both)] for metric in metrics)
    table("The fair classifier, one seed", ["metric", "the paper's steps", "auto"], rows)


def raw_tables() -> None:
    from sklearn import datasets, linear_model, model_selection, pipeline, preprocessing

    def rows() -> Iterator[list[object]]:
        for name in ("breast_cancer", "wine", "digits"):
            features, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
            accuracies = []
            for seed in _SEEDS:
                a, tests, b, truth = model_selection.train_test_split(
                    features, classes % 2, random_state=seed
                )
                theirs = pipeline.make_pipeline(
                    preprocessing.StandardScaler(), linear_model.LogisticRegression()
                )
                problem = {"kind": "robust-logistic", "data": (a, b), "test_data": (tests, truth)}
                ours = simulated(
                    zoma.Experiment(topology=RING, problem=problem | {"standardize": True}, step_x="auto")
                )
                accuracies.append([ours.metrics["test_accuracy"], theirs.fit(a, b).score(tests, truth)])
            behind = max(theirs - ours for ours, theirs in accuracies)
            yield [name, *(f"{figure:.3f}" for figure in (*np.mean(accuracies, axis=0), behind))]

    heads = ["table", "auto", "scikit-learn", "most behind"]
    table("Test accuracy on raw features, odd classes against even, the mean of 3 splits", heads, rows())


def _point(problem: dict[str, Any], **settings: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """None if the run fails."""
    try:
        result = simulated(zoma.Experiment(topology=RING, problem=problem, **settings))
    except zoma.RunError:
        return None
    assert result.summary["oracle_calls"] <= _CALLS
    return result.x, result.y


def _gaps(case: Case) -> dict[str, float]:
    """1 is the start, and 0 the best value known."""
    mean, start, budget = case.mean(), np.zeros(case.dimension), _CALLS // NODES
    point = _point({"factory": "benchmarks.problems.outside:Bbob", "options": case._asdict()}, **_AUTO)
    auto = float(np.nan_to_num(mean(point[0]), nan=math.inf)) if point else math.inf
    cma_es = [rivals.cma_es(mean, start, budget, seed) for seed in _SEEDS]
    spsa = [rivals.spsa(mean, start, budget, seed) for seed in _SEEDS]
    values = [auto, statistics.median(spsa), statistics.median(cma_es)]
    near_the_best = case.unshifted().best_parameter() + case.shifts().mean(0)
    best = min(*values, *cma_es, *spsa, rivals.cma_es(mean, near_the_best, budget, 1, 0.3))
    return {
        by: max(_SOLVED, (value - best) / (mean(start) - best))
        for by, value in zip(_CONTENDERS, values, strict=True)
    }


def _game(name: str, game: Game) -> list[str]:
    size, start = game.size, np.full(2 * game.size, game.start)
    problem = {"objective": f"benchmarks.problems.outside:{game.loss.__name__}", "dim_x": size, "dim_y": size}
    problem |= {
        "start_x": game.start,
        "start_y": game.start,
        "constraint_y": game.radius and zoma.Ball(game.radius),
    }

    def mean(z: np.ndarray) -> float:
        return sum(game.loss(z[:size], z[size:], 0, node) for node in range(NODES)) / NODES

    def project(z: np.ndarray) -> np.ndarray:
        return np.r_[z[:size], z[size:] / max(1, np.linalg.norm(z[size:]) / (game.radius or math.inf))]

    with np.errstate(all="ignore"):
        ends = (
            rivals.extragradient(mean, start, _CALLS // NODES, step, project)
            for step in (0.001, 0.01, 0.03, 0.1, 0.3)
        )
        extragradient = np.nanmin([game.error(z[:size], z[size:]) for z in ends])
    points = [(start[:size], start[size:]), _point(problem, **_AUTO), _point(problem, max_calls=_CALLS)]
    return [
        name,
        *(f"{game.error(*point):.3g}" if point else "fails" for point in points),
        f"{extragradient:.3g}",
    ]


def _beside_auto(experiment: zoma.Experiment) -> tuple[zoma.Result, zoma.Result]:
    """A run with its own steps, and one with `auto` that may make as many calls."""
    tuned = simulated(experiment)
    unset = {"step_y": None, "rounds": None, "estimator": {"smoothing": None}}
    return tuned, simulated(
        experiment.changed(step_x="auto", max_calls=tuned.summary["oracle_calls"], **unset)
    )
