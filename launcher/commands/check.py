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
    """Validate an experiment with its topology, data and code, and time a long first round."""
    experiment = load_experiment(experiment_file, overrides)
    with compartments(experiment.problem, 1) as (compartment,), compartment:
        checked = preflight(experiment, range(len(experiment.topology)), timed=True)
    for warning in (*experiment.warnings, *checked.warnings):
        click.echo(f"warning: {warning}", err=True)
    click.echo("\n".join([*checked.description, f"{experiment_file} is ready to run."]))
