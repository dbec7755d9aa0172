"""A node's files, each with one model, reader and writer."""
