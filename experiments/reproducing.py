"""An experiment from start to end: its sweep, its baseline, its tables and its figure."""

from collections.abc import Sequence
from pathlib import Path

from experiments import results, vrgda
from experiments.studies import STUDIES
from launcher.progress import Display, PlainDisplay
from launcher.report.groups import grouped
from launcher.report.runs import load_runs
from launcher.report.style import rendered, styled
from launcher.results.directory import RunDirectory
from launcher.sweep import stored
from launcher.sweep.cells import expand
from launcher.sweep.plan import Plan, load_plan
from launcher.sweep.running import run_sweep
from zoma_node.files.storage import replacing

_FILES = Path(__file__).parent / "paper"
_INNER_STEPS = (1, 5, 10)


def reproduce(name: str, seeds: str | None, overrides: Sequence[str], out: Path) -> None:
    plan = load_plan(_FILES / f"{name}.yaml", overrides, seeds=seeds)
    shown = PlainDisplay()
    folders = [outcome.directory.path for outcome in run_sweep(plan, out, shown, resume=True)]
    if name == "network-size":
        folders += _baselines(load_plan(_FILES / "centralized.yaml", overrides, seeds=seeds), out, shown)
    groups = grouped(load_runs(folders))
    for row in STUDIES[name]:
        shown.say(f"\n{results.table(groups, row)}")
    picture = out / f"{name}.png"
    with styled(), replacing(picture) as file:
        file.write(rendered(results.figure(groups, STUDIES[name]), "png"))
    shown.say(f"\nfigure in {picture}")


def _baselines(plan: Plan, out: Path, shown: Display) -> list[Path]:
    """Run ZO-VRGDA on each cell, once for each number of inner steps, and return the runs' folders."""
    folders = []
    inputs = stored.Inputs()
    for cell in expand(plan):
        digests = inputs.of(cell.experiment)
        for inner in _INNER_STEPS:
            directory = RunDirectory(out / f"vrgda-{inner}-{cell.folder}")
            if not stored.kept_result(cell, directory, digests, "simulate"):
                shown.say(f"ZO-VRGDA, m = {inner}, {cell}")
                stored.make_ready(directory)
                directory.note_launch(label=f"VRGDA m = {inner}, {cell.label}", inputs=digests)
                vrgda.run(cell.experiment, inner, directory)
            folders.append(directory.path)
    return folders
