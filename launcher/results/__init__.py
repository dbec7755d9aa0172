"""A run directory's files, each with one model, reader and writer."""
