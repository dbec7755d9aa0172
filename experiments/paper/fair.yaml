# The paper's fair classifier with each strategy. For a quicker look, add --seeds 1.
format: 1
experiment: ../fair-classifier.yaml

variants:
  ED: {strategy: ed}
  EXTRA: {strategy: extra}
  GT: {strategy: gt}

seeds: 10
