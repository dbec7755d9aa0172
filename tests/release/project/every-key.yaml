# Every key and choice of sweep, experiment and topology files. Nothing here is run.
format: 1
seeds: 1
on: local
set: {rounds: 5}
grid: {step_x: [0.1]}
experiment:
  format: 1
  run_id: first
  topology: {format: 1, nodes: 4, graph: ring, weights: auto}
  problem: {kind: robust-logistic, data: a.csv}
  estimator: {method: storm, directions: coordinate, smoothing: 0.01, smoothing_x: 0.1, smoothing_y: 0.1}
  strategy: ed
  step_x: 0.1
  step_y: 0.1
  rounds: 10
  seed: 1
  dtype: float64
  device: auto
  backend: auto
  compression: none
  security: curve
  checkpoint_every: 2
  record_every: 2
  restarts: 1
  timeouts: {start: 1, peer: 1, round: 1}
  deploy:
    requirements: [scipy]
    ssh: {python: python3, install: false, folder: here}
    docker: {image: zoma, base_image: "python:3.12-slim"}
    slurm: {options: --partition=short}
variants:
  grace: {estimator: {method: grace, p: 0.1, beta: 0.1, batch: 2, large_batch: 4, initial_batch: 3}}
  page: {estimator: {method: page, directions: sphere}, strategy: extra, compression: int8, backend: numpy}
  l2s: {estimator: {method: l2s, directions: sign}, strategy: gt, compression: int4, device: cpu}
  gda: {estimator: {method: gda, directions: gradient}, dtype: float32, security: none, seed: random}
  torch: {estimator: page, backend: torch, device: "cuda:1"}
  logistic:
    problem:
      kind: robust-logistic
      data: a.csv
      loss: hinge
      label_column: label
      test_data: b.csv
      split: dirichlet
      dirichlet_alpha: 0.3
      start_x: 0.5
      start_y: 0
      constraint_x: {kind: box, low: -1, high: 1}
      constraint_y: {kind: ball, radius: 2, center: 0}
      memory_budget_mb: 8
  held out: {problem: {kind: robust-logistic, data: a.csv, loss: smooth, test_fraction: 0.1, split: contiguous}}
  classifier: {problem: {kind: fair-classifier, data: images, rho: 0.01, constraint_y: simplex}}
  objective:
    problem:
      kind: python
      objective: game.py:loss
      metrics: game.py:metrics
      batched: true
      dim_x: 2
      dim_y: 2
      data: a.csv
      split: label
      label_column: -1
      include: [payoffs.py]
  factory: {problem: {kind: python, factory: "game.py:make", options: {size: 2}, split: iid}}
  command: {problem: {kind: command, command: perl game.pl, directory: ., timeout: 5, dim_x: 1}}
  hosts:
    topology:
      nodes:
        - {name: a, address: "127.0.0.1:5601", bind: "127.0.0.1:5601", ssh: me@localhost, device: cpu}
        - {name: b, address: "127.0.0.1:5602", cpus: 1, memory: 1 GiB, slowdown: 2}
      graph: {edges: [[a, b]]}
      weights: {edges: [0.25]}
      profile: {cpus: 0.5, memory: 512 MiB, slowdown: 3}
      link: {bandwidth: 10 Mbit/s, latency: 20 ms, jitter: 2 ms}
      links: [{between: [a, b], bandwidth: 250 kbit/s, latency: 1 ms, jitter: 0}]
  matrix: {topology: {weights: {matrix: [[0.5, 0.5], [0.5, 0.5]]}}}
  file: {topology: {graph: {file: triangle.edges}, weights: {self: 0.9}}}
  line: {topology.graph: line}
  star: {topology.graph: star}
  complete: {topology.graph: complete, topology.weights: metropolis}
  exponential: {topology.graph: exponential}
  grid: {topology.graph: {kind: grid, rows: 2, cols: 2}}
  torus: {topology.graph: {kind: torus, rows: 2}}
  hypercube: {topology.graph: {kind: hypercube, dimension: 2}}
  regular: {topology.graph: {kind: random-regular, degree: 2, seed: 1}}
  small world: {topology.graph: {kind: small-world, degree: 2, p: 0.1}}
  random: {topology.graph: {kind: erdos-renyi, p: 0.9}}
  tuned: {topology: {nodes: 10, graph: {kind: erdos-renyi, second_eigenvalue: 0.6}}}
