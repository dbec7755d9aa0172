"""A helper module, which is part of the objective's code too."""


def payoff(x, y, node):
    return ((x - [node, 1]) ** 2).sum() / 2 + x @ y - ((y - [1, -node]) ** 2).sum()
