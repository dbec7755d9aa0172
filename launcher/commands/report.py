import importlib.util
from pathlib import Path

import click

from launcher.commands import options
from launcher.progress import PlainDisplay
from zoma_node.errors import missing_extra
from zoma_node.wording import counted, first_few


@click.command()
@click.argument("paths", metavar="RUN...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--out",
    type=options.PATH,
    default="report",
    show_default=True,
    metavar="DIR",
    help="The report's folder.",
)
@click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="METRIC=VALUE",
    help="Show the cost of reaching this, such as grad_norm=1e-3.  [default: chosen from the results]",
)
@click.option("--metric", "metrics", multiple=True, metavar="NAME", help="Draw only the metrics named so.")
@click.option(
    "--figures",
    "formats",
    type=click.Choice(["png", "pdf", "none"], case_sensitive=False),
    multiple=True,
    default=["png"],
    show_default=True,
    help="The format of the figure files.",
)
def report(
    paths: tuple[Path, ...],
    out: Path,
    targets: tuple[str, ...],
    metrics: tuple[str, ...],
    formats: tuple[str, ...],
) -> None:
    """Draw runs as one offline HTML page, with figures and CSV tables.

    RUN is a run directory, finished or not, or a folder of them. Runs that differ only in their seed are
    drawn as one line with a band.
    """
    if not importlib.util.find_spec("matplotlib"):
        raise missing_extra("`zoma report`", "report")
    from launcher.report.build import PAGE, write_report
    from launcher.report.contents import choose
    from launcher.report.page_runs import troubles
    from launcher.report.runs import load_runs

    shown = PlainDisplay()
    skipped: list[str] = []
    contents = choose(load_runs(paths, skipped.append), metrics, targets, skipped)
    for trouble in troubles(contents):
        shown.warn(trouble.splitlines()[0])
    names = list(dict.fromkeys(path.resolve().name for path in paths))
    title = first_few(names, 3)
    files = write_report(contents, title, out, [kind for kind in formats if kind != "none"])
    tables = sum(name.endswith(".csv") for name in files)
    figures = len(files) - tables - 1  # one file is the page
    made = f"{counted(figures, 'figure')} and {counted(tables, 'table')}"
    shown.say(f"{counted(len(contents.runs), 'run')} in {counted(len(contents.groups), 'group')}: {made}")
    shown.say(f"open {out / PAGE}")
