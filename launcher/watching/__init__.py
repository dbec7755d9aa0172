"""`zoma status`: the state of a run, from its files alone. Nothing here writes, or runs the user's code."""
