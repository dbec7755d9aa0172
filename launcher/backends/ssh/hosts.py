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
        return self._thread.submit(work, self)

    def leave(self) -> None:
        self.interrupt()
        self._thread.shutdown(cancel_futures=True)
        self.close()


def on_each(hosts: Iterable[Host], work: Callable[[Host], Result]) -> list[Result]:
    """Do it on all hosts at once, and report all their faults together."""
    return _results([host.later(work) for host in hosts])


def on_enough(hosts: Iterable[Host], work: Callable[[Host], object], spare: int) -> dict[Host, OutOfReach]:
    """As `on_each`, but hosts with up to `spare` nodes in all may be out of reach. Returns those."""
    futures = {host: host.later(work) for host in hosts}
    lost = {host: fault for host, own in futures.items() if isinstance(fault := own.exception(), OutOfReach)}
    is_borne = sum(len(host.names) for host in lost) <= spare
    _results([future for host, future in futures.items() if not (is_borne and host in lost)])
    return lost


def _results(futures: list[Future[Result]]) -> list[Result]:
    faults = [fault for future in futures if isinstance(fault := future.exception(), ZomaError)]
    if faults:
        kinds = {type(fault) for fault in faults}
        more = [f"... and {len(faults) - _MOST_FAULTS} more hosts."] * (len(faults) > _MOST_FAULTS)
        text = "\n".join([*map(str, faults[:_MOST_FAULTS]), *more])
        raise (kinds.pop() if len(kinds) == 1 else RunError)(text)
    return [future.result() for future in futures]


def destinations(topology: Topology) -> dict[str, list[str]]:
    """The nodes at each OpenSSH destination."""
    found: dict[str, list[str]] = {}
    for node in topology.nodes:
        if not (destination := node.ssh or (node.address and node.address.host)):
            raise InputError(
                f"--on ssh: the topology gives node {node.name} no host. List the nodes as "
                '{name: a, ssh: user@host, address: "host:5600"}.'
            )
        for host in (_host_in(destination), node.address and node.address.host):
            if host and _EXAMPLE.fullmatch(host.lower().rstrip(".")):
                raise InputError(
                    f"--on ssh: node {node.name} is at {host}, which is reserved for examples. "
                    "Put your own hosts in the topology."
                )
        found.setdefault(destination, []).append(node.name)
    return found


def addressed(topology: Topology) -> Topology:
    """A node that listens and has no address is dialled where OpenSSH finds its host."""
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
    """The host goes on listening, for `check_routes`."""
    nodes = [topology.nodes[topology.index(name)] for name in host.names]
    places = {node.name: _listens_at(node) for node in nodes if not node.dial_only}
    if faults := host.ask("listen", places=places):
        lines = (f"node {name} (host {host.destination}): {fault}" for name, fault in faults.items())
        raise RunError("\n".join(lines))


def check_routes(host: Host, topology: Topology, absent: Collection[str]) -> None:
    links = {
        topology.nodes[peer]: name
        for name in host.names
        for peer, _ in topology.neighbours(topology.index(name))
        if topology.dials(topology.index(name), peer) and topology.names[peer] not in absent
    }
    addresses = [(peer.address.host, peer.address.port) for peer in links if peer.address]
    for (peer, name), fault in zip(links.items(), host.ask("dial", addresses=addresses), strict=True):
        if fault:
            raise RunError(
                f"node {name} (host {host.destination}) cannot reach node {peer.name} at {peer.address}: "
                f"{fault}. Open that port in the firewall, or correct the `address` of {peer.name}. "
                "If nothing can reach it, as behind NAT, give it `dial_only: true`."
            )


def provide_zoma(host: Host, deploy: DeploymentSettings, devices: Collection[str], shown: Display) -> None:
    """Use the host's own ZOMA if it is this version, and otherwise one in a virtual environment.

    `devices` are those of its nodes that need torch.
    """
    found = host.ask("describe", patience=2 * installing.CHECK_SECONDS)
    if found["version"] == __version__:
        host.node_python = found["python"]
        return
    ours, requirements = wheel.own_wheel(), wheel.requirements_file(deploy.requirements)
    needs_cuda = any(own.startswith("cuda") or (own == "auto" and found["gpu"]) for own in devices)
    extras, index = ("[torch]", torch_builds.index_for(deploy, needs_cuda)) if devices else ("", "")
    digest = wheel.digest(ours.content, requirements, extras, index)
    venv = f"{deploy.ssh.folder}/venv-{__version__}-{found['kind']}-{digest}"
    if not host.ask("python_in", venv=venv):
        if not deploy.ssh.install:
            has = f"ZOMA {found['version']}" if found["version"] else "no ZOMA"
            raise InputError(
                f"{host}: {found['python']} has {has}, and this is {__version__}. Install it there, "
                "name another Python in `deploy.ssh.python`, or set `deploy.ssh.install: true`."
            )
        build = ", with torch for the CPU" * (index == torch_builds.CPU_INDEX)
        shown.say(f"installing ZOMA {__version__}{extras} on {host.destination}{build}, in {venv}")
        files = [*mirror.pieces(*ours), *mirror.pieces("requirements.txt", requirements)]
        what = {"wheel": ours.name, "extras": extras, "index": index, "insists": bool(deploy.torch_index)}
        if not host.ask("install", files, 3 * installing.INSTALL_SECONDS, venv=venv, **what):
            shown.warn(f"{host}: torch's CPU index gave no answer, so pip took its usual, larger build.")
    host.node_python = host.ask("python_in", venv=venv)


def ship(host: Host, bundler: Bundler, placed: Topology, run: Path | None) -> None:
    """Send the bundle, and the nodes' folders if `run` has any, and try them out."""
    earlier = mirror.listing(run, [f"nodes/{name}" for name in host.names]) if run else {}
    items = [*((name, *item) for name, item in bundler.bundle(host.names, placed).items()), *earlier.items()]
    fault = host.ask(
        "readiness",
        itertools.chain.from_iterable(itertools.starmap(mirror.pieces, items)),
        2 * installing.CHECK_SECONDS,
        python=host.node_python,
        cwd=bundler.working_folder,
        names=host.names,
        torch=list(filter(bundler.needs_torch, host.names)),
    )
    if fault is not None:
        raise InputError(f"host {host.destination}, {fault}")


def _host_in(destination: str) -> str:
    """Of `[user@]host` or `ssh://[user@]host[:port]`."""
    host = destination.removeprefix("ssh://").rpartition("@")[2]
    return (re.sub(r":\d+$", "", host) if destination.startswith("ssh://") else host).strip("[]")


def _listens_at(node: Node) -> tuple[str | None, int]:
    assert node.address
    if node.bind:
        return node.bind.host, node.bind.port
    return interface_for(node.address), node.address.port


def _host_name(node: Node) -> str:
    assert node.ssh
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            ssh_command("-G", "--", node.ssh), input="", capture_output=True, text=True, timeout=30
        )
        for key, _, value in (line.partition(" ") for line in done.stdout.splitlines()):
            if key == "hostname":
                return value
    raise OutOfReach(f"node {node.name}: `ssh -G {node.ssh}` names no host. Give the node an `address`.")
