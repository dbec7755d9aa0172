from pathlib import Path

import click

from launcher import backends
from launcher.commands import options
from launcher.progress import PlainDisplay
from launcher.results.directory import RunDirectory
from launcher.sweep.cells import expand
from launcher.sweep.plan import load_plan
from launcher.sweep.running import run_sweep


@click.command()
@click.argument("file", type=options.PATH)
@click.option("--grid", multiple=True, metavar="KEY=V1,V2", help="Try each value, such as strategy=ed,gt.")
@click.option("--seeds", metavar="SEEDS", help="A count (5), a list (3,7) or a range (10-19).")
@options.overrides
@click.option(
    "--on",
    type=click.Choice(["simulate", *backends.NAMES], case_sensitive=False),
    help="Simulate, or run networked nodes there.  [default: simulate]",
)
@click.option("--out", type=options.PATH, metavar="DIR", help="The sweep's directory.  [default: runs/NAME]")
@click.option(
    "--jobs", type=click.IntRange(min=1), default=1, metavar="N", help="Runs at a time.  [default: 1]"
)
@click.option("--resume", is_flag=True, help="Keep the runs that are complete, and do the rest.")
@click.option("--dry-run", is_flag=True, help="Check the settings and list the runs, but start none.")
def sweep(
    file: Path,
    grid: tuple[str, ...],
    seeds: str | None,
    overrides: tuple[str, ...],
    on: str | None,
    out: Path | None,
    jobs: int,
    resume: bool,
    dry_run: bool,
) -> None:
    """Run a grid of settings and seeds, and tabulate the results.

    FILE is an experiment, or a sweep file that names one.
    """
    plan = load_plan(file, overrides, grid, seeds, on)
    if out is None:
        out = RunDirectory.latest(plan.name) if resume else RunDirectory.unused(None, plan.name).given
    if dry_run:
        for cell in expand(plan):
            click.echo(f"{cell}: {out / cell.folder}")
    else:
        run_sweep(plan, out, PlainDisplay(), resume=resume, jobs=jobs)
