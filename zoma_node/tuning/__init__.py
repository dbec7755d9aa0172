"""`step_x: auto`. docs/explanation/auto.md explains the rules to a user.

    tuner.py          surveys the objective in the first round, and hands the run to the rule that suits it
    search/           methods that all nodes follow together, on the mean of their objectives
    curvature_rule/   steps for the paper's update, from the measured curvature and noise
    trace_rule/       the same for many unknowns and random directions, from the Hessian's trace

Nodes on unlike hosts must take the same decisions. So all that they decide comes from pooled numbers, by +,
−, ×, ÷ and square roots alone.
"""
