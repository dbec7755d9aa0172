"""The hosts of an SSH run: finding them in the topology, checking them, and setting them up."""

import contextlib
import itertools
import re
import subprocess
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from launcher.backends import torch_builds, wheel
from launcher.backends.base import OutOfReach
from launcher.backends.bundle import Bundler
from launcher.backends.ssh.connection import Connection, ssh_command
from launcher.backends.ssh.remote import installing, mirror
from launcher.progress import Display
from zoma_node import __version__
from zoma_node.config.deployment import DeploymentSettings
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.net.sockets import interface_for
from zoma_node.topology import Address, Node, Topology

FIRST_PORT = 5600
_MOST_FAULTS = 10
# The addresses and names that are reserved for documentation (RFC 5737, 3849 and 2606).
_EXAMPLE = re.compile(
    r"(192\.0\.2|198\.51\.100|203\.0\.113)\.\d+|2001:0?db8:.*|(.*\.)?example\.(com|net|org)|.*\.example"
)
Result = TypeVar("Result")


class Host(Connection):
    """A connection with a thread of its own, so that a silent host holds up no other."""

    def __init__(self, destination: str, python: str, folder: str, names: Iterable[str]) -> None:
        super().__init__(destination, python, folder, list(names))
        self.node_python = ""
        self._thread = ThreadPoolExecutor(1)

    def later(self, work: Callable[["Host"], Result]) -> Future[Result]:
        """Queue `work(self)` on the host's thread."""
        return self._thread.submit(work, self)

    def leave(self) -> None:
        """Abandon the work that is queued or under way, and close the connection."""
        self.interrupt()
        self._thread.shutdown(cancel_futures=True)
        self.close()


def on_each(hosts: Iterable[Host], work: Callable[[Host], Result]) -> list[Result]:
    """Do the work on all hosts at once, and report all their faults together."""
    return _results([host.later(work) for host in hosts])


def on_enough(hosts: Iterable[Host], work: Callable[[Host], object], spare: int) -> dict[Host, OutOfReach]:
    """Like `on_each`, but hosts with up to `spare` nodes in all may be out of reach. Return those hosts."""
    futures = {host: host.later(work) for host in hosts}
    faults = {host: future.exception() for host, future in futures.items()}
    lost = {host: fault for host, fault in faults.items() if isinstance(fault, OutOfReach)}
    can_do_without = sum(len(host.names) for host in lost) <= spare
    _results([future for host, future in futures.items() if not (can_do_without and host in lost)])
    return lost


def _results(futures: list[Future[Result]]) -> list[Result]:
    """Wait for all futures and return their results, or raise one error that lists their faults."""
    exceptions = [future.exception() for future in futures]
    faults = [exception for exception in exceptions if isinstance(exception, ZomaError)]
    if faults:
        lines = [str(fault) for fault in faults[:_MOST_FAULTS]]
        if len(faults) > _MOST_FAULTS:
            lines.append(f"... and {len(faults) - _MOST_FAULTS} more hosts.")
        error_types = {type(fault) for fault in faults}
        error_type = error_types.pop() if len(error_types) == 1 else RunError
        raise error_type("\n".join(lines))
    return [future.result() for future in futures]


def destinations(topology: Topology) -> dict[str, list[str]]:
    """Return the names of the nodes at each OpenSSH destination."""
    names_by_destination: dict[str, list[str]] = {}
    for node in topology.nodes:
        address_host = node.address.host if node.address else None
        destination = node.ssh or address_host
        if not destination:
            raise InputError(
                f"--on ssh: the topology gives node {node.name} no host. List the nodes as "
                '{name: a, ssh: user@host, address: "host:5600"}.'
            )
        for host in (_host_in(destination), address_host):
            if host and _EXAMPLE.fullmatch(host.lower().rstrip(".")):
                raise InputError(
                    f"--on ssh: node {node.name} is at {host}, which is reserved for examples. "
                    "Put your own hosts in the topology."
                )
        names_by_destination.setdefault(destination, []).append(node.name)
    return names_by_destination


def addressed(topology: Topology) -> Topology:
    """Give each node that listens and has no address a port, on the host that OpenSSH finds for it."""
    taken = {place.port for node in topology.nodes for place in (node.address, node.bind) if place}
    ports = (port for port in itertools.count(FIRST_PORT) if port not in taken)
    nodes = [
        node
        if node.address or node.dial_only
        else replace(node, address=Address(_host_name(node), next(ports)))
        for node in topology.nodes
    ]
    return replace(topology, nodes=tuple(nodes))


def check_ports(host: Host, topology: Topology) -> None:
    """Raise if a node cannot have its port. The host goes on listening on them, for `check_routes`."""
    nodes = [topology.nodes[topology.index(name)] for name in host.names]
    places = {node.name: _listens_at(node) for node in nodes if not node.dial_only}
    faults = host.ask("listen", places=places)
    if faults:
        lines = (f"node {name} (host {host.destination}): {fault}" for name, fault in faults.items())
        raise RunError("\n".join(lines))


