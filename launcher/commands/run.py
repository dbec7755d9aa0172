from pathlib import Path

import click

from launcher import backends, starter
from launcher.commands import options
from launcher.progress import display
from launcher.results.directory import RunDirectory
from launcher.running.launch import launch
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError


@click.command()
@click.argument("experiment_file", metavar="[EXPERIMENT]", type=options.PATH, required=False)
@options.out
@options.overrides
@click.option(
    "--on", type=click.Choice(backends.NAMES, case_sensitive=False), help="Where nodes run.  [default: local]"
)
@click.option("--resume", is_flag=True, help="Continue the run in the run directory, also to more rounds.")
def run(
    experiment_file: Path | None, out: Path | None, overrides: tuple[str, ...], on: str | None, resume: bool
) -> None:
    """Start a process for each node, and write the results.

    With no EXPERIMENT, this runs a built-in example. To resume, EXPERIMENT may be the run directory.
    """
    if resume:
        if experiment_file and experiment_file.is_dir():
            out = out or experiment_file
            experiment_file = None
        name = experiment_file.stem if experiment_file else starter.NAME
        directory = RunDirectory.existing(out or RunDirectory.latest(name))
        experiment = load_experiment(experiment_file or directory.experiment_file, overrides)
    elif experiment_file:
        if RunDirectory(experiment_file).holds_a_run():
            raise InputError(f"{experiment_file} is a run directory. Add --resume to continue it.")
        experiment = load_experiment(experiment_file, overrides)
        directory = RunDirectory.unused(out, experiment.name)
    else:
        directory = RunDirectory.unused(out, starter.NAME)
        experiment = starter.example(directory.path / "input", overrides)
    with display() as shown:
        launch(experiment, directory, on, resume, shown)
