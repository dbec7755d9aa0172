# Robust logistic regression on a small synthetic data set. docs/reference/keys.md lists every key.
topology: topology.yaml

problem:
  kind: robust-logistic   # or fair-classifier, python, command
  loss: smooth            # or hinge
  data: data.csv          # LIBSVM, CSV or NPZ; or a9a or ijcnn1 by name
  test_fraction: 0.2
  split: iid              # or contiguous, label, dirichlet

estimator:
  method: storm           # or page, l2s, gda, grace
  directions: coordinate  # or sphere, sign
  beta: 0.1
  batch: 4
  # smoothing: 0.001      # the length of a probe, if you would rather choose it

strategy: ed              # or gt, extra
step_x: auto              # or a number; then set step_y too
rounds: 1000              # or max_calls, tolerance, target
seed: 0                   # or random
