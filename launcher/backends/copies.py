"""Keeping the launcher's copies of the nodes' checkpoints few."""

from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment

_MOST_CHECKPOINTS = 8


def prune(directory: RunDirectory, experiment: Experiment) -> None:
    """Under `min_nodes` one copy may lag for good, and a resume needs no checkpoint that all hold."""
    names = experiment.topology.names
    directory.prune(names)
    if experiment.settings.min_nodes:
        for store in (directory.node(name).checkpoints for name in names):
            store.drop(sorted(store.listed(), key=lambda mark: mark.epoch)[:-_MOST_CHECKPOINTS])
