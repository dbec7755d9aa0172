"""The parts of the method, put together from an experiment. Nodes and the simulator share this."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from zoma_node import limits
from zoma_node.config.experiment import Experiment, default_checkpoint_every
from zoma_node.config.settings import SMOOTHING, Settings, Tunable
from zoma_node.data.info import DataInfo
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array
from zoma_node.method.codec import BITS, Quantizer
from zoma_node.method.constraints import Constraint, Projection, entries, joint_projection
from zoma_node.method.crew import Crew
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.draws import Draws, key
from zoma_node.method.gear import Blocks
from zoma_node.method.grace import Grace
from zoma_node.method.large import in_segments
from zoma_node.method.local import LOCAL
from zoma_node.method.mixer import CompressingMixer, Mixer
from zoma_node.method.numbered import Numbered
from zoma_node.method.oracle_log import Caller, OracleLog
from zoma_node.method.pieces import LARGE, pieces
from zoma_node.method.pooling import Pool
from zoma_node.method.presets import RANDOM, Parameters, preset
from zoma_node.method.round import Method
from zoma_node.method.sharing import Agreement, Sharing
from zoma_node.method.steering import Limits, Steering
from zoma_node.method.strategies import STRATEGIES, Strategy
from zoma_node.net.presence import Stage
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.calling import SecondTry, TimeLimit
from zoma_node.problems.placement import Device, place, preferring
from zoma_node.problems.settings import ProblemSettings, PythonSettings, UserSettings, numbers_of
from zoma_node.problems.user_code import blamed
from zoma_node.runtime.bookkeeping import Schedule
from zoma_node.runtime.failures import FailurePolicy
from zoma_node.runtime.watching import Watched
from zoma_node.store.start import read_start
from zoma_node.tuning.estimator import TunedGrace, TunedNumbered
from zoma_node.tuning.lean import LEAN, LeanTuner
from zoma_node.tuning.state import Given
from zoma_node.tuning.tuner import Tuner


def device_of(experiment: Experiment, node: int) -> Device:
    return Device(experiment.device_of(node), experiment.topology.local_rank(node))


def make_problem(
    experiment: Experiment,
    builder: AnyBuilder,
    node: int,
    seed: int,
    info: DataInfo,
    device: Device | None = None,
) -> Problem:
    """By default, on the node's own device."""
    with preferring(device := device or device_of(experiment, node)):
        problem = builder.build(node, seed, info)
    try:
        _configure(problem, experiment, device)
    except BaseException:
        problem.close()
        raise
    return problem


def _configure(problem: Problem, experiment: Experiment, device: Device) -> None:
    settings = experiment.problem
    _check_sizes(problem, settings)
    if experiment.settings.estimator.directions == "gradient" and type(problem).gradient is Problem.gradient:
        raise InputError(
            "estimator.directions: this problem has no exact gradient. Use coordinate or sphere."
        )
    if settings.constraint_x:
        problem.constraint_x = settings.constraint_x.build()
    if settings.constraint_y:
        problem.constraint_y = settings.constraint_y.build()
    if settings.memory_budget_mb:
        problem.memory_budget = settings.memory_budget_mb << 20
    if isinstance(settings, UserSettings):  # a command keeps to its timeout by itself
        timeout = settings.timeout if isinstance(settings, PythonSettings) else None
        problem.oracle_log = OracleLog(SecondTry(TimeLimit(timeout) if timeout else Caller()))
    place(problem, experiment.settings.dtype, device, experiment.settings.backend)


def make_parameters(experiment: Experiment, rows: int, shapes: Sequence[tuple[int, int]]) -> Parameters:
    """`rows` is the nodes' largest shard, or 0 if all have streams. `shapes` are their (dim_x, dim_y)."""
    if len(shapes := sorted(set(shapes))) > 1:
        raise InputError(
            f"the nodes' problems differ in (dim_x, dim_y): {shapes[0]} and {shapes[1]}. Give all the same."
        )
    settings = experiment.settings.estimator
    if settings.method in ("page", "l2s") and not (rows := rows or settings.large_batch or 0):
        raise InputError(
            f"estimator.method: {settings.method} takes its defaults from the size of a shard, and this "
            "problem is a stream. Set estimator.large_batch to stand for it, or use storm."
        )
    parameters = preset(
        settings.method, settings.directions, rows or None, len(experiment.topology), sum(shapes[0])
    )
    given = settings.model_dump(include=set(asdict(parameters)), exclude_none=True)
    if settings.directions in ("coordinate", "gradient") and settings.method != "l2s" and settings.batch:
        given.setdefault("initial_batch", settings.batch)
    if settings.start == "directions":
        given.setdefault("initial_batch", given.get("batch", parameters.batch))
    if _is_lean(experiment.settings, sum(shapes[0])):
        given.setdefault("differences", "two-sided")
    return replace(parameters, **given)


