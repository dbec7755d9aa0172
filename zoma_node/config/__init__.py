"""An experiment: its keys, their overrides, and the validated whole."""