def check_routes(host: Host, topology: Topology, absent: Collection[str]) -> None:
    """Raise if the host cannot reach a neighbour that one of its nodes dials, other than the `absent`."""
    caller_of = {
        topology.nodes[peer]: name
        for name in host.names
        for peer, _ in topology.neighbours(topology.index(name))
        if topology.dials(topology.index(name), peer) and topology.names[peer] not in absent
    }
    addresses = [(peer.address.host, peer.address.port) for peer in caller_of if peer.address]
    for (peer, name), fault in zip(caller_of.items(), host.ask("dial", addresses=addresses), strict=True):
        if fault:
            raise RunError(
                f"node {name} (host {host.destination}) cannot reach node {peer.name} at {peer.address}: "
                f"{fault}. Open that port in the firewall, or correct the `address` of {peer.name}. "
                "If nothing can reach it, as behind NAT, give it `dial_only: true`."
            )


def provide_zoma(host: Host, deploy: DeploymentSettings, bundler: Bundler, shown: Display) -> None:
    """Use the host's own ZOMA if it is this version, and otherwise one in a virtual environment."""
    facts = host.ask("describe", patience=2 * installing.CHECK_SECONDS)
    if facts["version"] == __version__:
        host.node_python = facts["python"]
        return
    zoma_wheel = wheel.own_wheel()
    requirements = wheel.requirements_file(bundler.requirements(host.names))
    devices = [bundler.device_of(name) for name in host.names if bundler.needs_torch(name)]
    needs_cuda = any(device.startswith("cuda") or (device == "auto" and facts["gpu"]) for device in devices)
    extras = "[torch]" if devices else ""
    index = torch_builds.index_for(deploy, needs_cuda) if devices else ""
    digest = wheel.digest(zoma_wheel.content, requirements, extras, index)
    venv = f"{deploy.ssh.folder}/venv-{__version__}-{facts['kind']}-{digest}"
    if not host.ask("python_in", venv=venv):
        if not deploy.ssh.install:
            installed = f"ZOMA {facts['version']}" if facts["version"] else "no ZOMA"
            raise InputError(
                f"{host}: {facts['python']} has {installed}, and this is {__version__}. Install it there, "
                "name another Python in `deploy.ssh.python`, or set `deploy.ssh.install: true`."
            )
        build = ", with torch for the CPU" if index == torch_builds.CPU_INDEX else ""
        shown.say(f"installing ZOMA {__version__}{extras} on {host.destination}{build}, in {venv}")
        files = [
            *mirror.pieces(zoma_wheel.name, zoma_wheel.content),
            *mirror.pieces("requirements.txt", requirements),
        ]
        index_answered = host.ask(
            "install",
            files,
            3 * installing.INSTALL_SECONDS,
            venv=venv,
            wheel=zoma_wheel.name,
            extras=extras,
            index=index,
            insists=bool(deploy.torch_index),
        )
        if not index_answered:
            shown.warn(f"{host}: torch's CPU index gave no answer, so pip took its usual, larger build.")
    host.node_python = host.ask("python_in", venv=venv)


def ship(host: Host, bundler: Bundler, placed: Topology, run: Path | None) -> None:
    """Send the bundle, and the nodes' folders if `run` has any. Raise if the nodes could not start there."""
    earlier = mirror.listing(run, [f"nodes/{name}" for name in host.names]) if run else {}
    bundle = bundler.bundle(host.names, placed)
    files = [mirror.pieces(name, source, mode) for name, (source, mode) in bundle.items()]
    files += [mirror.pieces(name, path) for name, path in earlier.items()]
    fault = host.ask(
        "readiness",
        itertools.chain.from_iterable(files),
        2 * installing.CHECK_SECONDS,
        python=host.node_python,
        cwd=bundler.working_folder,
        names=host.names,
        torch=list(filter(bundler.needs_torch, host.names)),
    )
    if fault is not None:
        raise InputError(f"host {host.destination}, {fault}")


def _host_in(destination: str) -> str:
    """Return the host in `[user@]host` or `ssh://[user@]host[:port]`."""
    host = destination.removeprefix("ssh://").rpartition("@")[2]
    if destination.startswith("ssh://"):
        host = re.sub(r":\d+$", "", host)
    return host.strip("[]")


def _listens_at(node: Node) -> tuple[str | None, int]:
    """Return the node's interface, or None for all of them, and its port."""
    assert node.address
    if node.bind:
        return node.bind.host, node.bind.port
    return interface_for(node.address), node.address.port


def _host_name(node: Node) -> str:
    """Return the host name that the user's OpenSSH configuration gives for the node's destination."""
    assert node.ssh
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            ssh_command("-G", "--", node.ssh), input="", capture_output=True, text=True, timeout=30
        )
        for line in done.stdout.splitlines():
            key, _, value = line.partition(" ")
            if key == "hostname":
                return value
    raise OutOfReach(f"node {node.name}: `ssh -G {node.ssh}` names no host. Give the node an `address`.")