def make_smoothing(experiment: Experiment, problem: Problem, parameters: Parameters) -> tuple[float, float]:
    """Without a number from the user, wide enough for a probe to move each entry beyond its rounding."""
    eps = float(np.finfo(experiment.settings.dtype).eps)
    entry = math.sqrt(eps) / (10 if parameters.differences == "one-sided" else 1)
    entry = float(f"{entry:.0e}") * (parameters.start == "directions")
    x, y = (
        _number(given, max(SMOOTHING, entry * math.sqrt(size)))
        for given, size in zip(
            experiment.settings.estimator.smoothings, (problem.dim_x, problem.dim_y), strict=True
        )
    )
    return x, y


def make_schedule(experiment: Experiment, problem: Problem, parameters: Parameters) -> Schedule:
    settings, dims = experiment.settings, (problem.dim_x, problem.dim_y)
    likely = _likely_rounds(experiment, problem, parameters)
    lag, is_large = experiment.topology.diameter, sum(dims) >= LARGE
    lag = min(1, lag) if settings.strategy == "scalars" else lag * (settings.local_steps or 1)
    checkpoint_every = settings.checkpoint_every or max(default_checkpoint_every(likely), lag * is_large)
    records = experiment.records(sum(dims), likely)
    return Schedule(settings.rounds, records, checkpoint_every, lag, spares=int(not is_large))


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


def _likely_rounds(experiment: Experiment, problem: Problem, parameters: Parameters) -> int:
    settings = experiment.settings
    if not settings.max_calls:
        return settings.rounds
    calls = len(experiment.topology) * parameters.calls_a_round(problem.dim_x, problem.dim_y)
    return min(settings.rounds, math.ceil(settings.max_calls / calls))


def staged(experiment: Experiment, stage: Stage, schedule: Schedule, seed: int) -> tuple[Experiment, int]:
    """A stage as a run of its own, and that run's seed."""
    rounds = experiment.settings.rounds - stage.round
    records = schedule.records
    own = experiment.changed(rounds=rounds, record_every=None if records.per_doubling else records.every)
    seed = int.from_bytes(key(f"zoma/{seed}/stage/{stage.round}")[:6], "little") if stage.round else seed
    return replace(own, topology=stage.among(experiment.topology)), seed


def make_method(
    experiment: Experiment,
    problem: Problem,
    parameters: Parameters,
    seed: int,
    node: int,
    pool: Pool,
    spent: int = 0,
) -> Method:
    """`spent` bounds the oracle calls of earlier stages."""
    settings, blocks = experiment.settings, Blocks(problem.dim_x, problem.dim_y, problem.arrays)
    smoothing, is_scalars = make_smoothing(experiment, problem, parameters), settings.strategy == "scalars"
    tuner: Tuner | LeanTuner | None = Tuner(blocks, _given(settings)) if settings.auto else None
    if _is_lean(settings, problem.dim_x + problem.dim_y):
        tuner = LeanTuner(blocks, _given(settings), parameters, smoothing)
    if undoes := isinstance(tuner, Tuner):
        kind: type[Grace] = TunedNumbered if is_scalars else TunedGrace
    else:
        kind = Numbered if is_scalars or (blocks.is_large and parameters.directions in RANDOM) else Grace
    grace = kind(problem, parameters, smoothing, Draws(seed, node))
    skips = experiment.problem.on_failure == "skip" if isinstance(experiment.problem, UserSettings) else None
    policy = FailurePolicy(grace, skips, may_stray=undoes)
    estimator = Watched(grace, policy, tuned=settings.auto, metered=bool(settings.max_calls))
    records = make_schedule(experiment, problem, parameters).records
    steering = Steering(
        blocks,
        Crew([estimator], pool),
        _steps(settings),
        settings.optimism or 0.0,
        Limits(settings.max_calls, settings.tolerance, settings.max_seconds, records, spent),
        tuner,
        Agreement(blocks, experiment.topology.names, settings.rounds) if is_scalars else None,
    )
    strategy, mixer = make_strategy(experiment, problem), make_mixer(experiment, problem, seed, node)
    grows = settings.auto and "auto" in settings.estimator.smoothings
    guard = DivergenceGuard(None if grows else min(smoothing), settings.dtype)
    method = Method(estimator, strategy, mixer, guard, problem.arrays, steering)
    if isinstance(grace, Numbered) and is_scalars:
        grace.sharing_among = pool.nodes
        return replace(method, estimator=Sharing(estimator, steering.crew, guard))
    return method


