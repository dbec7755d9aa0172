topology: {nodes: [a, b], graph: line}
problem: {kind: robust-logistic, data: "{node}.csv", test_fraction: 0.2}
estimator: {method: page, directions: sphere, p: 0.2}
strategy: extra
