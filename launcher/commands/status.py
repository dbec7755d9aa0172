import contextlib
import time

import click

from launcher.watching.overview import UNDER_WAY, Overview
from launcher.watching.runs import watched_runs
from launcher.watching.text import text_of

_PAUSE_SECONDS = 2.0
_QUEUED_PAUSE_SECONDS = 30.0  # each look then asks the scheduler, which all users share
_PAUSE_FACTOR = 10  # times as long as a look has taken, so that watching leaves the cores to the nodes


@click.command()
@click.argument("places", metavar="DIR...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each run.")
@click.option("--watch", is_flag=True, help="Look again every few seconds, until the runs have ended.")
def status(places: tuple[str, ...], as_json: bool, watch: bool) -> None:
    """Show how far a run has come, while it goes on or afterwards. It changes nothing.

    DIR is a run directory. For hand-started nodes, give the --out folder of each: a path here, or
    HOST:PATH through SSH.
    """
    with contextlib.ExitStack() as cleanup:
        runs = watched_runs(places, cleanup)
        while True:
            began = time.process_time()
            overviews = [run.overview() for run in runs]
            if watch and not as_json:
                click.clear()  # which does nothing unless this is a terminal
            click.echo(_shown(overviews, as_json))
            if not (watch and any(overview.status in UNDER_WAY for overview in overviews)):
                return
            is_queued = any(overview.status == "queued" for overview in overviews)
            least_pause = _QUEUED_PAUSE_SECONDS if is_queued else _PAUSE_SECONDS
            time.sleep(max(least_pause, _PAUSE_FACTOR * (time.process_time() - began)))


def _shown(overviews: list[Overview], as_json: bool) -> str:
    if as_json:
        return "\n".join(overview.model_dump_json() for overview in overviews)
    return "\n\n".join(map(text_of, overviews))
