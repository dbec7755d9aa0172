# The two parts of this folder beside the built-in ones, on real nodes, so that the bytes are real too.
experiment:
  topology: {nodes: 4, graph: ring}
  problem: {kind: robust-logistic, loss: smooth, data: a9a, test_fraction: 0.2}
  estimator: {method: storm, batch: 8}
  step_x: 0.05
  step_y: 0.05
  rounds: 1000
variants:
  ED: {strategy: ed}
  GT: {strategy: gt}
  momentum: {strategy: "momentum.py:MomentumTracking"}
  ED int8: {compression: int8}
  ED int4: {compression: int4}
  ED top-k: {compression: "topk.py:TopK"}
on: local
