from pathlib import Path

import click

from launcher.commands import options
from zoma_node.net.keys import make_keys
from zoma_node.topology.any_file import topology_in


@click.command()
@click.argument("file", type=options.PATH)
@click.option(
    "--out",
    "--keys",
    "out",
    type=options.PATH,
    metavar="DIR",
    help="The folder for the keys.  [default: keys, beside FILE]",
)
def keygen(file: Path, out: Path | None) -> None:
    """Make keys for hand-started nodes. FILE is an experiment or a topology. Existing keys are kept."""
    topology = topology_in(file, gt=True)
    folder = out or file.parent / "keys"
    new = make_keys(folder, topology.names)
    kept = len(topology) - len(new)
    click.echo(f"Made keys for {len(new)} nodes in {folder}" + (f", and kept {kept}." if kept else "."))
    click.echo("Copy to each host its own NAME.secret and all the .public files.")
