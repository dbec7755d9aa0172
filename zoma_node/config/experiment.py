"""An experiment file, validated and frozen."""

import copy
import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from zoma_node import limits
from zoma_node.config.deployment import DeploymentSettings
from zoma_node.config.overrides import apply_override, parse_override
from zoma_node.config.settings import FORMAT, SMOOTHING, STEP, Settings, device_name
from zoma_node.config.stages import read_stages, written
from zoma_node.errors import InputError, suggestion
from zoma_node.files.document import Source, dump_yaml, plain_key, read_document
from zoma_node.files.schema import validate
from zoma_node.files.storage import check_format, write_text
from zoma_node.method.cadence import Cadence
from zoma_node.method.draws import ceil_divide
from zoma_node.net.membership import NEW_RUN_HINT
from zoma_node.net.presence import Stage
from zoma_node.problems.node_weights import in_node_order
from zoma_node.problems.settings import KINDS, ProblemSettings
from zoma_node.topology import Topology, load_topology
from zoma_node.topology.schema import blaming

# These may differ from host to host, or be changed on resuming, without changing what is computed.
_LOCAL = {"format", "topology", "problem", "device", "backend", "security", "restarts", "timeouts", "deploy"}
_LOCAL |= {"start_from", "parts_include"}  # paths. The content of the first is compared
_LOCAL |= {"target", "keep_models", "presence", "tensorboard"}  # the launcher's affairs
_LOCAL_TO_PROBLEM = {"data", "test_data", "metrics", "include", "directory", "timeout", "memory_budget_mb"}
_LOCAL_TO_PROBLEM |= {"workers"}
_HEADING = "# The experiment as ZOMA resolved it.\n"
_SNAPSHOT_BYTES = 256 << 20
_FEWEST_RECORDS = 25
_MOST_RECORDS = 100
# Writing one of these out is the same as leaving it unset.
_UNSET_MEANS = {
    "local_steps": "1",
    "estimator.start": "coordinate",
    "problem.dim_y": "0",
    "problem.maximize": "false",
    "problem.missing": "stop",
    "problem.node_weights": "equal",
    "problem.on_failure": "stop",
    "problem.standardize": "false",
    "problem.text_columns": "stop",
}


