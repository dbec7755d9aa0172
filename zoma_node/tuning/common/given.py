"""What the user has set, and `auto` leaves alone or goes by."""

from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.method.arrays import HostArray
from zoma_node.method.blocks import Pair


class Given(NamedTuple):
    step_y: float | None
    smoothing: Sequence[float | None]  # for x and for y
    optimism: float | None
    scales: Sequence[HostArray]  # for x and for y: one number, or one for each entry. They are 0 unless set
    needs_update: bool = False  # an own strategy, compressor or gradient works only in the paper's update
    may_take_all_rows: bool = False  # in every value, where a shard is small
    max_calls: int | None = None

    def probes(self, chosen: Pair) -> tuple[float, float]:
        """The smoothing of each block. They are Python's numbers, since NumPy's would widen float32."""
        return float(self.smoothing[0] or chosen[0]), float(self.smoothing[1] or chosen[1])

    def with_choices(self, steps: Pair, probes: Pair, dim_y: int, optimism: float) -> dict[str, float]:
        """The settings in force, by the keys of the experiment file."""
        chosen = {"step_x": steps[0], "smoothing_x": float(probes[0])}
        if dim_y:
            chosen |= {"step_y": steps[1], "smoothing_y": float(probes[1])}
        return chosen | {"optimism": optimism if self.optimism is None else self.optimism}
