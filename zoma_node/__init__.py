"""All that runs on a node. Internal: the public Python interface is the `zoma` package."""

import logging

__version__ = "0.11.0"
"""The version of ZOMA, as text."""

log = logging.getLogger("zoma")
