import contextlib
import secrets
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click

from launcher.backends.bundle import Bundler
from launcher.backends.containers.compose import export_compose
from launcher.backends.containers.kubernetes import export_kubernetes
from launcher.commands import options
from launcher.results.directory import RunDirectory
from launcher.running.following import NOT_APPLIED
from launcher.running.preflight import preflight_elsewhere
from zoma_node.config.deployment import image_name
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError
from zoma_node.net.keys import make_keys
from zoma_node.topology.units import parse_memory


def _repository(text: str) -> str:
    if set(image_name(text).rpartition("/")[2]) & {":", "@"}:
        raise ValueError(f"{text!r} has a tag. Leave that out: each export gets its own.")
    return text


@click.command(short_help="Write the files for Compose or Kubernetes.")
@options.experiment_file
@click.option(
    "--to",
    type=click.Choice(["compose", "kubernetes"], case_sensitive=False),
    default="compose",
    show_default=True,
    help="What will start the nodes.",
)
@options.out
@options.overrides
@click.option(
    "--repository",
    type=_repository,
    metavar="NAME",
    help="Kubernetes: where the images go, such as registry.example.org/team/zoma.  [default: zoma]",
)
@click.option(
    "--volume",
    type=parse_memory,
    metavar="SIZE",
    help="Kubernetes: the size of each node's volume.  [default: 1GiB]",
)
def export(
    experiment_file: Path,
    to: str,
    out: Path | None,
    overrides: tuple[str, ...],
    repository: str | None,
    volume: int | None,
) -> None:
    """Write a run directory with the files from which Compose or Kubernetes starts the nodes."""
    if to == "compose" and (repository or volume):
        raise InputError("--repository and --volume are for Kubernetes. Add --to kubernetes, or drop them.")
    experiment = load_experiment(experiment_file, overrides).changed(run_id=secrets.token_hex(8))
    checked = preflight_elsewhere(experiment)
    directory = RunDirectory.unused(out, experiment.name)
    with tempfile.TemporaryDirectory(prefix="zoma-") as keys, _all_or_nothing(directory):
        make_keys(Path(keys), experiment.topology.names)
        bundler = Bundler(experiment, Path(keys), checked.uses_torch)
        if to == "compose":
            commands = export_compose(experiment, bundler, directory)
        else:
            commands = export_kubernetes(
                experiment, bundler, directory, repository or "zoma", volume or 1 << 30
            )
        experiment.save(directory.experiment_file)
        directory.note_launch(name=experiment.name, backend=to, not_enforced=[])
    warnings = [*experiment.warnings, *checked.warnings]
    if experiment.settings.target:
        warnings.append(NOT_APPLIED)
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    keys_note = "" if experiment.settings.security == "none" else ", with their secret keys"
    click.echo(f"Exported {len(experiment.topology)} nodes to {directory.given}{keys_note}. Next:")
    for command in [*commands, f"zoma collect {shlex.quote(str(directory.given))}"]:
        click.echo(f"  {command}")


@contextlib.contextmanager
def _all_or_nothing(directory: RunDirectory) -> Iterator[None]:
    """Claim an empty directory, and remove it again if the block fails."""
    with directory.claimed():
        if any(directory.path.iterdir()):
            raise InputError(f"{directory.path} is not empty. Choose another --out.")
        try:
            yield
        except BaseException:
            shutil.rmtree(directory.path, ignore_errors=True)
            raise
