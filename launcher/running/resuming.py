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
    """The experiment under the stored run's identity, if it is the same in all that shapes the result."""
    stored, started = load_experiment(directory.experiment_file), directory.launch()
    if not (directory.path / "nodes").exists() and not started.backend:
        raise InputError(f"{directory.given} holds a simulation, which has no checkpoints. Run it anew.")
    experiment = replace(
        experiment.changed(run_id=stored.settings.run_id), name=started.name or experiment.name
    )
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=stored.settings.seed)
    check_unchanged(stored.shared_settings(), experiment.shared_settings(), directory.given)
    _identities(experiment, directory, builder)  # a refused change must not stop nodes that still run
    _end_leftovers(directory, shown)
    identities = _identities(experiment, directory, builder)
    try:
        if not experiment.settings.min_nodes:  # or else a node that has lost its state gets a neighbour's
            _check_state(experiment, directory, identities)
    except InputError as error:
        later = " If its host is only out of reach, try again later." * bool(directory.launch().deployment)
        raise InputError(f"{directory.given}: {error}{later}") from None
    if not all(identity.parted for identity in identities):
        for name, own in zip(experiment.topology.names, identities, strict=True):
            if own.finished:  # the others need it, as when their folders are older copies
                directory.node(name).write_identity(own, finished=False, parted=False)
    return experiment


def _identities(experiment: Experiment, directory: RunDirectory, builder: AnyBuilder) -> list[Identity]:
    identities = []
    for node, name in enumerate(experiment.topology.names):
        shared, local = fingerprints(experiment, builder, node)
        identities.append(identity_for(directory.node(name), shared | local, resume=True))
    return identities


def _end_leftovers(directory: RunDirectory, shown: Display) -> None:
    """Nodes may have outlived the last launcher. The run goes on from where they got to."""
    if directory.launch().deployment:
        shown.say("stopping the nodes of the last launch, and fetching their folders")
        try:
            backends.recall(directory, stop=True)
        except OutOfReach as error:
            shown.warn(f"{error}\nOnly what was fetched earlier is at hand.")


def _check_state(experiment: Experiment, directory: RunDirectory, identities: list[Identity]) -> None:
    names = experiment.topology.names
    begun = (summary := directory.summary()) and summary.rounds
    known = {peer: folder_id for own in identities for peer, folder_id in own.bound.items()}
    for node, own in enumerate(identities):
        gone = begun and not directory.node(names[node]).identity_file.exists()
        if gone or known.get(node, own.folder_id) != own.folder_id:
            raise InputError(recovery.lost_folder(names[node]))
    held = (
        recovery.holdings(node, directory.node(names[node]).checkpoints.intact(), bool(own.saved))
        for node, own in enumerate(identities)
    )
    recovery.common_marks(functools.reduce(recovery.Holdings.merge, held), names)
