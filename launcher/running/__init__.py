"""Carrying out a run, from the checks before it to the results after it."""
