"""The stages that a run went through, and the rounds for which each node was away."""

from typing import NamedTuple

from launcher.report.runs import Run


class Span(NamedTuple):
    first: int
    end: int  # the first round of the next
    absent: list[str]
    cut: list[list[str]]
    anew: list[str]


def spans(run: Run) -> list[Span]:
    """As far as the results go, which may be less far than a simulation's schedule."""
    last = run.summary.rounds
    stages = [stage for stage in run.summary.presence if stage["round"] <= last]
    ends = [*(stage["round"] for stage in stages[1:]), last]
    return [
        Span(stage["round"], end, stage.get("absent", []), stage.get("cut", []), stage.get("anew", []))
        for stage, end in zip(stages, ends, strict=False)
    ]


def absences(stages: list[Span]) -> dict[str, list[tuple[int, int]]]:
    """For each node that was ever absent, from which round until which."""
    found: dict[str, list[tuple[int, int]]] = {}
    for stage in stages:
        for name in stage.absent:
            found.setdefault(name, []).append((stage.first, stage.end))
    return found
