"""How a model is handled, by its size. This is decided once, and everything that differs by size is here.

A small model is handled whole, in the quickest way. A large one is handled so as to save memory and disk:
it is probed and sent a piece at a time, and its records hold a sketch of it.
"""

from collections.abc import Sequence
from functools import partial

from zoma_node.config.experiment import Experiment, models_in_budget
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.constraints import Projection
from zoma_node.method.grace import Grace, Recursion
from zoma_node.method.large import SegmentStepper, segments_of
from zoma_node.method.numbered import Coefficients, Numbered, SharedNumbered
from zoma_node.method.oracle import Oracle
from zoma_node.method.pieces import is_large
from zoma_node.method.piecewise import coefficients_in_pieces
from zoma_node.method.readings import plain_gradients, projected_gradients
from zoma_node.method.sketch import sketch_of
from zoma_node.method.stepper import BuiltInStepper, Stepper
from zoma_node.method.strategies import BuiltInStrategy
from zoma_node.problems.settings import UserSettings

_LARGE_TRIAL_BATCH = 2  # more samples would keep the CPU for long


class Handling:
    """That of a small model."""

    spare_checkpoints = 1
    """Those that a node keeps beyond what recovery needs."""
    gradient_sketches = staticmethod(projected_gradients)

    def __init__(self, experiment: Experiment, dimension: int) -> None:
        self._settings = experiment.settings
        self._dimension = dimension
        self._is_user_problem = isinstance(experiment.problem, UserSettings)
        self._is_scalars = experiment.settings.strategy == "scalars"

    # The rounds

    @property
    def segments(self) -> Sequence[slice]:
        """The parts of a vector that are sent in turn."""
        return [slice(0, self._dimension)]

    def stepper(
        self, blocks: Blocks, project: Projection, steps: Pair, local_steps: int, strategy: BuiltInStrategy
    ) -> Stepper:
        return BuiltInStepper(blocks, project, steps, local_steps, strategy)

    def recursion(self, grace: Grace) -> Recursion:
        """For a node that keeps its estimate to itself."""
        return grace

    def shared_recursion(self, grace: Grace, nodes: int) -> SharedNumbered:
        """For `strategy: scalars` among so many nodes."""
        return SharedNumbered(grace, grace.differences.coefficients, is_memoryless=False, nodes=nodes)

    @property
    def simulates_one_model(self) -> bool:
        """Whether a simulation holds one vector for all its nodes, where their models are equal."""
        return False

    def trial_batch(self, batch: int) -> int:
        """How many samples of such a batch `zoma check` tries on the CPU, to compare a device with it."""
        return batch

    # Checkpoints and records

    def checkpoint_every(self, default: int, lag: int) -> int:
        """`lag` is the most rounds by which one node can be behind another."""
        return default

    def snapshot(self, z: Array, arrays: Arrays) -> HostArray:
        """What every record keeps of one node's model."""
        return arrays.get(z)

    def for_guard(self, models: Array, arrays: Arrays) -> HostArray:
        """What tells whether a node's model, or any of a simulation's, has diverged."""
        return arrays.get(models)

    def for_reader(self, models: HostArray) -> HostArray:
        """The models to hand to a user's callback, which may change them."""
        return models.copy()

    @property
    def models_kept(self) -> int:
        """How many of the latest records keep the whole model, beside their snapshots."""
        return 0

    def whole_models_in(self, records: int) -> int:
        """How many whole models are on a node's disk after so many records."""
        return records

    @property
    def nodes_measure(self) -> bool:
        """Whether the nodes compute the problem's metrics. Otherwise the launcher does, from their models."""
        return self._is_user_problem and self._is_scalars  # each node then has the mean model

    @property
    def first_node_measures_overall(self) -> bool:
        """Whether it also computes `problem.metrics`, which is otherwise left to the launcher."""
        return False

    @property
    def nodes_keep_best(self) -> bool:
        """Whether they must set the model aside that `keep_best` asks for. Otherwise its record holds it."""
        return False

    @property
    def nodes_write_result(self) -> bool:
        """Whether each node writes its last model to a file of its own."""
        return True


class LargeHandling(Handling):
    spare_checkpoints = 0
    gradient_sketches = staticmethod(plain_gradients)

    @property
    def segments(self) -> Sequence[slice]:
        return segments_of(self._dimension)

    def stepper(
        self, blocks: Blocks, project: Projection, steps: Pair, local_steps: int, strategy: BuiltInStrategy
    ) -> Stepper:
        return SegmentStepper(blocks, project, steps, local_steps, strategy, self.segments)

    def recursion(self, grace: Grace) -> Recursion:
        # `auto` has a control variate unless it starts along directions, and that needs whole vectors.
        if not grace.parameters.is_random or self._settings.keeps_result_apart:
            return grace
        return Numbered(grace, _coefficients(grace), is_memoryless=grace.parameters.beta == 1)

    def shared_recursion(self, grace: Grace, nodes: int) -> SharedNumbered:
        return SharedNumbered(
            grace, _coefficients(grace), is_memoryless=grace.parameters.beta == 1, nodes=nodes
        )

    @property
    def simulates_one_model(self) -> bool:
        return self._is_scalars

    def trial_batch(self, batch: int) -> int:
        return min(batch, _LARGE_TRIAL_BATCH)

    def checkpoint_every(self, default: int, lag: int) -> int:
        return max(default, lag)  # with shorter gaps, recovery needs more than two at a time

    def snapshot(self, z: Array, arrays: Arrays) -> HostArray:
        return sketch_of(z, arrays)

    def for_guard(self, models: Array, arrays: Arrays) -> HostArray:
        extremes = arrays.stack([arrays.xp.amax(models, -1), arrays.xp.amin(models, -1)])
        return arrays.get(extremes).T

    def for_reader(self, models: HostArray) -> HostArray:
        return models

    @property
    def models_kept(self) -> int:
        is_needed = not self.nodes_measure or self._settings.keeps_result_apart
        return models_in_budget(self._dimension) if is_needed or self._settings.keep_models else 0

    def whole_models_in(self, records: int) -> int:
        return min(records, self.models_kept)

    @property
    def nodes_measure(self) -> bool:
        return self._is_user_problem

    @property
    def first_node_measures_overall(self) -> bool:
        return True

    @property
    def nodes_keep_best(self) -> bool:
        return self._settings.keep_best is not None

    @property
    def nodes_write_result(self) -> bool:
        # A run has an id if it has a launcher. That writes the result, from the nodes' last checkpoints.
        return not self._settings.run_id


def handling_for(experiment: Experiment, problem: Oracle) -> Handling:
    return handling_for_size(experiment, problem.dim_x + problem.dim_y)


def handling_for_size(experiment: Experiment, dimension: int) -> Handling:
    return (LargeHandling if is_large(dimension) else Handling)(experiment, dimension)


def _coefficients(grace: Grace) -> Coefficients:
    """A piece at a time, unless the problem has a quicker way of its own."""
    has_shortcut = type(grace.oracle).directional_differences is not Oracle.directional_differences
    return (
        grace.differences.coefficients if has_shortcut else partial(coefficients_in_pieces, grace.differences)
    )
