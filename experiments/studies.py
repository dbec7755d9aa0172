"""What each of the paper's experiments draws and tabulates. Its runs are in paper/NAME.yaml."""

from dataclasses import dataclass

from launcher.report.targets import Target


@dataclass(frozen=True)
class Row:
    """A row of panels: one metric against each cost, for the runs whose label has the part `only`."""

    title: str
    only: str
    target: Target
    against: tuple[str, ...] = ("round", "oracle_calls")
    limits: tuple[float, float] | None = None
    paired: bool = True
    """Whether the groups come in twos, such as ED and GT."""
    table_only: tuple[str, ...] = ()
    """The endings of labels that would crowd the figure."""
    logarithmic: tuple[str, ...] = ()
    """The costs on which the runs are decades apart."""


def _gradient(level: float) -> Target:
    return Target("grad_norm", level, rising=False)


def _accuracy(level: float, metric: str = "test_accuracy") -> Target:
    return Target(metric, level, rising=True)


_IJCNN1 = "problem.data=ijcnn1"
_A9A = "problem.data=a9a"
_COSTS = ("wire", "seconds")

STUDIES = {
    "hinge": [
        Row("ijcnn1", _IJCNN1, _accuracy(0.89)),
        Row("a9a", _A9A, _accuracy(0.83), limits=(0.74, 0.86)),
    ],
    "first-order": [
        Row("ijcnn1", _IJCNN1, _gradient(0.02), ("round",)),
        Row("a9a", _A9A, _gradient(0.05), ("round",)),
    ],
    "network-size": [
        Row("ijcnn1", _IJCNN1, _gradient(0.02), ("oracle_calls",), paired=False, table_only=("step 0.005",)),
        Row("a9a", _A9A, _gradient(0.05), ("oracle_calls",), paired=False, table_only=("step 0.005",)),
    ],
    "fair": [
        Row("mean of the classes", "", _accuracy(0.6), ("round",), paired=False),
        Row("worst class", "", _accuracy(0.3, "worst_class_accuracy"), ("round",), paired=False),
    ],
    "links": [
        Row("loopback", "fast", _gradient(0.1), ("wire", "seconds")),
        Row("1 Mbit/s, 5 ms", "slow", _gradient(0.1), ("wire", "seconds")),
    ],
    "far": [
        Row(
            "a9a split by label, 1 Mbit/s and 50 ms",
            "",
            _gradient(0.1),
            _COSTS,
            paired=False,
            logarithmic=_COSTS,
        )
    ],
}
