"""Handing the exits that keepers have noted to the supervisor, each once and in order."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from launcher.backends.base import Exit


class Exits:
    def __init__(self) -> None:
        self.noted: dict[str, list[dict[str, Any]]] = {}
        self._told: Counter[str] = Counter()
        self._before: dict[str, list[dict[str, Any]]] = {}

    def update(self, noted: Mapping[str, list[dict[str, Any]]]) -> None:
        self.noted |= {name: [*self._before.get(name, ()), *own] for name, own in noted.items()}

    def lose(self, name: str) -> None:
        """The node has gone together with its keeper's notes, which will begin anew."""
        lost = {"status": 137, "output": "", "then": "lost"}
        self.noted[name] = self._before[name] = [*self.noted.get(name, ()), lost]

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
