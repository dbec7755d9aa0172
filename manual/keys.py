"""docs/reference/keys.md: every key of every file, from the pydantic models and their fields' docstrings."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType
from typing import get_type_hints

from launcher.sweep.plan import _SweepFile
from manual import markdown, source, values
from zoma_node.config import deployment, settings, stages
from zoma_node.files.schema import Section
from zoma_node.problems import settings as problems
from zoma_node.topology import schema as topology


@dataclass(frozen=True)
class Part:
    """A heading of the page, and what stands under it."""

    title: str
    tables: dict[type[Section], str]
    """For each model the text before its table, which lists the keys that the model does not inherit."""
    guides: tuple[str, ...]

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


_INTRODUCTION = """\
This page lists every key of an [experiment](#experiment) with its [problem](#every-problem), of a
[topology](#topology) and of a [sweep](#sweep). [Experiment files](experiments.md) has the rules that they
share, and shows how to change a key from the command line.

- Where the default is blank, the key is not set, and its meaning says what happens then.
- A path is relative to the file in which it is written.
- `FILE:NAME` names code in a Python file or in a module, as in `game.py:loss` or `package.module:loss`."""

_SHARED = "[every problem](#every-problem) and for [tables of data](#tables-of-data)"

PARTS = (
    Part(
        "Experiment",
        {settings.Settings: "The top level of an experiment file."},
        ("guides/problems", "guides/tuning", "guides/resuming"),
    ),
    Part(
        "Estimator",
        {settings.EstimatorSettings: "Under `estimator`. A sample is one row of data, or one seed."},
        ("explanation/method", "guides/large-models"),
    ),
    Part("Timeouts", {settings.TimeoutSettings: "Under `timeouts`."}, ("explanation/guarantees",)),
    Part("The best model", {settings.BestSettings: "Under `keep_best`."}, ("reference/results",)),
    Part(
        "Presence",
        {stages.StageSettings: "Each item of `presence` is a stage, which lasts until the next one begins."},
        ("guides/fleets",),
    ),
    Part(
        "Every problem",
        {problems.ProblemSettings: "Under `problem`, whatever its kind."},
        ("guides/problems",),
    ),
    Part(
        "Tables of data",
        {problems.ShardedSettings: "Under `problem`, for `python`, `command` and `robust-logistic`."},
        ("guides/tables", "reference/data"),
    ),
    Part(
        "Your own objective",
        {
            problems.UserSettings: "Under `problem`, for `python` and `command`, beside the keys for "
            f"{_SHARED}."
        },
        ("guides/problems", "reference/objectives"),
    ),
    Part(
        "Python",
        {
            problems.PythonSettings: "Under `problem` with `kind: python`, beside the keys for "
            "[your own objective](#your-own-objective)."
        },
        ("guides/problems", "guides/torch"),
    ),
    Part(
        "Command",
        {
            problems.CommandSettings: "Under `problem` with `kind: command`, beside the keys for "
            "[your own objective](#your-own-objective)."
        },
        ("guides/programs",),
    ),
    Part(
        "Robust logistic",
        {
            problems.LogisticSettings: "Under `problem` with `kind: robust-logistic`, beside the keys for "
            f"{_SHARED}."
        },
        ("guides/tables", "reference/built-in-problems"),
    ),
    Part(
        "Fair classifier",
        {
            problems.ClassifierSettings: "Under `problem` with `kind: fair-classifier`, beside the keys for "
            "[every problem](#every-problem)."
        },
        ("reference/built-in-problems",),
    ),
    Part(
        "Constraints",
        {problems.ConstraintSettings: "Under `problem.constraint_x` and `problem.constraint_y`."},
        ("guides/problems",),
    ),
    Part(
        "Topology",
        {topology.TopologyFile: "The top level of a topology file, or under an experiment's `topology`."},
        ("guides/graphs", "reference/topologies"),
    ),
    Part(
        "Nodes",
        {topology.NodeEntry: "In an item of `nodes`, beside the keys of a [profile](#edge-profiles)."},
        ("guides/deployment", "guides/by-hand"),
    ),
    Part(
        "Graphs",
        {
            topology.Generated: "Under `graph`, for a graph that ZOMA generates.",
            topology.Given: "Under `graph`, for a graph that you write out or have in a file.",
        },
        ("guides/graphs", "reference/topologies"),
    ),
    Part("Weights", {topology.Weights: "Under `weights`. Give exactly one."}, ("reference/topologies",)),
    Part(
        "Edge profiles",
        {
            topology.Profile: "Under `profile` for all nodes, or in an item of `nodes` for one.",
            topology.Shape: "Under `link` for all links, or in an item of `links` for one.",
            topology.LinkEntry: "An item of `links` also says which link it is.",
        },
        ("guides/edge", "guides/uneven"),
    ),
    Part(
        "Deploy",
        {
            deployment.DeploymentSettings: "Under an experiment's `deploy`.",
            deployment.SshSettings: "Under `deploy.ssh`.",
            deployment.DockerSettings: "Under `deploy.docker`.",
            deployment.SlurmSettings: "Under `deploy.slurm`.",
        },
        ("guides/deployment", "guides/containers", "guides/slurm"),
    ),
    Part(
        "Sweep",
        {
            _SweepFile: "The top level of a sweep file. Where a key is set twice, the later of these wins: "
            "the experiment, `set`, the variant, the grid, and `--set`."
        },
        ("guides/studies",),
    ),
)

_ANCHORS = {model: part.anchor for part in PARTS for model in part.tables}


def page() -> str:
    blocks = [block for part in PARTS for block in _blocks(part)]
    return markdown.document("Keys", "the docstrings of the files' models", [_INTRODUCTION, *blocks])


def _blocks(part: Part) -> Iterator[str]:
    yield f"## {part.title}"
    for model, text in part.tables.items():
        yield text
        yield markdown.table(("Key", "Values", "Default", "Meaning"), _rows(model))
    yield markdown.with_links(f"See also {', '.join(f'docs/{guide}.md' for guide in part.guides)}.")


def _rows(model: type[Section]) -> Iterator[tuple[str, str, str, str]]:
    annotations = get_type_hints(model, include_extras=True)
    for name, definition in source.own_members(source.find(model.__module__, model.__name__)).items():
        # A field that takes only None is no key. It is there to improve an error message.
        if name not in model.model_fields or annotations[name] is NoneType:
            continue
        field = model.model_fields[name]
        accepted = values.accepted(annotations[name], _ANCHORS)
        if (model, name) == (problems.ProblemSettings, "kind"):
            accepted = _kinds_of_problem()
        meaning = markdown.with_links(definition.docstring)
        yield f"`{field.alias or name}`", accepted, values.default(field), meaning


def _kinds_of_problem() -> str:
    """The kind chooses the model, so no model lists the choices."""
    links = [f"[`{kind}`](#{_ANCHORS[model]})" for kind, model in problems.KINDS.items()]
    return markdown.alternatives(links)
