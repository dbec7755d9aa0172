# Tune a controller against the worst load and actuator lag, with a simulator in Perl.
# Run: zoma run controller.yaml
topology: {nodes: 3, graph: ring}

problem:
  kind: command
  command: perl plant.pl
  dim_x: 2                 # proportional and derivative gain
  dim_y: 2                 # extra mass, and the actuator's lag in seconds
  start_x: [1, 0.5]
  start_y: [0, 0.1]
  constraint_x: {kind: box, low: 0, high: 10}
  constraint_y: {kind: box, low: [0, 0.1], high: [0.5, 0.2]}

step_x: auto
rounds: 200
