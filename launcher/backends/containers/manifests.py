"""Writing YAML for Compose and Kubernetes, in which users' text stays text."""

from typing import Any

import yaml

_HEADING = "# Written by `zoma export`.\n"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


# Readers differ on what `1e3`, `0o7` or `y` is, so only what begins like a plain word goes unquoted.
_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, style=None if len(text) > 1 and text[0].isalpha() else '"'
    ),
)


def without_variables(content: Any) -> Any:
    """Double each dollar sign in `content`, so that it begins no variable.

    Compose reads `$$` as a dollar sign in every value, and Kubernetes in a command and its arguments.
    """
    if isinstance(content, dict):
        return {key: without_variables(value) for key, value in content.items()}
    if isinstance(content, list):
        return [without_variables(item) for item in content]
    return content.replace("$", "$$") if isinstance(content, str) else content


def manifest(documents: list[dict[str, Any]]) -> bytes:
    return (_HEADING + yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=1000)).encode()
