"""The numbers that follow from an experiment once its problem is known: batches, smoothing and schedule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from zoma_node.config.experiment import Experiment, default_checkpoint_every
from zoma_node.config.settings import SMOOTHING, Settings
from zoma_node.errors import InputError
from zoma_node.method.constraints import Box
from zoma_node.method.draws import ceil_divide, key
from zoma_node.method.pooling import Pool
from zoma_node.method.presets import Parameters, preset
from zoma_node.method.probing import ProbeBox, Probing
from zoma_node.method.routes import Routes
from zoma_node.net.presence import Stage
from zoma_node.problems.base import Problem
from zoma_node.problems.node_weights import weight_of
from zoma_node.runtime.bookkeeping import Schedule
from zoma_node.runtime.handling import handling_for
from zoma_node.topology import Topology
from zoma_node.tuning.trace_rule.rule import MANY_UNKNOWNS

_ONE_SIDED_SHORTER = 10  # such differences also have an error that grows with the probe
_LONGEST_ENTRY_MOVE = 1e-3  # MeZO's, for networks in 16 bits, whose weights are only some ten times that
_DIRECTIONS_PER_SAMPLE = 8  # 7 of 8 calls then give a slope. With more, a sample's own noise begins to tell
_FEWEST_ROUNDS = 40  # that a budget must still buy, for the steps to warm up
_STAGE_SEED_BYTES = 6  # few enough for the number to stay exact in any reader of JSON


def make_parameters(experiment: Experiment, rows: int, shapes: Sequence[tuple[int, int]]) -> Parameters:
    """The estimator's parameters: the preset of its method, with the user's own set over that.

    `rows` is the nodes' largest shard, or 0 if all have streams. `shapes` are their (dim_x, dim_y).
    """
    shapes = sorted(set(shapes))
    if len(shapes) > 1:
        raise InputError(
            f"the nodes' problems differ in (dim_x, dim_y): {shapes[0]} and {shapes[1]}. Give all the same."
        )
    dimension = sum(shapes[0])
    settings = experiment.settings.estimator
    if settings.method in ("page", "l2s") and not rows:
        if not settings.large_batch:
            raise InputError(
                f"estimator.method: {settings.method} takes its defaults from the size of a shard, and this "
                "problem is a stream. Set estimator.large_batch to stand for it, or use storm."
            )
        rows = settings.large_batch
    defaults = preset(settings.method, settings.directions, rows or None, len(experiment.topology), dimension)
    given = settings.model_dump(include=set(asdict(defaults)), exclude_none=True)
    # Round 0 takes the usual batch where a sample costs the same in it. L2S has a rule of its own.
    if not defaults.is_random and settings.method != "l2s" and settings.batch:
        given.setdefault("initial_batch", settings.batch)
    if settings.start == "directions":
        given.setdefault("initial_batch", settings.batch or defaults.batch)
    parameters = replace(defaults, **given)
    if uses_trace_rule(experiment.settings, dimension) and "differences" not in given:
        return _with_stencil_of_auto(parameters, experiment, shapes[0])
    return parameters


def _with_stencil_of_auto(
    parameters: Parameters, experiment: Experiment, shape: tuple[int, int]
) -> Parameters:
    """Several directions on each sample get nearly twice as much from a call as two-sided differences.

    They also make a round dearer. So they are taken only where that does not make the run longer: within a
    budget, or in place of some of the samples, if the user has left their number open.
    """
    settings = experiment.settings
    per_sample = settings.estimator.directions_per_sample
    two_sided = replace(parameters, differences="two-sided", directions_per_sample=1)
    if per_sample:
        return parameters if per_sample > 1 else two_sided
    grouped = replace(parameters, directions_per_sample=_DIRECTIONS_PER_SAMPLE)
    if not settings.estimator.batch and settings.estimator.method not in ("page", "l2s"):
        batch = ceil_divide(2 * parameters.batch, _DIRECTIONS_PER_SAMPLE)
        return replace(grouped, batch=batch, initial_batch=settings.estimator.initial_batch or batch)
    if settings.most_rounds:
        return two_sided
    if settings.max_calls:
        rounds = settings.max_calls / (len(experiment.topology) * grouped.calls_a_round(*shape))
        per_sample = min(_DIRECTIONS_PER_SAMPLE, int(_DIRECTIONS_PER_SAMPLE * rounds / _FEWEST_ROUNDS))
        return replace(grouped, directions_per_sample=per_sample) if per_sample > 2 else two_sided
    return grouped


def uses_trace_rule(settings: Settings, dimension: int) -> bool:
    """Whether `step_x: auto` takes its rule for many unknowns."""
    return settings.auto and settings.estimator.start == "directions" and dimension >= MANY_UNKNOWNS


def make_smoothing(
    experiment: Experiment, problem: Problem, parameters: Parameters, value_rounding: float = 0.0
) -> tuple[float, float]:
    """The length of a probe in x and in y. Under `step_x: auto` these are only the first lengths.

    A probe along a random direction is spread over all entries. Unless the user has set its length, it is
    made long enough to move each entry well beyond its rounding error, and the value beyond its own.
    """
    entry_move = 0.0
    if parameters.start == "directions":
        entry_move = math.sqrt(max(problem.arrays.eps, value_rounding))
        if not parameters.stencil.cancels_curvature:
            entry_move /= _ONE_SIDED_SHORTER
        entry_move = float(f"{entry_move:.0e}")  # one digit
        if problem.has_coarse_arithmetic or entry_move > _LONGEST_ENTRY_MOVE:
            entry_move = _LONGEST_ENTRY_MOVE
    given_x, given_y = experiment.settings.estimator.smoothings
    return (
        max(SMOOTHING, entry_move * math.sqrt(problem.dim_x)) if given_x == "auto" else given_x,
        max(SMOOTHING, entry_move * math.sqrt(problem.dim_y)) if given_y == "auto" else given_y,
    )


def make_probing(experiment: Experiment, problem: Problem) -> Probing:
    settings = experiment.settings
    keeps_in_box = settings.auto if settings.estimator.keep_in_box is None else settings.estimator.keep_in_box
    constraints = (problem.constraint_x, problem.constraint_y)
    box = None
    if keeps_in_box and any(isinstance(constraint, Box) for constraint in constraints):
        box = ProbeBox(constraints, (problem.dim_x, problem.dim_y), problem.arrays)
    return Probing(experiment.problem.sign, box)


def make_schedule(experiment: Experiment, problem: Problem, parameters: Parameters) -> Schedule:
    settings = experiment.settings
    handling = handling_for(experiment, problem)
    rounds = _likely_rounds(experiment, problem, parameters)
    if settings.strategy == "scalars":  # every round waits for every node
        lag = min(1, experiment.topology.diameter)
    else:  # an exchange waits for the neighbours only
        lag = experiment.topology.diameter * (settings.local_steps or 1)
    default_every = handling.checkpoint_every(default_checkpoint_every(rounds), lag)
    return Schedule(
        rounds=settings.rounds,
        records=experiment.records(problem.dim_x + problem.dim_y, rounds),
        checkpoint_every=settings.checkpoint_every or default_every,
        lag=lag,
        spares=handling.spare_checkpoints,
    )


def check_exchanges(experiment: Experiment, problem: Problem, parameters: Parameters) -> None:
    """Refuse `local_steps` under which the nodes would never hear from each other."""
    settings = experiment.settings
    # How many rounds `max_calls` buys under `auto` is not known ahead. The verdict then tells.
    rounds = settings.rounds if settings.auto else _likely_rounds(experiment, problem, parameters)
    if len(experiment.topology) > 1 and settings.local_steps and settings.local_steps > rounds:
        limit = "rounds" if rounds == settings.rounds else "max_calls"
        raise InputError(
            f"local_steps is {settings.local_steps:,}, but {limit} ends the run after {rounds:,} rounds, so "
            f"the nodes would never exchange their models. Lower local_steps, or raise {limit}."
        )


def stage_experiment(experiment: Experiment, stage: Stage, schedule: Schedule) -> Experiment:
    """A stage as a run of its own: on its members, for the rounds that are left, with the same records."""
    records = schedule.records
    rest = experiment.changed(
        rounds=experiment.settings.rounds - stage.round,
        record_every=None if records.per_doubling else records.every,
    )
    return replace(rest, topology=stage.subtopology(experiment.topology))


def stage_seed(seed: int, stage: Stage) -> int:
    """A later stage counts its rounds from 0 again, so it needs a seed of its own for fresh draws."""
    if not stage.round:
        return seed
    return int.from_bytes(key(f"zoma/{seed}/stage/{stage.round}")[:_STAGE_SEED_BYTES], "little")


def routes_in(topology: Topology) -> Routes:
    """Those along which the nodes pool numbers."""
    neighbours = [[peer for peer, _ in topology.neighbours(node)] for node in range(len(topology))]
    return Routes(neighbours, topology.diameter)


def scaled_weights(experiment: Experiment, problems: Mapping[int, Problem], pool: Pool) -> list[float]:
    """The weights of the nodes in this process, over the mean weight of all nodes of the pool."""
    setting = experiment.problem.node_weights
    weights = [weight_of(setting, node, problem.rows_in_shard()) for node, problem in problems.items()]
    if setting in (None, "equal"):
        return weights
    (total,) = pool.total(np.array(weights)[:, None]).tolist()
    return [weight * pool.nodes / total for weight in weights]


def _likely_rounds(experiment: Experiment, problem: Problem, parameters: Parameters) -> int:
    """The rounds that `rounds` and `max_calls` allow, at the average cost of a round."""
    settings = experiment.settings
    if not settings.max_calls:
        return settings.rounds
    calls_a_round = sum(experiment.topology.works) * parameters.calls_a_round(problem.dim_x, problem.dim_y)
    return min(settings.rounds, math.ceil(settings.max_calls / calls_a_round))
