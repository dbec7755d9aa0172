"""Nodes as the tasks of a Slurm job."""
