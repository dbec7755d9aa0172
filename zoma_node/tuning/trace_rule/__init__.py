"""Steps for the paper's update with many unknowns and random directions, from the trace of the Hessian.

The run goes in windows of rounds. At the end of each, the nodes measure, pool and choose the next steps.

    rule.py      the tuner, which ties these together
    state.py     what it keeps: a few numbers, and no vector of x's size
    windows.py   when to measure, and how much
    probes.py    what a node measures
    evidence.py  what the nodes pool, and what that says about progress
    share.py     how much of the longest useful step x takes: the warm-up, and what gains have earned
    steps.py     the steps and the probes' lengths
    games.py     optimism, and the limits that the players' coupling sets

A pair is an array with a number for x and one for y. All of this keeps to +, −, ×, ÷ and the square root,
which give the same bits on every host.
"""
