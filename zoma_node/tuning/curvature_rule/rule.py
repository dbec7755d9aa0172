"""The curvature rule as the tuner sees it. Its methods change the `Pacing` that they are given."""

from dataclasses import dataclass, replace

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.findings import Findings, Obstacle
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.survey import Traits
from zoma_node.tuning.curvature_rule import measuring, review, widening
from zoma_node.tuning.curvature_rule.estimator import tuned_grace
from zoma_node.tuning.curvature_rule.state import FIRST_PROBE, Anchor, Learned, Lengths, Pacing
from zoma_node.tuning.curvature_rule.units import Units
from zoma_node.tuning.curvature_rule.window import Window

_RECENCY = 4  # a running average leans on about the last quarter of the rounds


@dataclass(frozen=True)
class CurvatureRule:
    blocks: Blocks
    given: Given

    def starting(self, z: Array, stepped: int, units: Units) -> Pacing:
        sketches = np.zeros((2, measuring.sketch_size(self.blocks)))
        sizes = np.array(units.sizes)
        return Pacing(
            Anchor(z, z, z),
            average=z,
            stiffest=z * 0,
            probes=np.array(self.given.probes((FIRST_PROBE * np.where(sizes, sizes, 1.0)).tolist())),
            learned=Learned(sketches, sketches),
            lengths=Lengths(sizes),
            units=None if units.by_entry is None else self.blocks.arrays.put(units.by_entry),
            start=None if self.blocks.dim_y else z,
            first=stepped,
            began=stepped,
            due=stepped + 1,
            fresh_at=stepped,
        )

    def step_rule(self, pacing: Pacing, traits: Traits, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        for estimator in nodes.estimators:
            tuned_grace(estimator).tune(pacing, traits)
        bounds = None
        if pacing.clip.any():
            clip = self.blocks.spread(np.where(pacing.clip, pacing.clip, np.inf).tolist())
            bounds = pacing.anchor.g - clip, pacing.anchor.g + clip
        return StepRule(stepper, self._optimism(pacing), pacing.fresh_at, bounds, pacing.units)

    def update(
        self, state: State, pacing: Pacing, traits: Traits, stepped: int, nodes: LocalNodes, stepper: Stepper
    ) -> State:
        window = Window(state, pacing, traits, stepped, nodes, stepper, self.blocks, self.given)
        if _has_wide_probes(pacing, traits):
            window = replace(window, state=self._with_value_at_model(window))
        if not pacing.is_widening:
            share = (
                1 / window.rounds
                if traits.is_steady
                else _RECENCY / (_RECENCY - 1 + stepped - pacing.fresh_at)
            )
            pacing.average = pacing.average + share * (state.position.z - pacing.average)
        if pacing.unreviewed:
            return review.go_on_pooling(window, pacing.unreviewed)
        if stepped != pacing.due:
            return window.state
        if pacing.is_widening:
            return widening.review(window)
        return review.end_window(window, _result(state, pacing, traits))

    def most_calls(self, pacing: Pacing, traits: Traits, stepped: int, nodes: LocalNodes) -> int:
        """On one node, in the `update` after so many of the paper's."""
        at_model = int(_has_wide_probes(pacing, traits))
        if stepped != pacing.due:
            return at_model
        if pacing.is_widening:
            return at_model + widening.most_calls(self.blocks.dim_y)
        return at_model + measuring.most_calls(tuned_grace(nodes.estimators[0]))

    def most_first_calls(self, stepped: int, nodes: LocalNodes) -> int:
        """On one node, in the rule's whole first round."""
        grace = tuned_grace(nodes.estimators[0])
        return grace.most_calls_untuned(stepped) + widening.most_calls(self.blocks.dim_y) + 1

    def model(self, state: State, pacing: Pacing, traits: Traits) -> Array:
        return (
            pacing.start if pacing.is_worse and pacing.start is not None else _result(state, pacing, traits)
        )

    def choices(self, pacing: Pacing, steps: Pair) -> dict[str, float]:
        return self.given.with_choices(
            steps, pacing.probes.tolist(), self.blocks.dim_y, self._optimism(pacing)
        )

    def findings(self, pacing: Pacing, traits: Traits) -> Findings:
        obstacle: Obstacle | None = "no gain" if pacing.is_worse else None
        return Findings("curvature", obstacle=obstacle, is_noise_free=traits.is_steady)

    def _optimism(self, pacing: Pacing) -> float:
        if self.given.optimism is not None:
            return self.given.optimism
        return float(not pacing.is_widening and self.blocks.dim_y > 0)

    def _with_value_at_model(self, window: Window) -> State:
        """The records take the mean of a round's probes for the objective, which wide ones would raise."""
        state = window.state
        values = window.ask(
            lambda grace, _, z: grace.trials.value(z, window.first_key) / grace.probing.factor,
            state.position.z,
        )
        by_node = [
            node.with_latest_value(value) for node, value in zip(state.estimate.by_node, values, strict=True)
        ]
        return state._replace(estimate=state.estimate.with_nodes(by_node))


def _result(state: State, pacing: Pacing, traits: Traits) -> Array:
    return state.position.z if traits.is_steady or pacing.is_widening else pacing.average


def _has_wide_probes(pacing: Pacing, traits: Traits) -> bool:
    return bool(traits.noise or pacing.lengths.widenings.any())
