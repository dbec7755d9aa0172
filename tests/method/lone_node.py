"""One node's problem and method, put together from the parts that a run uses, but with no runtime."""

import numpy as np

from zoma_node.data.info import DataInfo
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.pooling import SimulatedPool
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime.assembly import make_estimator, make_method, make_parts
from zoma_node.runtime.node_problem import make_problem, start_point
from zoma_node.runtime.planning import make_parameters, routes_in


def problem_of_first_node(experiment):
    builder = builder_for(experiment.problem, experiment.topology.names)
    return make_problem(experiment, builder, node=0, seed=0, info=DataInfo())


def method_of_first_node(experiment, problem, rows=0):
    """`rows` is the size of the largest shard, or 0 for a stream."""
    parameters = make_parameters(experiment, rows, [(problem.dim_x, problem.dim_y)])
    estimator = make_estimator(experiment, problem, parameters, seed=0, node=0)
    parts = make_parts(experiment, problem, estimator, seed=0, node=0)
    nodes = LocalNodes([estimator], SimulatedPool(routes_in(experiment.topology)))
    return make_method(experiment, problem, parts, nodes)


def stored_after(experiment, problem, stored, rounds):
    """What a new method would store after `rounds`. It resumes from `stored`, or starts afresh at None."""
    method = method_of_first_node(experiment, problem)
    state = method.init(start_point(experiment, problem))
    state = method.begin(method.restored(state, stored) if stored else state, rounds.start)
    state = method.run(state, rounds, lambda *_: [], lambda *_: None)
    return {name: np.array(value) for name, value in method.stored(state).items()}
