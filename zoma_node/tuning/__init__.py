"""`step_x: auto`. docs/tuning.md explains the rules."""
