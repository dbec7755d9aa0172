import logging
import os
from pathlib import Path

import click

from launcher.commands import options
from zoma_node import log
from zoma_node.config.experiment import load_experiment
from zoma_node.runtime.process import run_node
from zoma_node.threads import thread_share


@click.command()
@options.experiment_file
@click.option("--name", required=True, help="This node's name in the topology.")
@options.out
@click.option(
    "--keys", type=options.PATH, metavar="DIR", help="From `zoma keygen`.  [default: keys, beside EXPERIMENT]"
)
@options.overrides
@click.option("--resume", is_flag=True, help="Rejoin or continue the run. With nothing stored, start it.")
def node(
    experiment_file: Path,
    name: str,
    out: Path | None,
    keys: Path | None,
    overrides: tuple[str, ...],
    resume: bool,
) -> None:
    """Run one node, which talks only to its neighbours. Nodes may start in any order."""
    experiment = load_experiment(experiment_file, overrides)
    topology = experiment.topology
    index = topology.index(name)
    os.environ.update(thread_share(topology.nodes_on_host_of(index), topology.nodes[index].cpus))

    terminal = logging.StreamHandler()
    terminal.setFormatter(logging.Formatter(f"node {name.replace('%', '%%')}: %(message)s"))
    terminal.addFilter(lambda record: record.levelno != logging.ERROR)  # `main` prints the error itself
    log.addHandler(terminal)
    for warning in experiment.warnings:
        log.warning("%s", warning)
    if experiment.settings.target:
        from launcher.running.following import NOT_APPLIED  # other nodes need not load the launcher's parts

        log.warning("%s", NOT_APPLIED)
    out = out or Path("runs", experiment.name)
    run_node(experiment, name, out, keys or experiment_file.parent / "keys", resume)
