"""Handing the exits that keepers have noted to the supervisor, each once and in order."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from launcher.backends.base import Exit


class Exits:
    def __init__(self) -> None:
        self.noted: dict[str, list[dict[str, Any]]] = {}
        self._told: Counter[str] = Counter()

    def next(self, causes: Mapping[str, str]) -> dict[str, Exit]:
        """At most one for each node. `causes` words the endings `stopped` and `lost`."""
        exits = {}
        for name, noted in self.noted.items():
            if self._told[name] < len(noted):
                entry = noted[self._told[name]]
                self._told[name] += 1
                stopped = entry["then"] == "stopped"
                output = "" if stopped else entry["output"]
                exits[name] = Exit(entry["status"], output, causes.get(entry["then"]), final=stopped)
        return exits

    def was_lost(self, name: str) -> bool:
        """Whether the node's keeper went with it, in the exit that was told last."""
        return bool(self.noted[name][self._told[name] - 1]["then"] == "lost")
