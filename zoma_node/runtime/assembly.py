"""The parts of the method, chosen by an experiment and put together. Nodes and the simulator share this.

A real node wraps the result of `make_parts` in meters. A simulation makes parts that serve all its nodes at
once. `make_method` then adds what the nodes decide together.
"""

import contextlib
from functools import partial
from typing import NamedTuple

from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import Settings, Tunable
from zoma_node.errors import ZomaError
from zoma_node.method.agreement import Agreement
from zoma_node.method.blocks import Blocks
from zoma_node.method.compressor import Codec, Compressor
from zoma_node.method.constraints import Box
from zoma_node.method.divergence import DivergenceGuard, Guard
from zoma_node.method.draws import Draws
from zoma_node.method.failures import FailurePolicy, SkipFailedSamples, StopOnFailure, TolerateFailedTrials
from zoma_node.method.grace import Grace, Recursion
from zoma_node.method.local import WITH_LOCAL_STEPS
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.mixer import CompressingMixer, Mixer, PlainMixer
from zoma_node.method.node_estimator import Estimator, NodeEstimator
from zoma_node.method.partial_rounds import with_partial_rounds
from zoma_node.method.presets import Parameters
from zoma_node.method.quantizer import BITS, Quantizer
from zoma_node.method.round import Method
from zoma_node.method.sharing import Sharing
from zoma_node.method.steering import Limits, Steering
from zoma_node.method.stepper import Stepper
from zoma_node.method.strategies import STRATEGIES
from zoma_node.method.strategy import Strategy
from zoma_node.method.tuner import FixedSteps, Tuner
from zoma_node.method.widening_estimator import WideningEstimator
from zoma_node.method.work import Work
from zoma_node.parts.user_compressor import CheckedCompressor
from zoma_node.parts.user_part import Surroundings, UserPart, part_label
from zoma_node.parts.user_stepper import UserStepper
from zoma_node.parts.user_strategy import CheckedStrategy
from zoma_node.problems.base import Problem
from zoma_node.problems.settings import ProblemSettings, UserSettings
from zoma_node.problems.user_code import failure
from zoma_node.runtime.handling import handling_for
from zoma_node.runtime.node_problem import given_scales, projection_of
from zoma_node.runtime.planning import make_probing, make_schedule, make_smoothing, uses_trace_rule
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.curvature_rule.estimator import TunedGrace
from zoma_node.tuning.trace_rule.rule import TraceTuner
from zoma_node.tuning.tuner import AutoTuner

_AS_IT_IS = contextlib.nullcontext()


class Parts(NamedTuple):
    """What the round computes with, on the nodes in this process."""

    estimator: Estimator
    stepper: Stepper
    mixer: Mixer
    guard: Guard


def make_estimator(
    experiment: Experiment,
    problem: Problem,
    parameters: Parameters,
    seed: int,
    node: int,
    weight: float = 1.0,
) -> NodeEstimator:
    """`weight` is that of the node's objective, where the nodes' weights average 1."""
    settings = experiment.settings
    handling = handling_for(experiment, problem)
    smoothing = make_smoothing(experiment, problem, parameters)
    has_windows = settings.auto and not uses_trace_rule(settings, problem.dim_x + problem.dim_y)
    probing = make_probing(experiment, problem)._replace(weight=weight)
    works = experiment.topology.works
    work = Work(works[node], works, is_gathered=settings.strategy == "scalars")
    grace_class = TunedGrace if has_windows else Grace
    grace = grace_class(problem, parameters, smoothing, Draws(seed, node), probing, work)
    if settings.strategy == "scalars":
        recursion: Recursion = handling.shared_recursion(grace, len(experiment.topology))
    else:
        recursion = handling.recursion(grace)
    recursion = with_partial_rounds(recursion, grace)
    policy = _failure_policy(experiment, grace, recursion, can_undo=has_windows)
    has_budget = bool(settings.max_calls)
    if not settings.auto and "auto" in settings.estimator.smoothings:
        smoothing_for = partial(make_smoothing, experiment, problem, parameters)
        return WideningEstimator(grace, recursion, policy, smoothing_for, has_budget=has_budget)
    return NodeEstimator(grace, recursion, policy, is_tuned=settings.auto, has_budget=has_budget)


def make_stepper(experiment: Experiment, problem: Problem, surroundings: Surroundings = _AS_IT_IS) -> Stepper:
    settings = experiment.settings
    handling = handling_for(experiment, problem)
    blocks = Blocks(problem.dim_x, problem.dim_y, problem.arrays)
    project = projection_of(problem)
    steps = _first_steps(settings)
    local_steps = settings.local_steps or 1
    if settings.strategy in STRATEGIES:
        strategies = STRATEGIES if local_steps == 1 else WITH_LOCAL_STEPS
        return handling.stepper(blocks, project, steps, local_steps, strategies[settings.strategy])
    part = UserPart("strategy", settings.strategy, Strategy, settings.own_parts.include, surroundings)
    return UserStepper(blocks, project, steps, local_steps, CheckedStrategy(part), handling.segments)


def make_codec(
    settings: Settings, exchanges: int, seed: int, node: int, surroundings: Surroundings = _AS_IT_IS
) -> Codec | None:
    """None without compression. A round has so many `exchanges`."""
    if settings.compression == "none":
        return None
    if settings.compression in BITS:
        compressor: Compressor = Quantizer(BITS[settings.compression], settings.dtype)
    else:
        part = UserPart(
            "compression", settings.compression, Compressor, settings.own_parts.include, surroundings
        )
        compressor = CheckedCompressor(part, settings.dtype)
    return Codec(compressor, settings.dtype, exchanges, seed, node)


