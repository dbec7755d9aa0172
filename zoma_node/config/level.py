"""A level of a metric, as the key `target` and the report's `--target` write it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

_WRITTEN = re.compile(r"(.+?)\s*(<=|>=|<|>|=)\s*([^<>=%]+?)\s*(%?)", re.DOTALL)
AnyLevel = TypeVar("AnyLevel", bound="Level")


@dataclass(frozen=True)
class Level:
    metric: str
    level: float
    rising: bool | None  # None until it is `directed`, if neither the text nor the name tells

    @classmethod
    def parse(cls: type[AnyLevel], text: str) -> AnyLevel:
        match = _WRITTEN.fullmatch(text.strip())
        try:
            level = float(match[3] + "e-2" * len(match[4])) if match else math.nan
        except ValueError:
            level = math.nan
        if not match or not math.isfinite(level):
            raise ValueError(
                f"{text!r} is not a metric and a number. "
                "Write it like grad_norm=1e-3, or in quotes like 'test_accuracy>=0.8'."
            )
        return cls(match[1], level, rises(match[1]) if match[2] == "=" else ">" in match[2])

    def directed(self: AnyLevel, start: float | None) -> AnyLevel:
        """Where the direction is open, it leads from the metric's `start` to the level."""
        if self.rising is not None:
            return self
        return replace(self, rising=start is not None and self.level > start)

    def is_met(self, round_: int, metrics: Mapping[str, float | None]) -> bool:
        value = metrics.get(self.metric)
        if value is None or (self.metric == "consensus_error" and not round_):  # all nodes start alike
            return False
        return value >= self.level if self.rising else value <= self.level

    def __str__(self) -> str:
        sign = "=" if self.rising is None else "≥" if self.rising else "≤"
        return f"{self.metric} {sign} {self.level:.12g}"


def rises(metric: str) -> bool | None:
    """Whether more is better, where the name tells."""
    if metric in ("grad_norm", "grad_estimate", "consensus_error"):
        return False
    return True if metric.endswith("accuracy") else None


def level_text(value: Any) -> str:
    """The checked text of a level, which may be given as a mapping from its metric."""
    if isinstance(value, dict) and len(value) == 1:
        value = "{} = {}".format(*next(iter(value.items())))
    Level.parse(text := str(value))
    return text
