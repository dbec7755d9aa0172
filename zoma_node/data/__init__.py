"""Data files, data sets by name, and how their rows are shared among nodes."""
