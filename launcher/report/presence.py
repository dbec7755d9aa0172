"""The stages that a run went through, and the rounds for which each node was away."""

from typing import NamedTuple

from launcher.report.runs import Run


class Span(NamedTuple):
    """A stage: the rounds between two changes of the nodes or links that take part."""

    first: int
    end: int  # the first round of the next stage
    absent: list[str]
    cut: list[list[str]]  # the two ends of each link that was down
    anew: list[str]  # the nodes that took a neighbour's model


def spans(run: Run) -> list[Span]:
    """Return the stages as far as the results go, which may be less far than a simulation's schedule."""
    last = run.summary.rounds
    stages = [stage for stage in run.summary.presence if stage["round"] <= last]
    ends = [*(stage["round"] for stage in stages[1:]), last]
    return [
        Span(stage["round"], end, stage.get("absent", []), stage.get("cut", []), stage.get("anew", []))
        for stage, end in zip(stages, ends, strict=False)
    ]


def absences(stages: list[Span]) -> dict[str, list[tuple[int, int]]]:
    """Return, for each node that was ever absent, the first round and the end of each stage it missed."""
    missed: dict[str, list[tuple[int, int]]] = {}
    for stage in stages:
        for name in stage.absent:
            missed.setdefault(name, []).append((stage.first, stage.end))
    return missed
