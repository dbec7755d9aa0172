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
from launcher.backends.containers.engine import explaining_errors
from launcher.backends.keeper import HALT_SECONDS, KILLED_STATUS, STOP_AT_ONCE, STOP_SECONDS, within
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node.errors import ZomaError
from zoma_node.threads import thread_share
from zoma_node.topology import Address, Node, units

if TYPE_CHECKING:
    from docker import APIClient

_LAUNCH_LABEL = "zoma.launch"
_NODE_LABEL = "zoma.node"
_BUNDLES = ".docker"  # in the run directory, since containers may outlive the launcher
_OUTPUT_LINES = 50


class Docker(Backend):
    enforces = ("cpus", "memory")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._network = f"zoma-{label(job.experiment.name)}-{secrets.token_hex(4)}"
        self._launch: _Launch | None = None
        self._containers: dict[str, str] = {}  # their ids, by node
        self._watched: set[str] = set()  # the nodes that were started, and whose exit is not yet reported

    def prepare(self) -> None:
        job = self.job
        topology = job.experiment.topology
        self._bundler = Bundler(job.experiment, job.keys, job.uses_torch)
        self._api = engine.connect()
        self._launch = _Launch(self._api, self._network, job.directory)
        with explaining_errors("cannot use the Docker Engine"):
            self._info = self._api.info()
        engine.check_limits(self._info, topology)
        gets_gpus = any(map(self._gets_gpus, topology.nodes))
        self._image = layout.image_for(job.experiment, self._bundler, gets_gpus)
        engine.provide_image(self._api, self._image, job.shown)
        hosts = engine.make_network(self._api, self._network, {_LAUNCH_LABEL: self._network}, len(topology))
        self._placed = topology.with_addresses([Address(host, layout.PORT) for host in hosts])

    def start(self) -> None:
        job = self.job
        job.directory.note_launch(deployment={"network": self._network})
        bundles = layout.lay_out(self._bundler, self._placed, job.directory, _BUNDLES)
        for node, bundle in zip(self._placed.nodes, bundles, strict=True):
            with explaining_errors(f"node {node.name}: cannot make its container"):
                self._containers[node.name] = self._create(node, str(bundle.resolve()))
        for name in self._placed.names:
            self.restart(name)

    def wait(self, seconds: float) -> dict[str, Exit]:
        assert self._launch
        time.sleep(seconds)
        with explaining_errors("cannot watch the nodes' containers"):
            exits = {name: self._exit(name) for name in sorted(self._watched - set(self._launch.running()))}
        self._watched -= exits.keys()
        return exits

    def restart(self, name: str) -> None:
        with explaining_errors(f"node {name}: cannot start its container"):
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
        with (
            contextlib.closing(engine.connect()) as api,
            explaining_errors("cannot find the nodes' containers"),
        ):
            launch = _Launch(api, deployment["network"], directory)
            if stop:
                within(HALT_SECONDS, launch.halt)
                launch.stop()
            running = launch.running()
            if not running:
                launch.remove()
            return running

    def _create(self, node: Node, bundle: str) -> str:
        """Create the node's container, with the folder `bundle` mounted in it, and return its id."""
        from docker.types import DeviceRequest, Mount

        assert node.address
        api = self._api
        node_folder = str(self.job.directory.node(node.name).path.resolve())
        all_gpus = DeviceRequest(count=-1, capabilities=[["gpu"]])
        host_config = api.create_host_config(
            mounts=[
                Mount(layout.HOME, bundle, "bind", read_only=True),
                Mount(layout.node_folder(node.name), node_folder, "bind"),
            ],
            network_mode=self._network,
            nano_cpus=round(node.cpus * 1e9) if node.cpus else None,
            mem_limit=node.memory,
            memswap_limit=node.memory,
            device_requests=[all_gpus] if self._gets_gpus(node) else None,
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
        )
        endpoints: Any = {self._network: api.create_endpoint_config(ipv4_address=node.address.host)}
        container = api.create_container(
            self._image.tag,
            layout.arguments(node.name),
            entrypoint=["zoma"],
            stop_timeout=layout.GRACE_SECONDS,
            name=f"{self._network}-{label(node.name)}",
            user=layout.user(str(self._info.get("SecurityOptions"))),
            working_dir=layout.working_folder(self._bundler),
            environment=thread_share(len(self._placed), node.cpus),
            labels={_LAUNCH_LABEL: self._network, _NODE_LABEL: node.name},
            host_config=host_config,
            networking_config=api.create_networking_config(endpoints),
        )
        return str(container["Id"])

    def _gets_gpus(self, node: Node) -> bool:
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
            return Exit(KILLED_STATUS, cause="has lost its container, which was removed", final=True)
        if state["OOMKilled"] and state["ExitCode"]:
            limit = self._placed.nodes[self._placed.index(name)].memory
            remedy = f"Raise its `memory` of {units.memory_text(limit)}" if limit else "Free some"
            cause = f"ran out of memory. {remedy}, or lower problem.memory_budget_mb"
            return Exit(KILLED_STATUS, cause=cause, final=True)
        return Exit(state["ExitCode"], output)


class _Launch:
    """The containers and the network of one launch, found by their label."""

    def __init__(self, api: "APIClient", network: str, directory: RunDirectory) -> None:
        self._api = api
        self._directory = directory
        self._network = network
        self._filters: Any = {"label": f"{_LAUNCH_LABEL}={network}"}
        self._is_halting = False

    def running(self) -> list[str]:
        names = list(self._container_ids(ended_too=False))
        for name in names:  # a pid counts inside the container, and here it would name some other process
            with contextlib.suppress(OSError):
                (self._directory.node(name).path / "pid").unlink()
        return names

    def halt(self) -> bool:
        with explaining_errors("cannot stop the nodes' containers"):
            if not self._is_halting:
                self._is_halting = True
                self._signal([signal.SIGTERM])
            return not self._container_ids(ended_too=False)

    def stop(self) -> None:
        with explaining_errors("cannot stop the nodes' containers"), ThreadPoolExecutor(8) as pool:
            self._signal(STOP_AT_ONCE)
            containers = self._container_ids(ended_too=False).values()
            list(pool.map(lambda container: self._api.stop(container, int(STOP_SECONDS)), containers))

    def remove(self) -> None:
        """Save each container's output in its node's folder, and remove the containers and the network."""
        with explaining_errors("cannot remove the nodes' containers"):
            for name, container in self._container_ids(ended_too=True).items():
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

        for container in self._container_ids(ended_too=False).values():
            with contextlib.suppress(APIError):  # it has just ended
                for number in numbers:
                    self._api.kill(container, number.name)

    def _container_ids(self, *, ended_too: bool) -> dict[str, str]:
        containers = self._api.containers(all=ended_too, filters=self._filters)
        return {container["Labels"][_NODE_LABEL]: container["Id"] for container in containers}


BACKEND = Docker