@dataclass(frozen=True)
class Experiment:
    settings: Settings
    problem: ProblemSettings
    topology: Topology
    name: str = "experiment"
    guesses: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = (Stage(),)  # of `presence`

    @property
    def warnings(self) -> list[str]:
        return [*self.guesses, *self.topology.warnings]

    def records(self, dimension: int, rounds: int) -> Cadence:
        """By default about 100 records in so many rounds, and down to 25 as the model grows."""
        if self.settings.record_every:
            return Cadence(self.settings.record_every)
        count = min(_MOST_RECORDS, max(_FEWEST_RECORDS, models_in_budget(dimension)))
        # Time may run out at any round. The last half of the run then has about a quarter of that count.
        per_doubling = 1 << ((count // 4).bit_length() - 1) if self.settings.max_seconds else 0
        return Cadence(ceil_divide(rounds, count), per_doubling)

    def device_of(self, node: int) -> str:
        written_device = self.topology.nodes[node].device
        try:
            return device_name(written_device) if written_device else self.settings.device
        except ValueError as error:
            raise InputError(f"topology, node {self.topology.names[node]}: {error}") from None

    def changed(self, **settings: Any) -> "Experiment":
        return replace(self, settings=self.settings.model_copy(update=settings))

    def with_stages(self, stages: Sequence[Stage]) -> "Experiment":
        return replace(self, stages=tuple(stages))

    def resolved(self) -> dict[str, Any]:
        """An experiment file with defaults filled in, absolute paths and the topology inline."""
        settings = self.settings.model_dump(mode="json", exclude_none=True, exclude={"topology", "problem"})
        if self.settings.deploy == DeploymentSettings():
            del settings["deploy"]
        # These follow from other keys, and must follow a change of those.
        for section, key in ((settings, "step_y"), (settings["estimator"], "smoothing")):
            if section[key] == "auto":
                del section[key]
        if self.stages != (Stage(),):
            settings["presence"] = written(self.stages, self.topology.names)
        if not self.settings.most_rounds:
            del settings["rounds"]
        problem = self.problem.model_dump(exclude_none=True)
        return settings | {"problem": json.loads(json.dumps(problem)), "topology": self.topology.resolved()}

    def text(self, **more: str) -> str:
        text = _HEADING + dump_yaml(self.resolved() | more)
        if len(text) > limits.YAML_BYTES:
            raise InputError(
                f"the experiment takes over {limits.YAML_BYTES >> 20} MiB as a file. Give long lists of "
                "numbers as NumPy arrays, or put what is large in a file that your factory reads."
            )
        return text

    def save(self, path: Path) -> None:
        write_text(path, self.text(saved_in=str(path.parent.resolve())), durable=True)

    def save_if_unclaimed(self, path: Path) -> None:
        """For hand-started nodes, which have no launcher to save it. A user's own file is left alone."""
        if not path.exists() or (is_saved_by_zoma(path) and self._supersedes(path)):
            self.save(path)

    def _supersedes(self, saved: Path) -> bool:
        """A launcher's run has a `run_id`, and its file has keys that the nodes' lack. So that one stays
        for as long as it tells truly what is computed."""
        try:
            return (
                not self.settings.run_id or load_experiment(saved).shared_settings() != self.shared_settings()
            )
        except InputError:
            return False

    def shared_settings(self) -> dict[str, str]:
        """All that must be equal on every node, by the key that the user wrote."""
        topology = self.topology
        anywhere = self.problem.with_array_files(dict.fromkeys(self.problem.array_files(), "a file"))
        problem = anywhere.model_dump(exclude_none=True, exclude=_LOCAL_TO_PROBLEM)
        for key in {"objective", "factory"} & problem.keys():
            problem[key] = Path(problem[key]).name
        settings = self.settings.model_dump(exclude_none=True, exclude=_LOCAL)
        settings |= {
            key: Path(reference).name for key, reference in self.settings.own_parts.references.items()
        }
        bandwidths = [(edge, topology.link(*edge).bandwidth) for edge in topology.edges]
        network = {
            "nodes": topology.names,
            "graph": topology.edges,
            "weights": topology.weights,
            "links": [(edge, bandwidth) for edge, bandwidth in bandwidths if bandwidth],
        }
        if min(topology.works) < 1:
            network["work"] = topology.works
        return without_defaults(_flat(settings | {"problem": problem, "topology": network}))


def without_defaults(settings: Mapping[str, str]) -> dict[str, str]:
    """Earlier releases stored a default that was written out."""
    return {key: text for key, text in settings.items() if _UNSET_MEANS.get(key) != text}


def is_saved_by_zoma(path: Path) -> bool:
    return path.read_bytes().startswith(_HEADING.rstrip(".\n").encode())


def models_in_budget(dimension: int) -> int:
    return max(2, _SNAPSHOT_BYTES // (8 * dimension))


def default_checkpoint_every(rounds: int) -> int:
    return min(1000, max(1, rounds // 4))


def read_experiment(path: Path) -> tuple[dict[str, Any], Source]:
    """The defaults that a saved experiment lists were not the user's choice, so `auto` may replace them."""
    content, source = read_document(path)
    if "saved_in" in content and content.get("step_x") != "auto":
        for part, key, default in (
            (content, "step_y", STEP),
            (content.get("estimator"), "smoothing", SMOOTHING),
        ):
            if isinstance(part, dict) and part.get(key) == default and part.get("start") != "directions":
                del part[key]
    return content, source


def load_experiment(path: Path, overrides: Iterable[str] = ()) -> Experiment:
    """Read a file, with each `KEY=VALUE` of `overrides` set over it."""
    content, source = read_experiment(path)
    return build_experiment(content, source, dict(map(parse_override, overrides)), path.stem)


def build_experiment(
    content: dict[str, Any], source: Source, overrides: Mapping[str, Any], name: str
) -> Experiment:
    content = copy.deepcopy(content)
    source = replace(source, places=dict(source.places), moved={})
    saved_in = content.pop("saved_in", None)
    if saved_in:
        source = replace(source, saved_in=source.path(str(saved_in)))
    for key, value in overrides.items():
        apply_override(content, source, key, value)
    if isinstance(content.get("format"), int):
        check_format(source.name, content["format"], FORMAT)
    settings = validate(Settings, content, source).completed()
    conflict = settings.conflict()
    if conflict:
        raise source.error(*conflict)
    if not isinstance(settings.topology, str | dict):
        raise source.error(["topology"], "should be a path, or a mapping such as {nodes: 4, graph: ring}.")
    any_weights = settings.strategy in ("gt", "scalars")
    try:
        topology = load_topology(settings.topology, source.inside("topology"), gt=any_weights)
    except InputError as error:
        # A run's own file lists its edges, which no longer fit.
        if saved_in and any(plain_key(key).startswith("topology.nodes") for key in overrides):
            raise InputError(f"{error} {NEW_RUN_HINT}") from None
        raise
    problem = _problem(settings.problem, source.inside("problem"))
    if problem.node_weights is not None:
        with blaming(source, "problem", "node_weights"):
            weights = in_node_order(problem.node_weights, topology.names)
        problem = problem.model_copy(update={"node_weights": weights})
    guesses = tuple(f"{old} is gone, and seems to have moved to {new}." for old, new in source.moved.items())
    if settings.min_nodes:
        _check_min_nodes(settings.min_nodes, len(topology), source)
    stages = read_stages(settings.presence or (), topology, settings.min_nodes or 1, source)
    settings = settings.model_copy(update={"topology": None, "problem": None, "presence": None})
    return Experiment(settings, problem, topology, name, guesses, stages)


def _check_min_nodes(min_nodes: int, nodes: int, source: Source) -> None:
    remedy = f"Use {nodes // 2 + 1} to {nodes}."
    if min_nodes > nodes:
        raise source.error(["min_nodes"], f"is {min_nodes}, but must be at most the {nodes} nodes. {remedy}")
    if min_nodes <= nodes / 2:
        raise source.error(
            ["min_nodes"],
            f"is {min_nodes}, but must be over half of the {nodes} nodes, so that two parts of a divided "
            f"network cannot both go on. {remedy}",
        )


def _problem(content: Any, source: Source) -> ProblemSettings:
    if not isinstance(content, dict):
        raise source.error([], "should be a mapping, such as {kind: robust-logistic, data: a9a}.")
    key = next((key for key in content if plain_key(key) == "kind"), None)
    if key is None:
        raise source.error([], f"has no `kind`. {suggestion('', KINDS)}")
    kind = plain_key(content[key]).replace("_", "-")
    if kind not in KINDS:
        raise source.error(["kind"], f"{content[key]!r} is not known. {suggestion(kind, KINDS)}")
    return validate(KINDS[kind], content | {key: kind}, source)


def _flat(content: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in content.items():
        if isinstance(value, dict) and key != "options":
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
            digest = hashlib.sha256(text.encode()).hexdigest()[:12]
            flat[prefix + key] = text if len(text) <= 80 else f"{text[:40]}... (digest {digest})"
    return flat
