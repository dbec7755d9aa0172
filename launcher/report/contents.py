"""What a report shows, chosen once for the page and for the figure files."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from launcher.report.groups import Group, grouped
from launcher.report.runs import Run
from launcher.report.series import BASELINE, finals, is_of_one_class, metric_names, points
from launcher.report.targets import Target, default_targets, known_metric, parse_target

_MOST_GROUPS = 12
_MOST_METRICS = 8


@dataclass(frozen=True)
class Contents:
    groups: list[Group]
    drawn: list[Group]  # the groups in the figures, where more lines could not be told apart
    metrics: list[str]
    targets: list[Target]
    targets_given: bool
    notes: list[str]

    @property
    def runs(self) -> list[Run]:
        return [run for group in self.groups for run in group.runs]

    def examples(self) -> list[tuple[Group, Run]]:
        """Return the run whose network stands for each group, but only one of a graph's simulations."""
        chosen = []
        graphs = []
        for group in sorted(self.drawn, key=lambda group: group.simulated):
            run = group.counted[0]
            graph = run.experiment.topology.names, run.experiment.topology.edges
            if not run.simulated or graph not in graphs:
                chosen.append((group, run))
                graphs.append(graph)
        return chosen


def choose(runs: list[Run], metrics: Sequence[str], targets: Sequence[str], notes: list[str]) -> Contents:
    """Group the runs, and choose the metrics, targets and groups to show, where the user has named none."""
    groups = grouped(runs)
    wanted = [known_metric(name, runs, "--metric") for name in dict.fromkeys(metrics)]
    usual = [name for name in metric_names(runs) if name != BASELINE and not is_of_one_class(name)]
    if all(len(run.experiment.topology) == 1 for run in runs):
        usual = [name for name in usual if name != "consensus_error"]
    candidates = wanted or usual[:_MOST_METRICS]
    shown = [metric for metric in candidates if any(len(points(run, metric, "round").x) for run in runs)]
    goals = [parse_target(text, runs) for text in targets] or default_targets(runs)
    drawn = groups
    if len(groups) > _MOST_GROUPS:
        best = sorted(groups, key=lambda group: _rank(group, goals))[:_MOST_GROUPS]
        drawn = [group for group in groups if group in best]
        which = f"{_MOST_GROUPS} with the best final {goals[0].metric}" if goals else f"first {_MOST_GROUPS}"
        note = f"Of the {len(groups):,} groups, the figures show the {which}. Tables have them all."
        notes = [*notes, note]
    return Contents(groups, drawn, shown, goals, bool(targets), notes)


def _rank(group: Group, targets: list[Target]) -> float:
    """Rank a group by its mean final value of the first target's metric. Less is better."""
    values = finals(group, targets[0].metric) if targets else []
    mean = float(np.mean(values)) if values else math.nan
    if math.isnan(mean):
        return math.inf
    return -mean if targets[0].rising else mean
