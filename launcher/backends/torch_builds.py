"""Which build of torch an image or a host gets. The usual one brings 5 GB of CUDA, with or without a GPU."""

import re

from zoma_node.config.deployment import DeploymentSettings

CPU_INDEX = "https://download.pytorch.org/whl/cpu"
_CHOOSES_SOURCES = re.compile(r"-[if]|--(index-url|extra-index-url|no-index|find-links)")


def index_for(deploy: DeploymentSettings, needs_cuda: bool) -> str:
    """Return the index that pip is to search beside its own, or "" for none.

    An extra index is enough, since pip prefers 2.3+cpu to a plain 2.3.
    """
    if deploy.torch_index:
        return "" if deploy.torch_index == "none" else deploy.torch_index
    user_chose_sources = any(map(_CHOOSES_SOURCES.match, deploy.requirements))
    return "" if needs_cuda or user_chose_sources else CPU_INDEX
