"""Handing the supervisor each exit that a node's keeper (its parent process) has noted, once and in order."""

from collections import Counter
from collections.abc import Mapping

from launcher.backends.base import Exit
from launcher.backends.keeper import KILLED_STATUS, ExitNote


class Exits:
    def __init__(self) -> None:
        self._notes: dict[str, list[ExitNote]] = {}
        self._handed_over: Counter[str] = Counter()
        self._notes_before_loss: dict[str, list[ExitNote]] = {}

    def update(self, notes_by_node: Mapping[str, list[ExitNote]]) -> None:
        """Take in all the notes that these nodes' keepers hold, old and new."""
        for name, notes in notes_by_node.items():
            self._notes[name] = [*self._notes_before_loss.get(name, ()), *notes]

    def lose(self, name: str) -> None:
        """Record that the node has gone together with its keeper's notes, which will begin anew."""
        lost = ExitNote(status=KILLED_STATUS, output="", then="lost")
        self._notes[name] = self._notes_before_loss[name] = [*self._notes.get(name, ()), lost]

    def next(self, causes: Mapping[str, str]) -> dict[str, Exit]:
        """Return each node's oldest exit that has not been handed over, if it has one.

        `causes` has the words for the endings `stopped` and `lost`.
        """
        exits = {}
        for name, notes in self._notes.items():
            if self._handed_over[name] < len(notes):
                note = notes[self._handed_over[name]]
                self._handed_over[name] += 1
                stopped = note["then"] == "stopped"
                output = "" if stopped else note["output"]
                exits[name] = Exit(note["status"], output, causes.get(note["then"]), final=stopped)
        return exits

    def was_lost(self, name: str) -> bool:
        """Whether the node's keeper went with it, in the exit that was handed over last."""
        return self._notes[name][self._handed_over[name] - 1]["then"] == "lost"
