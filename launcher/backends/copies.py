"""The launcher's view of the nodes' folders: keeping it fresh, and its copies of checkpoints few."""

from collections.abc import Iterable

from launcher.backends.keeper import revisit
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment

_MOST_CHECKPOINTS = 8


def refresh(directory: RunDirectory, names: Iterable[str]) -> None:
    """For nodes that write there from other machines."""
    revisit(directory.path)
    revisit(directory.path / "nodes")
    for folder in (directory.node(name).path for name in names):
        for part in ("", "snapshots", "checkpoints"):
            revisit(folder / part)


def prune(directory: RunDirectory, experiment: Experiment) -> None:
    """Under `min_nodes` one copy may lag for good, and a resume needs no checkpoint that all hold."""
    names = experiment.topology.names
    directory.prune(names)
    if experiment.settings.min_nodes:
        for store in (directory.node(name).checkpoints for name in names):
            store.drop(sorted(store.listed(), key=lambda mark: mark.epoch)[:-_MOST_CHECKPOINTS])
