# Not in the paper: local steps on slow and far links, where each node has rows of one label only, or nearly.
format: 1
experiment: ../a9a.yaml
on: local
set:
  topology: {nodes: 8, graph: ring, link: {bandwidth: 1 Mbit/s, latency: 50 ms}}
  problem.split: label
  rounds: 600
  record_every: 20

variants:
  plain ED: {}
  20 local steps: {local_steps: 20}
  20 local steps and int4: {local_steps: 20, compression: int4}

seeds: 3
