"""`step_x: auto` on minimax problems whose solutions are known."""

import itertools
from collections.abc import Iterator

from benchmarks import counted
from benchmarks.measuring import table
from benchmarks.problems import bilinear, finite_minimax, lagrangians, mwp
from benchmarks.problems.task import Recipe

_BUDGETS = (4_000, 40_000)
_SEEDS = (0, 1, 2)
_SOLVED = 1e-4
_LARGE_SCALE = 300.0
_NODE_SPREAD = 0.5  # beside entries of deviation 1 in the matrix that the nodes share

_WORST_CASES = {
    "10×10 matrix game": Recipe(finite_minimax.matrix_game),
    "Chebyshev fit": Recipe(finite_minimax.chebyshev_fit),
    "CB2": Recipe(finite_minimax.cb2),
}
_LAGRANGIANS = {f"HS {number}": Recipe(lagrangians.lagrangian, number) for number in lagrangians.PROBLEMS}
_BILINEAR = {
    "plain": Recipe(bilinear.game, 1.0, 0.0),
    f"scaled by {_LARGE_SCALE:g}": Recipe(bilinear.game, _LARGE_SCALE, 0.0),
    "nodes that differ": Recipe(bilinear.game, 1.0, _NODE_SPREAD),
}


def minimax() -> None:
    _mwp_tables()
    _games_table("The largest loss, less its least value", _WORST_CASES)
    _games_table("Hock and Schittkowski's Lagrangians: the objective's error plus violations", _LAGRANGIANS)
    _games_table("Bilinear games: the distance to the mean game's saddle point", _BILINEAR)


def _mwp_tables() -> None:
    gaps: dict[tuple[int, int, int], float] = {}

    def rows() -> Iterator[list[object]]:
        for number, seed in itertools.product(mwp.PROBLEMS, _SEEDS):
            recipe = Recipe(mwp.from_random_start, number, seed)
            outcomes = {calls: counted.auto(recipe, calls, seed) for calls in _BUDGETS}
            gaps.update({(number, seed, calls): outcome.gap for calls, outcome in outcomes.items()})
            name = f"{number}, held out" if number in mwp.HELD_OUT else number
            yield [name, seed, _gap_at_start(recipe), *outcomes.values()]

    def counts() -> Iterator[list[object]]:
        groups = {"all": list(mwp.PROBLEMS), "held out": mwp.HELD_OUT}
        for (group, numbers), calls in itertools.product(groups.items(), _BUDGETS):
            solved = [sum(gaps[number, seed, calls] < _SOLVED for number in numbers) for seed in _SEEDS]
            yield [group, f"{calls:,}", len(numbers), *solved]

    table(
        "Marzat, Walter and Piet-Lahanier (MWP): the worst case at x, less the published value",
        ["problem", "seed", "start", *_budget_heads()],
        rows(),
    )
    table(
        f"MWP problems solved, with a gap below {_SOLVED:.0e}",
        ["problems", "calls", "of", *(f"seed {seed}" for seed in _SEEDS)],
        counts(),
    )


def _games_table(title: str, games: dict[str, Recipe]) -> None:
    rows = (
        [name, _gap_at_start(recipe), *(counted.auto(recipe, calls) for calls in _BUDGETS)]
        for name, recipe in games.items()
    )
    table(title, ["game", "start", *_budget_heads()], rows)


def _budget_heads() -> list[str]:
    return [f"{calls:,} calls" for calls in _BUDGETS]


def _gap_at_start(recipe: Recipe) -> str:
    task = recipe.make()
    return f"{task.gap(task.start_x, task.start_y):.1e}"
