"""A run's verdict. It is `converged` only if the result has passed a test, and then names that test.

A search under `step_x: auto` makes its own tests, and the records carry their outcome. A run of the paper's
update is tested from its records. After a change of members, only the records since then count.
"""

import itertools
import math
from typing import Literal, NamedTuple

import numpy as np

from launcher.results.evidence import Setting, Test, Trail
from launcher.results.models import Row, Verdict
from launcher.results.trail import Waypoint, Waypoints, trail_of
from launcher.results.trends import Circumstances, Trend, Trouble, series, trend_of
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import SMOOTHING
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.method.findings import PAPERS_RULES, Evidence, Obstacle
from zoma_node.method.sketch import SKETCH_SIZE
from zoma_node.problems.settings import numbers_of
from zoma_node.runtime.figures import (
    IS_FLAT,
    IS_GAINING,
    IS_NOISE_FREE,
    LAST_MOVE,
    OBSTACLE,
    OBSTACLE_ENTRY,
    PASSED,
    RULE,
    TUNED,
    UNFELT,
)
from zoma_node.tuning.trace_rule.rule import MANY_UNKNOWNS

Cause = Trouble | Obstacle | Literal["new members", "loose tolerance", "unfelt"]

_FEWEST_ROWS = 5  # since a change of members, for a trend
_SHORT_SEARCH = 40  # rounds, in which a search may still be looking for its first gain


class Judgement(NamedTuple):
    verdict: Verdict
    evidence: Evidence | Test | None = None
    cause: Cause | None = None  # of a result that may be useless
    entry: int | None = None  # of z, if the cause lies in one


