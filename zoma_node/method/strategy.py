"""`zoma.Strategy`: how a node turns its step, and what its neighbours send, into its next model."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from numpy.typing import ArrayLike

from zoma_node.method.arrays import Array, HostArray, Native
from zoma_node.method.blocks import Factors

Vector = TypeVar("Vector", bound=Array)


def is_exchanging(round_: int, local_steps: int) -> bool:
    return (round_ + 1) % local_steps == 0


class Flow:
    """`flow(v)` sends v to the neighbours, and returns Σ over neighbours ℓ of wₖₗ(vₗ − vₖ) on node k.

    So `v + flow(v)` is the weighted mean of v over the node and its neighbours, and the flows of all nodes
    sum to zero. The attributes describe the round, for strategies that need more than the step.
    """

    __slots__ = ("_mix", "calls", "gradient", "is_exchanging", "local_steps", "round", "step_sizes")

    def __init__(
        self,
        mix: Callable[[Native, int], Native],
        round_: int,
        local_steps: int,
        gradient: Array,
        step_sizes: Factors,
    ) -> None:
        self._mix = mix
        self.calls = 0
        self.round = round_
        """Counted from 0, and from 0 again when the members change under `min_nodes`."""
        self.local_steps = local_steps
        """τ: the nodes exchange in every τ-th round only."""
        self.is_exchanging = local_steps == 1 or is_exchanging(round_, local_steps)
        """Whether this is such a round. In any other, every flow is zero."""
        self.gradient = gradient
        """The node's estimate g, so that the step is `step_sizes * gradient`."""
        self.step_sizes = step_sizes
        """−step_x on the entries of x, and +step_y on those of y."""

    def __call__(self, v: Vector) -> Vector:
        phase = self.calls
        self.calls += 1
        if not self.is_exchanging:
            return v * 0
        flow: Vector = self._mix(v, phase)
        return flow


class Strategy:
    """A decentralized update rule. In a subclass, define `update`, and `init` if the rule has a memory.

    Name the class in an experiment as `strategy: "FILE:NAME"`. All that the rule remembers must be in its
    state, since only that is saved in checkpoints. See docs/guides/own-parts.md.
    """

    exchanges: int = 1
    """How often `update` calls `flow`. That must be the same in every round."""

    def init(self, z: HostArray) -> Mapping[str, ArrayLike | Array]:
        """Return the state at the starting model z = (x, y), as named arrays. By default it is empty."""
        return {}

    def update(
        self, z: HostArray, step: HostArray, state: Native, flow: Flow
    ) -> tuple[ArrayLike | Array, Mapping[str, ArrayLike | Array]]:
        """Return the next model and the next state. ZOMA then projects the model on the constraints.

        - `z` is this node's model, as one vector with x and then y.
        - `step` is the signed step s = (−step_x·gˣ, +step_y·gʸ) along the node's gradient estimate g.
        - `state` is what `init` or the last `update` returned.
        - `flow` is a `Flow`, which exchanges a vector with the neighbours.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(self, z, step, state, flow)")
