"""All that runs on a node. Internal: the public Python interface is the `zoma` package."""

__version__ = "0.2.0"
