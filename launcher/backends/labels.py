"""Names that Docker, Compose, Kubernetes and DNS all accept, for names that may be any text."""

import hashlib
import re

_LONGEST = 26  # two labels, with a prefix and a suffix, fit the 63 characters that DNS allows
_HASH_DIGITS = 8


def label(name: str) -> str:
    """Return the name itself if it will do, or else its usable part and a hash that keeps it distinct."""
    if re.fullmatch(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?", name) and len(name) <= _LONGEST:
        return name
    suffix = "-" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:_HASH_DIGITS]
    usable = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[: _LONGEST - len(suffix)].strip("-")
    return (usable + suffix).lstrip("-")
