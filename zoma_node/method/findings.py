"""What a tuner knows about its result. The records carry it to the launcher, which makes the verdict.

Checkpoints hold these words by their index, so new ones go at the end.
"""

from typing import Literal, NamedTuple

Rule = Literal["quasi-Newton", "saddle Newton", "worst case", "population", "curvature", "trace"]
"""How `step_x: auto` chooses its moves. docs/explanation/auto.md explains each."""
PAPERS_RULES: tuple[Rule, ...] = ("curvature", "trace")
"""These only choose the steps of the paper's update. The others are searches that the nodes make together."""

Evidence = Literal["predicted gain", "restarts agree", "zero reached", "residual", "within noise"]
"""A test of convergence that the result has passed. docs/reference/results.md states each."""

Obstacle = Literal["flat", "plateau", "runaway", "edge", "saddle", "unproven", "no gain", "above start"]
"""What keeps the result from passing one, where more of the same rounds are unlikely to help."""


class Findings(NamedTuple):
    rule: Rule
    evidence: Evidence | None = None
    obstacle: Obstacle | None = None
    entry: int | None = None  # of z, if the obstacle lies in one
    is_noise_free: bool = False  # if so, the verdict must not take scatter in the estimates for noise
    is_gaining: bool = False  # as values of the same samples show, where the records may not
