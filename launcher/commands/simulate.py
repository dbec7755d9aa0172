from pathlib import Path

import click

from launcher.commands import options
from launcher.progress import display
from launcher.results.directory import RunDirectory
from launcher.running import simulation
from zoma_node.config.experiment import load_experiment


@click.command()
@options.experiment_file
@options.out
@options.overrides
def simulate(experiment_file: Path, out: Path | None, overrides: tuple[str, ...]) -> None:
    """Run all nodes in one process, without sockets. The result is that of `zoma run`.

    Given a run directory, it repeats that run, with the absences that it has recorded.
    """
    is_run = experiment_file.is_dir()
    file = RunDirectory.existing(experiment_file).experiment_file if is_run else experiment_file
    experiment = load_experiment(file, overrides)
    with display() as shown:
        simulation.simulate(experiment, RunDirectory.unused(out, experiment.name), shown)
