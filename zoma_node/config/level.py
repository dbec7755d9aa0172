"""A level of a metric, as the key `target` and the report's `--target` write it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

# A metric, a comparison, a number, and perhaps a per cent sign.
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
        if not match:
            raise _not_a_level(text)
        metric, comparison, number, per_cent = match.groups()
        try:
            # Dividing by 100 would round a second time.
            level = float(f"{number}e-2" if per_cent else number)
        except ValueError:
            level = math.nan
        if not math.isfinite(level):
            raise _not_a_level(text)
        rising = rises(metric) if comparison == "=" else ">" in comparison
        return cls(metric, level, rising)

    def directed(self: AnyLevel, start: float | None) -> AnyLevel:
        """This level with a direction. If it has none yet, that is from the metric's `start` towards it."""
        if self.rising is not None:
            return self
        return replace(self, rising=start is not None and self.level > start)

    def is_met(self, round_: int, metrics: Mapping[str, float | None]) -> bool:
        value = metrics.get(self.metric)
        if value is None or (self.metric == "consensus_error" and not round_):  # all nodes start alike
            return False
        return value >= self.level if self.rising else value <= self.level

    def __str__(self) -> str:
        if self.rising is None:
            return f"{self.metric} = {self.level:.12g}"
        sign = "≥" if self.rising else "≤"
        return f"{self.metric} {sign} {self.level:.12g}"


def _not_a_level(text: str) -> ValueError:
    return ValueError(
        f"{text!r} is not a metric and a number. "
        "Write it like grad_norm=1e-3, or in quotes like 'test_accuracy>=0.8'."
    )


def rises(metric: str) -> bool | None:
    """Whether more is better, where the name tells."""
    if metric in ("grad_norm", "grad_estimate", "consensus_error"):
        return False
    return True if metric.endswith("accuracy") else None


def level_text(value: object) -> str:
    """The checked text of a level, which may be given as a mapping from its metric."""
    if isinstance(value, dict) and len(value) == 1:
        [(metric, level)] = value.items()
        text = f"{metric} = {level}"
    else:
        text = str(value)
    Level.parse(text)
    return text
