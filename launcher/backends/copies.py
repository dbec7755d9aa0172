"""Keeping the launcher's view of the nodes' folders fresh, and its copies of their checkpoints few."""

from collections.abc import Iterable

from launcher.backends.keeper import revisit
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment

_MOST_CHECKPOINTS = 8


def refresh(directory: RunDirectory, names: Iterable[str]) -> None:
    """Make NFS show the files that these nodes have written into the run directory from other machines."""
    revisit(directory.path)
    revisit(directory.path / "nodes")
    for name in names:
        folder = directory.node(name).path
        for part in ("", "snapshots", "checkpoints"):
            revisit(folder / part)


def prune(directory: RunDirectory, experiment: Experiment) -> None:
    """Delete the copies of checkpoints that a resume would not need."""
    names = experiment.topology.names
    directory.prune(names)
    # Under `min_nodes` one node's copy may lag for good, and a resume needs no checkpoint that all hold.
    if experiment.settings.min_nodes:
        for name in names:
            checkpoints = directory.node(name).checkpoints
            oldest_first = sorted(checkpoints.listed(), key=lambda mark: mark.epoch)
            checkpoints.drop(oldest_first[:-_MOST_CHECKPOINTS])
