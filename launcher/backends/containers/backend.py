"""A container for each node, on a private network. A node's folder is mounted from the run directory."""

import contextlib
import secrets
import shutil
import signal
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from launcher.backends.base import Backend, Exit, Job
from launcher.backends.bundle import Bundler
from launcher.backends.containers import engine, layout
from launcher.backends.containers.engine import blamed
from launcher.backends.keeper import HALT_SECONDS, STOP_AT_ONCE, STOP_SECONDS, within
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node.errors import ZomaError
from zoma_node.threads import thread_share
from zoma_node.topology import Address, Node, units

if TYPE_CHECKING:
    from docker import APIClient

_LAUNCH, _NODE = "zoma.launch", "zoma.node"
_BUNDLES = ".docker"  # in the run directory, since containers may outlive the launcher
_OUTPUT_LINES = 50


class Docker(Backend):
    enforces = ("cpus", "memory")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._network = f"zoma-{label(job.experiment.name)}-{secrets.token_hex(4)}"
        self._launch: _Launch | None = None
        self._containers: dict[str, str] = {}
        self._watched: set[str] = set()

    def prepare(self) -> None:
        job, topology = self.job, self.job.experiment.topology
        self._bundler = Bundler(job.experiment, job.keys, job.uses_torch)
        self._api = engine.connect()
        self._launch = _Launch(self._api, self._network, job.directory)
        with blamed("cannot use the Docker Engine"):
            self._info = self._api.info()
        engine.check_limits(self._info, topology)
        self._image = layout.image_for(job.experiment, self._bundler, any(map(self._gpu, topology.nodes)))
        engine.provide_image(self._api, self._image, job.shown)
        hosts = engine.make_network(self._api, self._network, {_LAUNCH: self._network}, len(topology))
        self._placed = topology.with_addresses([Address(host, layout.PORT) for host in hosts])

    def start(self) -> None:
        job, names = self.job, self._placed.names
        job.directory.note_launch(deployment={"network": self._network})
        bundles = layout.lay_out(self._bundler, self._placed, job.directory, _BUNDLES)
        for node, bundle in zip(self._placed.nodes, bundles, strict=True):
            with blamed(f"node {node.name}: cannot make its container"):
                self._containers[node.name] = self._create(node, str(bundle.resolve()))
        for name in names:
            self.restart(name)

    def wait(self, seconds: float) -> dict[str, Exit]:
        assert self._launch
        time.sleep(seconds)
        with blamed("cannot watch the nodes' containers"):
            exits = {name: self._exit(name) for name in sorted(self._watched - set(self._launch.running()))}
        self._watched -= exits.keys()
        return exits

    def restart(self, name: str) -> None:
        with blamed(f"node {name}: cannot start its container"):
            self._api.start(self._containers[name])
        self._watched.add(name)

    def halt(self) -> bool:
        assert self._launch
        return self._launch.halt()

    def stop(self) -> None:
        assert self._launch
        with contextlib.suppress(ZomaError):  # `close` reports an engine that has gone
            self._launch.stop()

    def close(self) -> None:
        if self._launch:
            try:
                self._launch.remove()
            except ZomaError as error:
                self.job.shown.warn(f"{error}. `zoma collect` removes them later.")
            self._api.close()

    @classmethod
    def recall(cls, directory: RunDirectory, deployment: dict[str, Any], *, stop: bool) -> list[str]:
        with contextlib.closing(engine.connect()) as api, blamed("cannot find the nodes' containers"):
            launch = _Launch(api, deployment["network"], directory)
            if stop:
                within(HALT_SECONDS, launch.halt)
                launch.stop()
            if not (running := launch.running()):
                launch.remove()
            return running

    def _create(self, node: Node, bundle: str) -> str:
        from docker.types import DeviceRequest, Mount

        assert node.address
        api, own = self._api, str(self.job.directory.node(node.name).path.resolve())
        host_config = api.create_host_config(
            mounts=[
                Mount(layout.HOME, bundle, "bind", read_only=True),
                Mount(layout.node_folder(node.name), own, "bind"),
            ],
            network_mode=self._network,
            nano_cpus=round(node.cpus * 1e9) if node.cpus else None,
            mem_limit=node.memory,
            memswap_limit=node.memory,
            device_requests=[DeviceRequest(count=-1, capabilities=[["gpu"]])] if self._gpu(node) else None,
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
        )
        endpoints: Any = {self._network: api.create_endpoint_config(ipv4_address=node.address.host)}
        made = api.create_container(
            self._image.tag,
            layout.arguments(node.name),
            entrypoint=["zoma"],
            stop_timeout=layout.GRACE_SECONDS,
            name=f"{self._network}-{label(node.name)}",
            user=layout.user(str(self._info.get("SecurityOptions"))),
            working_dir=layout.working_folder(self._bundler),
            environment=thread_share(len(self._placed), node.cpus),
            labels={_LAUNCH: self._network, _NODE: node.name},
            host_config=host_config,
            networking_config=api.create_networking_config(endpoints),
        )
        return str(made["Id"])

    def _gpu(self, node: Node) -> bool:
        offered = "nvidia" in self._info.get("Runtimes", {}) and self._bundler.needs_torch(node.name)
        automatic = self._bundler.device_of(node.name) == "auto"
        return layout.wants_cuda(self.job.experiment, node.name) or (automatic and offered)

    def _exit(self, name: str) -> Exit:
        from docker.errors import APIError

        try:
            state = self._api.inspect_container(self._containers[name])["State"]
            output = self._api.logs(self._containers[name], tail=_OUTPUT_LINES).decode(errors="replace")
        except APIError as error:
            if error.status_code not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):  # gone, or on its way
                raise
            return Exit(137, cause="has lost its container, which was removed", final=True)
        if state["OOMKilled"] and state["ExitCode"]:
            limit = self._placed.nodes[self._placed.index(name)].memory
            remedy = f"Raise its `memory` of {units.memory_text(limit)}" if limit else "Free some"
            cause = f"ran out of memory. {remedy}, or lower problem.memory_budget_mb"
            return Exit(137, cause=cause, final=True)
        return Exit(state["ExitCode"], output)


