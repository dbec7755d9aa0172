"""Whether a stored run can go on. All that its nodes would refuse is refused before any of them starts."""

import functools
from dataclasses import replace

from launcher import backends
from launcher.backends.base import OutOfReach
from launcher.progress import Display
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import InputError
from zoma_node.net import recovery
from zoma_node.problems.builder import AnyBuilder
from zoma_node.runtime.identity import check_unchanged, fingerprints, identity_for
from zoma_node.store.models import Identity


def continued(
    experiment: Experiment, directory: RunDirectory, builder: AnyBuilder, shown: Display
) -> Experiment:
    """Returns the experiment with the stored run's id, name and seed, and makes the folders ready for it.

    Raises InputError if it differs in anything that shapes the result, or if a node has lost its state.
    """
    stored = load_experiment(directory.experiment_file)
    launch = directory.launch()
    if not (directory.path / "nodes").exists() and not launch.backend:
        raise InputError(f"{directory.given} holds a simulation, which has no checkpoints. Run it anew.")
    experiment = experiment.changed(run_id=stored.settings.run_id)
    experiment = replace(experiment, name=launch.name or experiment.name)
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=stored.settings.seed)
    check_unchanged(stored.shared_settings(), experiment.shared_settings(), directory.given)
    # The check comes first, since a refused change must not stop nodes that still run. It comes again,
    # since stopping them fetches their folders anew.
    _checked_identities(experiment, directory, builder)
    _stop_leftover_nodes(directory, shown)
    identities = _checked_identities(experiment, directory, builder)
    if not experiment.settings.min_nodes:  # under it, a node that has lost its state gets a neighbour's
        try:
            _check_folders(experiment, directory, identities)
            _check_checkpoints(experiment, directory, identities)
        except InputError as error:
            hint = " If its host is only out of reach, try again later."
            raise InputError(
                f"{directory.given}: {error}{hint if directory.launch().deployment else ''}"
            ) from None
    _reopen_finished_nodes(experiment, directory, identities)
    return experiment


def _checked_identities(
    experiment: Experiment, directory: RunDirectory, builder: AnyBuilder
) -> list[Identity]:
    """Returns each node's identity. Raises InputError if its settings or data have changed."""
    identities = []
    for node, name in enumerate(experiment.topology.names):
        shared, local = fingerprints(experiment, builder, node)
        identities.append(identity_for(directory.node(name), shared | local, resume=True))
    return identities


def _stop_leftover_nodes(directory: RunDirectory, shown: Display) -> None:
    """Nodes may have outlived the last launcher. The run goes on from where they got to."""
    if directory.launch().deployment:
        shown.say("stopping the nodes of the last launch, and fetching their folders")
        try:
            backends.recall(directory, stop=True)
        except OutOfReach as error:
            shown.warn(f"{error}\nOnly what was fetched earlier is at hand.")


def _check_folders(experiment: Experiment, directory: RunDirectory, identities: list[Identity]) -> None:
    """Raises InputError if a node's folder is gone, or is not the one that its neighbours have met."""
    summary = directory.summary()
    has_run_rounds = bool(summary and summary.rounds)
    met = {peer: folder_id for identity in identities for peer, folder_id in identity.bound.items()}
    for node, (name, identity) in enumerate(zip(experiment.topology.names, identities, strict=True)):
        is_gone = has_run_rounds and not directory.node(name).identity_file.exists()
        is_replaced = node in met and met[node] != identity.folder_id
        if is_gone or is_replaced:
            raise InputError(recovery.lost_folder(name))


def _check_checkpoints(experiment: Experiment, directory: RunDirectory, identities: list[Identity]) -> None:
    """Raises InputError if the nodes would find no round from which all of them can go on."""
    names = experiment.topology.names
    holdings = (
        recovery.holdings(node, directory.node(names[node]).checkpoints.intact(), bool(identity.saved))
        for node, identity in enumerate(identities)
    )
    recovery.common_marks(functools.reduce(recovery.Holdings.merge, holdings), names)


def _reopen_finished_nodes(
    experiment: Experiment, directory: RunDirectory, identities: list[Identity]
) -> None:
    """Unless all nodes have said goodbye, those that have finished must take part again.

    The others need them, as when their folders are older copies.
    """
    if all(identity.parted for identity in identities):
        return
    for name, identity in zip(experiment.topology.names, identities, strict=True):
        if identity.finished:
            directory.node(name).write_identity(identity, finished=False, parted=False)
