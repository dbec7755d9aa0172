"""Steps for the paper's update, from the measured curvature and noise.

This rule serves where no search does: with noise and many unknowns, in games with noise, with a strategy of
the user's, and as the safeguard of Newton's method. The nodes work in windows of a few rounds. At a window's
end they ask for a few more values, pool some numbers, and choose the next steps and probes.

    rule.py         what the tuner calls
    widening.py     the first windows, in which nothing moves: probes that the objective feels
    review.py       every later window: whether to keep it, and where to go on
    steps.py        the steps and probes that follow from the measurements
    curvature.py    how fast the gradients change
    estimator.py    ZO-GRACE as this rule runs it
    units.py        a scale for each entry

A pair is an array with a number for x and one for y.
"""