class Judge:
    def __init__(
        self, experiment: Experiment, rows: list[Row], waypoints: Waypoints, dims: tuple[int, int]
    ) -> None:
        self._experiment = experiment
        self._settings = experiment.settings
        self._dims = dims
        self._waypoints = waypoints
        self._last = rows[-1]
        self._first_round = rows[0].round
        self._since = max(
            stage.round for stage in experiment.stages if stage.round < max(1, self._last.round)
        )
        # The record at which a stage begins is that of the members before it.
        self._rows = [row for row in rows if row.round > self._since] if self._since else rows
        # The first records may have been lost.
        self._is_warm = bool(self._settings.start_from or self._rows[0].round)

    def judgement(self) -> Judgement | None:
        """Returns None if the rows have no gradient."""
        if self._have_members_just_changed():
            return Judgement("stalled", cause="new members")
        rule = RULE.value_in(self._last.figures)
        judgement = self._of_search() if rule and rule not in PAPERS_RULES else self._of_updates()
        if judgement and not judgement.evidence and self._last.ending == "tolerance":
            trail = self._trail()
            if judgement.cause not in ("flat", "plateau") and trail and trail.backs_tolerance():
                return Judgement("converged", "tolerance")
            return judgement._replace(cause=judgement.cause or "loose tolerance")
        return judgement

    def _have_members_just_changed(self) -> bool:
        """Whether they did at the very end, so that those who remain have measured nothing by themselves."""
        stages = [stage for stage in self._experiment.stages if stage.round <= self._last.round]
        measuring = [stage for stage in stages if stage.round <= self._since][-1]
        return not set(stages[-1].absent) <= set(measuring.absent) and self._last.absent > len(
            measuring.absent
        )

    def _of_search(self) -> Judgement:
        figures = self._last.figures
        if PASSED.value_in(figures):
            return Judgement("converged", PASSED.value_in(figures))
        if OBSTACLE.value_in(figures):
            return Judgement(
                "stalled", cause=OBSTACLE.value_in(figures), entry=OBSTACLE_ENTRY.value_in(figures)
            )
        rounds = self._last.round - self._since
        late_rows = [row for row in self._rows if row.round >= self._since + rounds // 2]
        has_moved_lately = (
            len({row.drift for row in late_rows}) != 1 and len(set(series(late_rows, "objective"))) != 1
        )
        if has_moved_lately or len(late_rows) < 2 or rounds < _SHORT_SEARCH:
            return Judgement("improving")
        return Judgement("stalled", cause="unproven" if self._last.drift else "no gain")

    def _of_updates(self) -> Judgement | None:
        obstacle = OBSTACLE.value_in(self._last.figures)
        if obstacle:
            return Judgement("diverging" if obstacle == "above start" else "stalled", cause=obstacle)
        trend = self._trend()
        if not trend:
            return None
        trail = self._trail()
        if trail and not self._is_on_plateau(trend) and trail.has_small_gradient() and not self._has_risen():
            return Judgement("converged", "small gradient")
        if IS_GAINING.value_in(self._last.figures) and trend.trouble not in ("flat", "ended flat"):
            return Judgement("improving")
        stands_still = trend == Trend("stalled")  # with no trouble that would explain it
        # Among many unknowns, the noise of a few directions would hide any gradient.
        may_be_noisy = not (IS_NOISE_FREE.value_in(self._last.figures) or self._is_blurred)
        if trail and stands_still and may_be_noisy and trail.has_gradient_within_noise():
            return Judgement("converged", "gradient within noise")
        if trail and stands_still and trail.is_under_way():
            return Judgement("improving")
        if self._since and len(self._rows) < _FEWEST_ROWS:
            return Judgement("improving", cause="new members")
        if trend.trouble == "ended flat":
            values = series(self._rows, "objective")
            if values and values[-1] == 0 < self._experiment.problem.sign * values[0] and not self._dims[1]:
                return Judgement("converged", "zero reached")
            if self._probe > SMOOTHING:  # wide probes have led as far as the values can
                return Judgement("stalled")
        if trail and stands_still and trail.plateau_entry() is not None:
            return Judgement("stalled", cause="unfelt", entry=trail.plateau_entry())
        return Judgement(trend.verdict, cause=trend.trouble)

    def _trend(self) -> Trend | None:
        rows = (
            [row.model_copy(update={"round": row.round - self._since}) for row in self._rows]
            if self._since
            else self._rows
        )
        run = Circumstances(
            is_game=self._dims[1] > 0,
            is_warm=self._is_warm,
            probe=min(self._probe, SMOOTHING),
            is_blurred=self._is_blurred,
            sign=self._experiment.problem.sign,
        )
        return trend_of(_evenly_spaced(rows) if self._settings.max_seconds else rows, run)

    def _is_on_plateau(self, trend: Trend) -> bool:
        """A gradient of 0 then says nothing. One that a constraint has blocked from the start does."""
        problem = self._experiment.problem
        may_be_held = (problem.constraint_x or problem.constraint_y) and not IS_FLAT.value_in(
            self._last.figures
        )
        return trend.trouble == "ended flat" or (trend.trouble == "flat" and not may_be_held)

    def _has_risen(self) -> bool:
        """Whether a minimisation has been thrown far above its start, where a gradient may well vanish."""
        values = [self._experiment.problem.sign * value for value in series(self._rows, "objective")]
        is_fresh_minimisation = bool(values) and not (self._dims[1] or self._is_warm)
        return is_fresh_minimisation and values[-1] - values[0] > abs(values[0])

    @property
    def _is_blurred(self) -> bool:
        return self._settings.estimator.start == "directions" and sum(self._dims) >= MANY_UNKNOWNS

    @property
    def _probe(self) -> float:
        smoothing = self._settings.estimator.smoothings[0]
        return math.inf if smoothing == "auto" else smoothing

    def _trail(self) -> Trail | None:
        waypoints = trail_of(self._rows, self._waypoints)
        if not waypoints or not np.isfinite([waypoint.gradient for waypoint in waypoints]).all():
            return None
        return Trail(waypoints, self._setting(self._waypoints(self._first_round) or waypoints[0]))

    def _setting(self, start: Waypoint) -> Setting:
        settings = self._settings
        problem = self._experiment.problem
        tuned = TUNED.value_in(self._last.figures) or {}
        smoothings = settings.estimator.smoothings
        probes = [
            tuned.get(f"smoothing_{block}") or (SMOOTHING if given == "auto" else given)
            for block, given in zip("xy", smoothings, strict=True)
        ]
        is_sketched = sum(self._dims) > SKETCH_SIZE
        y_moves = settings.step_y != 0 or is_sketched
        return Setting(
            start.model,
            given_scales=self._by_entry(_numbers(problem.scale_x), _numbers(problem.scale_y)),
            probes=self._by_entry(*probes),
            are_probes_default=SMOOTHING in smoothings,
            moves=self._by_entry(1.0, float(y_moves)),
            unfelt=UNFELT.value_in(self._last.figures),
            last_move=LAST_MOVE.value_in(self._last.figures),
            sketched=sum(self._dims) * is_sketched,
            eps=float(np.finfo(settings.dtype).eps),
            sign=problem.sign,
            is_game=self._dims[1] > 0 and y_moves,
            is_warm=self._is_warm,
        )

    def _by_entry(self, of_x: HostArray | float, of_y: HostArray | float) -> HostArray:
        """For the entries of a waypoint. Those of a sketch all get the greatest of x's."""
        dim_x, dim_y = self._dims
        if dim_x + dim_y > SKETCH_SIZE:
            return np.full(SKETCH_SIZE, np.max(of_x))
        return np.concatenate([np.broadcast_to(of_x, dim_x), np.broadcast_to(of_y, dim_y)])


def _numbers(scale: tuple[float, ...] | str | None) -> HostArray:
    """The user's scales, or 0. Their file may be gone by the time that a run is collected."""
    try:
        return np.ravel(numbers_of(scale or (0.0,)))
    except InputError:
        return np.zeros(1)


def _evenly_spaced(rows: list[Row]) -> list[Row]:
    """A trend takes a share of the rows for that share of the run, but early rows may be denser."""
    widest_gap = max((later.round - earlier.round for earlier, later in itertools.pairwise(rows)), default=0)
    kept = rows[:1]
    for row in rows[1:]:
        if row.round - kept[-1].round >= widest_gap or row is rows[-1]:
            kept.append(row)
    return kept
