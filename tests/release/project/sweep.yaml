# With HOLD, the first run ends, the second stops halfway, and the third never starts.
experiment: game.yaml
set: {topology.nodes: 2, rounds: 60, checkpoint_every: 10}
variants:
  short: {rounds: 15}
  long:
  other: {strategy: gt}