def make_mixer(experiment: Experiment, problem: Problem, seed: int, node: int) -> Mixer:
    settings, size = experiment.settings, problem.dim_x + problem.dim_y
    weights = [weight for _, weight in experiment.topology.neighbours(node)]
    if bits := BITS.get(settings.compression):
        codec = Quantizer(bits, size, settings.dtype, STRATEGIES[settings.strategy].phases, Draws(seed, node))
        return CompressingMixer(weights, settings.dtype, codec)
    return Mixer(weights, size, settings.dtype)


def make_strategy(experiment: Experiment, problem: Problem) -> Strategy:
    settings, arrays = experiment.settings, problem.arrays
    step_x, step_y = _steps(settings)
    blocks, kind = Blocks(problem.dim_x, problem.dim_y, arrays), STRATEGIES[settings.strategy]
    on_x = _projection(problem, problem.constraint_x, problem.dim_x, "x")
    on_y = _projection(problem, problem.constraint_y, problem.dim_y, "y")
    if (local_steps := settings.local_steps or 1) > 1:
        kind = LOCAL[settings.strategy]
    kind = in_segments(kind) if blocks.is_large else kind
    return kind(blocks.factors((-step_x, step_y)), joint_projection(on_x, on_y, problem.dim_x), local_steps)


def start_point(experiment: Experiment, problem: Problem) -> Array:
    settings, arrays = experiment.problem, problem.arrays
    z = arrays.empty(problem.dim_x + problem.dim_y)
    blocks = z[: problem.dim_x], z[problem.dim_x :]
    with blamed("the problem's start"):
        start = problem.start_into(blocks[0])
    if not isinstance(start, tuple) or len(start) != 2:
        raise InputError("the problem's start must return a pair (x, y). With no y, return (x, 0).")
    given: Sequence[Any] = numbers_of(settings.start_x), numbers_of(settings.start_y)
    if stored := experiment.settings.start_from:
        given = read_start(stored, problem.dim_x, problem.dim_y)
    for block, own, other, name in zip(blocks, start, given, ("start_x", "start_y"), strict=True):
        if (chosen := own if other is None else other) is None and problem.start_is_spent:
            continue
        try:
            vector = entries(math.nan if chosen is None else chosen, len(block), name)
        except ValueError as error:
            raise InputError(f"problem: {error}") from None
        for piece in pieces(slice(0, len(block)), arrays.piece):
            block[piece] = arrays.put(vector[piece] if len(vector) > 1 else vector)
    return z


def _is_lean(settings: Settings, dimension: int) -> bool:
    return settings.auto and settings.estimator.start == "directions" and dimension >= LEAN


def _number(value: Tunable, otherwise: float) -> float:
    return otherwise if value == "auto" else value


def _steps(settings: Settings) -> tuple[float, float]:
    """Under `auto`, nothing moves until the first estimates are in."""
    return (0.0, 0.0) if settings.step_x == "auto" else (settings.step_x, _number(settings.step_y, 0.0))


def _given(settings: Settings) -> Given:
    chosen = (settings.step_y, *settings.estimator.smoothings)
    step_y, smoothing_x, smoothing_y = (None if value == "auto" else value for value in chosen)
    return Given(step_y, (smoothing_x, smoothing_y), settings.optimism)


def _projection(problem: Problem, constraint: Constraint | None, size: int, block: str) -> Projection | None:
    if constraint is None:
        return None
    if not size or not isinstance(constraint, Constraint):
        fault = "should be a Simplex, a Box or a Ball" if size else "there is no y. Set dim_y, or remove it"
        raise InputError(f"problem.constraint_{block}: {fault}.")
    try:
        return constraint.projection(problem.arrays, size)
    except ValueError as error:
        raise InputError(f"problem.constraint_{block}: {error}") from None


def _check_sizes(problem: Problem, settings: ProblemSettings) -> None:
    for name, least in (("dim_x", 1), ("dim_y", 0), ("size", 1)):
        if (value := getattr(problem, name, None)) is None and name == "size":
            continue
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"the problem's {name} is {value!r}. Set it to a whole number from {least} up.")
        if (written := getattr(settings, name, None)) not in (None, value):
            raise InputError(
                f"problem.{name} is {written}, but the factory's problem has {value}. Remove it."
            )
        setattr(problem, name, int(value))
    if (dimension := problem.dim_x + problem.dim_y) > limits.DIMENSION:
        raise InputError(f"the problem has {dimension:,} unknowns, above the limit of {limits.DIMENSION:,}.")