class _Launch:
    """The containers and the network of one launch, found by their label."""

    def __init__(self, api: "APIClient", network: str, directory: RunDirectory) -> None:
        self._api, self._directory = api, directory
        self._network = network
        self._filters: Any = {"label": f"{_LAUNCH}={network}"}
        self._is_halting = False

    def running(self) -> list[str]:
        names = list(self._listed(ended_too=False))
        for name in names:  # it counts inside the container, and here it would name some other process
            with contextlib.suppress(OSError):
                (self._directory.node(name).path / "pid").unlink()
        return names

    def halt(self) -> bool:
        with blamed("cannot stop the nodes' containers"):
            if not self._is_halting:
                self._is_halting = True
                self._signal([signal.SIGTERM])
            return not self._listed(ended_too=False)

    def stop(self) -> None:
        with blamed("cannot stop the nodes' containers"), ThreadPoolExecutor(8) as pool:
            self._signal(STOP_AT_ONCE)
            found = self._listed(ended_too=False).values()
            list(pool.map(lambda container: self._api.stop(container, int(STOP_SECONDS)), found))

    def remove(self) -> None:
        with blamed("cannot remove the nodes' containers"):
            for name, container in self._listed(ended_too=True).items():
                folder = self._directory.node(name).path
                with contextlib.suppress(OSError), (folder / "output").open("ab") as output:
                    output.writelines(self._api.logs(container, stream=True, follow=False))
                self._api.remove_container(container, v=True, force=True)
                with contextlib.suppress(OSError):
                    (folder / "pid").unlink()
            for network in self._api.networks(filters=self._filters):
                self._api.remove_network(network["Id"])
        if self._directory.launch().deployment == {"network": self._network}:
            shutil.rmtree(self._directory.path / _BUNDLES, ignore_errors=True)
            self._directory.note_launch(deployment=None)

    def _signal(self, numbers: Iterable[signal.Signals]) -> None:
        from docker.errors import APIError

        for container in self._listed(ended_too=False).values():
            with contextlib.suppress(APIError):  # it has just ended
                for number in numbers:
                    self._api.kill(container, number.name)

    def _listed(self, *, ended_too: bool) -> dict[str, str]:
        found = self._api.containers(all=ended_too, filters=self._filters)
        return {container["Labels"][_NODE]: container["Id"] for container in found}


BACKEND = Docker
