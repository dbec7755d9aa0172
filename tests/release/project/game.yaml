topology: {nodes: 3, graph: line}
problem: {kind: python, objective: "game.py:loss", metrics: "game.py:metrics", dim_x: 2, dim_y: 2}
# With long steps a run would forget a wrong round.
step_x: 0.002
step_y: 0.002
