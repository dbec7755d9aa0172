"""What the rules of `step_x: auto` share."""
