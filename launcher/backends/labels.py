"""Names that Docker, Compose, Kubernetes and DNS all accept, for names that may be any text."""

import hashlib
import re

_LONGEST = 26  # two of them, with a prefix and a suffix, fit DNS's 63


def label(name: str) -> str:
    """The name itself if it will do. Otherwise what is usable of it, and a hash that keeps it distinct."""
    if re.fullmatch(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?", name) and len(name) <= _LONGEST:
        return name
    usable = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[: _LONGEST - 9].strip("-")
    return f"{usable}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}".lstrip("-")
