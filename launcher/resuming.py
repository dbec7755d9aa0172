"""Whether a stored run can go on. All that its nodes would refuse is refused before any of them starts."""

import functools
from dataclasses import replace

from launcher import backends
from launcher.backends.base import OutOfReach
from launcher.progress import Display
from launcher.run_directory import RunDirectory
from zoma_node import recovery
from zoma_node.errors import InputError
from zoma_node.experiment import Experiment, load_experiment
from zoma_node.identity import Identity, check_unchanged, fingerprints
from zoma_node.problems.recipe import Recipe
from zoma_node.problems.settings import ProblemSettings


def continued(
    experiment: Experiment, directory: RunDirectory, recipe: Recipe[ProblemSettings], shown: Display
) -> Experiment:
    """The experiment under the stored run's identity, if it is the same in all that shapes the result."""
    stored, started = load_experiment(directory.experiment_file), directory.launch()
    if not (directory.path / "nodes").exists() and "backend" not in started:
        raise InputError(f"{directory.given} holds a simulation, which has no checkpoints. Run it anew.")
    experiment = replace(
        experiment.changed(run_id=stored.settings.run_id), name=started.get("name", experiment.name)
    )
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=stored.settings.seed)
    check_unchanged(stored.shared_settings(), experiment.shared_settings(), directory.given)
    _identities(experiment, directory, recipe)  # a refused change must not stop nodes that still run
    _end_leftovers(directory, shown)
    identities = _identities(experiment, directory, recipe)
    try:
        _check_state(experiment, directory, identities)
    except InputError as error:
        later = " If its host is only out of reach, try again later." * bool(directory.deployment())
        raise InputError(f"{directory.given}: {error}{later}") from None
    if not all(identity.parted for identity in identities):
        for identity in (identity for identity in identities if identity.membership.finished):
            identity.reopen()  # the others need it, as when their folders are older copies
    return experiment


def _identities(
    experiment: Experiment, directory: RunDirectory, recipe: Recipe[ProblemSettings]
) -> list[Identity]:
    identities = []
    for node, name in enumerate(experiment.topology.names):
        shared, local = fingerprints(experiment, recipe, node)
        identities.append(Identity(directory.node(name), shared | local, resume=True))
    return identities


def _end_leftovers(directory: RunDirectory, shown: Display) -> None:
    """Nodes may have outlived the last launcher. The run goes on from where they got to."""
    if directory.deployment():
        shown.say("stopping the nodes of the last launch, and fetching their folders")
        try:
            backends.find(directory.launch()["backend"]).recall(directory, stop=True)
        except OutOfReach as error:
            shown.warn(f"{error}\nOnly what was fetched earlier is at hand.")


def _check_state(experiment: Experiment, directory: RunDirectory, identities: list[Identity]) -> None:
    names = experiment.topology.names
    begun = directory.summary_file.exists() and directory.summary().get("rounds")
    known = {peer: birth for own in identities for peer, birth in own.membership.bound.items()}
    for node, own in enumerate(identities):
        if (own.is_new and begun) or known.get(node, own.membership.birth) != own.membership.birth:
            raise InputError(recovery.lost_folder(names[node]))
    held = (
        recovery.holdings(node, directory.node(names[node]).checkpoints.intact(), own.saved)
        for node, own in enumerate(identities)
    )
    recovery.common_marks(functools.reduce(recovery.Holdings.merge, held), names)
