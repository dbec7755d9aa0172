"""Folders that hold nodes' folders, here or on another host. The same agent reads both."""

import contextlib
from pathlib import Path, PurePosixPath
from typing import Any

from launcher.backends.ssh.connection import Connection
from launcher.backends.ssh.remote import mirror
from launcher.backends.ssh.remote.agent import Agent, is_running
from zoma_node.config.experiment import Experiment, build_experiment
from zoma_node.errors import InputError, RunError
from zoma_node.files.document import Source, parse_yaml
from zoma_node.files.storage import writing
from zoma_node.store.models import Identity


class Place:
    """A run directory, or one node's folder in it."""

    def __init__(
        self, text: str, root: Path, connection: Connection | None = None, only_node: str | None = None
    ) -> None:
        """`text` names the place in messages, and `root` is the run directory on its host."""
        self.text = text
        self.root = root
        self.identities: dict[str, Identity] = {}  # by the nodes' names
        self._connection = connection
        self._only_node = only_node

    @classmethod
    def named(cls, text: str, python: str) -> "Place":
        """As the user wrote it. A colon before any slash means SSH, as for scp, with that Python there."""
        host, colon, remote_path = text.partition(":")
        is_remote = bool(host and colon) and "/" not in host and not Path(text).exists()
        folder = PurePosixPath(remote_path if is_remote else Path(text).resolve())
        only_node = folder.name if folder.parent.name == "nodes" else None
        root = Path(folder.parent.parent if only_node else folder)
        return cls(text, root, Connection(host, python, str(root)) if is_remote else None, only_node)

    def ask(self, request: str, **arguments: object) -> Any:
        """Calls that method of the agent."""
        if self._connection:
            return self._connection.ask(request, **arguments)  # type: ignore[arg-type]
        return getattr(Agent(str(self.root)), request)(**arguments)

    def stored_identities(self) -> dict[str, Identity]:
        """Leaves out any that is damaged."""
        identities = {}
        for name, text in self.ask("identities").items():
            if self._only_node in (None, name):
                with contextlib.suppress(InputError):
                    identities[name] = Identity.parse(text, name)
        return identities

    def read_identities(self) -> None:
        """Fills in `identities`. Raises InputError if there are none."""
        self.identities = self.stored_identities()
        if not self.identities:
            raise InputError(f"{self.text}: holds no node's folder. Name the --out folder of `zoma node`.")

    def experiment(self, remedy: str) -> Experiment:
        """The one that its nodes have stored. Without one, the error ends with that remedy."""
        with contextlib.suppress(OSError, RunError):
            source = Source(f"{self.text}/experiment.yaml", self.root)
            content = parse_yaml(str(self.ask("experiment")), source)
            if isinstance(content, dict):
                return build_experiment(content, source, {}, self.root.name or "collected")
        raise InputError(f"{self.text}: has no readable experiment.yaml. {remedy}")

    def fetch(self, run: Path) -> list[str]:
        """Copies its nodes' folders into that run directory, and returns the nodes that are running."""
        names = list(self.identities)
        if self._connection:
            self._connection.names = names
            return list(self._connection.poll(run)["running"])
        running = [name for name in names if is_running(self.root / "nodes" / name)]
        if self.root == run.resolve():
            return running
        folders = [f"nodes/{name}" for name in names]
        with writing(run):
            for message in mirror.Original(self.root, folders, mirror.checksums(run, folders)).changes():
                mirror.apply(run, *message)
        return running

    def close(self) -> None:
        if self._connection:
            self._connection.close()
