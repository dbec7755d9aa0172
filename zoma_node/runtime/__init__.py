"""A node at work: `epoch` holds the rules, `participant` gives it a disk, and `process` the rest."""
