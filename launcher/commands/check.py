from pathlib import Path

import click

from launcher.commands import options
from launcher.compartment import compartments
from launcher.running.preflight import preflight
from zoma_node.config.experiment import load_experiment


@click.command()
@options.experiment_file
@options.overrides
def check(experiment_file: Path, overrides: tuple[str, ...]) -> None:
    """Validate an experiment with its topology, data and code.

    It also times a long first round, and compares a GPU's estimates and speed with the CPU's.
    """
    experiment = load_experiment(experiment_file, overrides)
    with compartments(experiment, 1) as (compartment,), compartment:
        checked = preflight(experiment, range(len(experiment.topology)), thorough=True)
        trials = [trial() for trial in checked.trials]
    device_warnings = [warning for trial in trials for warning in trial.warnings]
    for warning in (*experiment.warnings, *checked.warnings, *device_warnings):
        click.echo(f"warning: {warning}", err=True)
    devices = [f"device     {trial.line}" for trial in trials]
    click.echo("\n".join([*checked.description, *devices, f"{experiment_file} is ready to run."]))
