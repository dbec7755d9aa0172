"""What an unknown key is answered with."""

import pytest

from tests.running import write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError


@pytest.mark.parametrize(
    ("written", "remedy"),
    [
        ("bounds", "Did you mean 'problem.constraint_x'?"),
        ("problem.bounds", "Did you mean 'problem.constraint_x'?"),
        ("Learning_Rate", "Did you mean 'step_x'?"),
        ("problem.maxiter", "Did you mean 'rounds', at the top level?"),
        ("estimator.sigma", "Did you mean 'estimator.smoothing'?"),
        ("x0", "Did you mean 'problem.start_x'?"),
        ("smoothing", "Did you mean 'estimator.smoothing'?"),
        ("start_x", "Did you mean 'problem.start_x'?"),
        ("problem.step_x", "Did you mean 'step_x', at the top level?"),
        ("estimator.seed", "Did you mean 'seed', at the top level?"),
        ("ruonds", "Did you mean 'rounds'?"),
        ("timeout", "Did you mean 'timeouts'?"),  # though a command has problem.timeout
        ("timeouts.rounds", "Did you mean 'round'?"),
        ("problem.test_size", "Use one of: kind,"),  # which only another kind has
        ("problem.threads", "Use one of: kind,"),  # and not `header`
    ],
)
def test_the_remedy_is_the_key_that_was_meant(tmp_path, written, remedy):
    with pytest.raises(InputError) as refusal:
        load_experiment(write_game(tmp_path), [f"{written}=1"])
    assert f"unknown key. {remedy}" in str(refusal.value)
