# docs/reference/keys.md lists every key.
nodes: 4        # on several hosts, a list of {name: a, address: "host:5601"}
graph: ring     # or line, star, complete, grid, torus, ...
weights: auto
