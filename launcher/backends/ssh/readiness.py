"""Run on a host, in its bundle, before any node starts: are the nodes' devices, code and program there?

The arguments are the nodes' working folder, and `torch:NAME` or `plain:NAME` for each node.
What is wrong goes to the file `fault`.
"""

import os
import sys
from pathlib import Path

from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import ZomaError
from zoma_node.problems.base import Context
from zoma_node.problems.command import CommandProblem
from zoma_node.problems.placement import require_torch
from zoma_node.problems.settings import CommandSettings, PythonSettings
from zoma_node.problems.user_code import load_function, load_object


def _check_node(experiment: Experiment, name: str, needs_torch: bool) -> None:
    """Raise if the node's device, code or program is missing."""
    problem = experiment.problem
    index = experiment.topology.index(name)
    if needs_torch:
        require_torch("this node")
        from zoma_node.problems.devices import find_device, take

        local_rank = experiment.topology.local_rank(index)  # decides which of its host's GPUs the node gets
        take(find_device(experiment.device_of(index), experiment.settings.dtype, local_rank))
    if isinstance(problem, PythonSettings):
        load_function(problem.entry, problem.include)
    parts = experiment.settings.own_parts
    for reference in parts.references.values():
        load_object(reference, parts.include, "class")
    if isinstance(problem, CommandSettings):
        CommandProblem(problem, Context(node=index, name=name, nodes=len(experiment.topology), seed=0))


def main() -> None:
    experiment = load_experiment(Path("experiment.yaml").absolute())
    fault_file = Path("fault").absolute()
    os.chdir(sys.argv[1])
    for node in sys.argv[2:]:
        kind, _, name = node.partition(":")
        try:
            _check_node(experiment, name, kind == "torch")
        except ZomaError as error:
            text = f"node {name}: {error}"
            if isinstance(error.__context__, ModuleNotFoundError):
                text += "\nList your own modules in `problem.include`, and packages in `deploy.requirements`."
            fault_file.write_text(text, "utf-8", "replace")
            sys.exit(1)


if __name__ == "__main__":
    main()