def make_mixer(experiment: Experiment, problem: Problem, node: int, codec: Codec | None) -> Mixer:
    weights = [weight for _, weight in experiment.topology.neighbours(node)]
    segments = handling_for(experiment, problem).segments
    if codec:
        return CompressingMixer(weights, segments, experiment.settings.dtype, codec)
    return PlainMixer(weights, segments, experiment.settings.dtype)


def make_guard(experiment: Experiment, problem: Problem, parameters: Parameters) -> Guard:
    settings = experiment.settings
    probes_grow = settings.auto and "auto" in settings.estimator.smoothings  # with the model
    smoothing = None if probes_grow else min(make_smoothing(experiment, problem, parameters))
    own_parts = [part_label(key, reference) for key, reference in settings.own_parts.references.items()]
    return DivergenceGuard(smoothing, settings.dtype, own_parts, _greatest_written(experiment.problem))


def _greatest_written(settings: ProblemSettings) -> float:
    """Of the starts and scales that the experiment itself lists, or else 1."""
    listed = (settings.start_x, settings.start_y, settings.scale_x, settings.scale_y)
    return max(
        [1.0, *(abs(number) for numbers in listed if isinstance(numbers, tuple) for number in numbers)]
    )


def make_parts(
    experiment: Experiment, problem: Problem, estimator: NodeEstimator, seed: int, node: int
) -> Parts:
    stepper = make_stepper(experiment, problem)
    codec = make_codec(experiment.settings, stepper.exchanges, seed, node)
    guard = make_guard(experiment, problem, estimator.grace.parameters)
    return Parts(estimator, stepper, make_mixer(experiment, problem, node, codec), guard)


def message_sizes(experiment: Experiment, problem: Problem) -> list[int]:
    """The bytes of each message in a round that exchanges, in their order. They are the same on all links."""
    stepper = make_stepper(experiment, problem)
    codec = make_codec(experiment.settings, stepper.exchanges, seed=0, node=0)
    return stepper.message_sizes(make_mixer(experiment, problem, 0, codec).segment_bytes)


def make_method(
    experiment: Experiment, problem: Problem, parts: Parts, nodes: LocalNodes, spent_before: int = 0
) -> Method:
    """`problem` is that of any local node. `spent_before` bounds the oracle calls of earlier stages."""
    settings = experiment.settings
    blocks = parts.stepper.blocks
    parameters = nodes.estimators[0].grace.parameters
    estimator = parts.estimator
    agreement = None
    if settings.strategy == "scalars":
        estimator = Sharing(estimator, nodes, parts.guard)
        agreement = Agreement(blocks, nodes, experiment.topology.names, settings.rounds)
    records = make_schedule(experiment, problem, parameters).records
    handling = handling_for(experiment, problem)
    steering = Steering(
        nodes,
        parts.stepper,
        _make_tuner(experiment, problem, nodes, blocks),
        Limits(settings.max_calls, settings.tolerance, settings.max_seconds, records, spent_before),
        agreement,
        handling.gradient_sketches,
        records_pool=handling.nodes_keep_best,
    )
    return Method(estimator, parts.mixer, parts.guard, steering)


def _make_tuner(experiment: Experiment, problem: Problem, nodes: LocalNodes, blocks: Blocks) -> Tuner:
    settings = experiment.settings
    if not settings.auto:
        return FixedSteps(settings.optimism or 0.0)
    grace = nodes.estimators[0].grace
    parameters = grace.parameters
    given = Given(
        _if_given(settings.step_y),
        [_if_given(smoothing) for smoothing in settings.estimator.smoothings],
        settings.optimism,
        given_scales(experiment.problem, problem),
        needs_update=bool(settings.own_parts.references) or parameters.directions == "gradient",
        may_take_all_rows=isinstance(experiment.problem, UserSettings),
        max_calls=settings.max_calls,
    )
    if uses_trace_rule(settings, blocks.dimension):
        first_probes = make_smoothing(experiment, problem, parameters)
        return TraceTuner(blocks, given, parameters, first_probes, len(nodes.estimators))
    return AutoTuner(blocks, given, parameters, nodes, grace.seed)


def _failure_policy(
    experiment: Experiment, grace: Grace, recursion: Recursion, can_undo: bool
) -> FailurePolicy:
    """A tuner that `can_undo` its steps may try points at which the objective fails."""
    remedy = ""
    if isinstance(experiment.problem, UserSettings):
        if experiment.problem.on_failure == "skip":
            return SkipFailedSamples(grace, recursion, _explained)
        remedy = " If it fails only now and then, set `problem.on_failure: skip`."
        has_box = any(
            isinstance(limit, Box) for limit in (grace.oracle.constraint_x, grace.oracle.constraint_y)
        )
        if has_box and not grace.probing.box:
            remedy += " If it works only inside its box, set `estimator.keep_in_box: true`."
    return (TolerateFailedTrials if can_undo else StopOnFailure)(grace, recursion, _explained, remedy)


def _explained(error: BaseException) -> ZomaError:
    return error if isinstance(error, ZomaError) else failure("the objective", error)


def _first_steps(settings: Settings) -> tuple[float, float]:
    if settings.step_x == "auto":  # nothing moves until the first estimates are in
        return 0.0, 0.0
    return settings.step_x, _if_given(settings.step_y) or 0.0


def _if_given(setting: Tunable) -> float | None:
    return None if setting == "auto" else setting
