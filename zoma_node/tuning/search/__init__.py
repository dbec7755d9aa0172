"""Searches that all nodes make together, on the mean of their objectives.

In a round, every node evaluates the same points, and the nodes pool the values. Each then makes the same
computation on the same numbers, so no node leads and no point is sent. Nothing here knows of nodes: a search
sees only a `Task`, and keeps all that it has learned in its own fields, which checkpoints store.

    minimizing.py   no noise and no y: quasi-Newton descents, with restarts
    saddle.py       a game without noise: Newton's method on a model of the curvature
    noisy.py        noise and few unknowns: a population, and then averaged Newton steps
"""
