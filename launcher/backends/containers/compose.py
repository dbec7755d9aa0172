"""A Compose project inside a run directory. Each node's folder is mounted from there."""

import contextlib
import shlex
import subprocess
from typing import Any

from launcher.backends.bundle import Bundler, Item, write_bundles
from launcher.backends.containers import layout
from launcher.backends.containers.manifests import manifest, without_variables
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.threads import thread_share
from zoma_node.topology import Address


def export_compose(experiment: Experiment, bundler: Bundler, directory: RunDirectory) -> list[str]:
    """Returns the commands that run it."""
    image, topology, out = layout.image_for(experiment, bundler), experiment.topology, directory.path
    names = [f"node-{label(name)}" for name in topology.names]
    placed = topology.with_addresses([Address(name, layout.PORT) for name in names])
    write_bundles([(out / "image", image.context)])
    bundles = layout.lay_out(bundler, placed, directory, "bundles")

    services, user = {}, layout.user(_security_options())
    for index, name in enumerate(names):
        service = {"image": image.tag} | _service(
            experiment, bundler, index, f"./bundles/{bundles[index].name}"
        )
        if image.context:  # the first service builds it for all
            build = {"context": "./image", "args": image.arguments}
            service |= {"pull_policy": "never", "depends_on": names[:1]} if index else {"build": build}
        services[name] = without_variables(service) | {"user": f"${{ZOMA_USER:-{user}}}"}
    project = {"services": services, "networks": {"default": {"internal": True}}}
    # Compose would name the project after its folder, and take over the containers of a namesake.
    unique = f"COMPOSE_PROJECT_NAME=zoma-{label(experiment.name)}-{experiment.settings.run_id}\n"
    files = {"compose.yaml": Item(manifest([project])), ".env": Item(unique.encode())}
    write_bundles([(out, files)])
    compose = f"docker compose -f {shlex.quote(str(directory.given / 'compose.yaml'))}"
    rootless = "This engine is rootless. For one that is not, export again."
    hint = rootless if user == "0:0" else "For a rootless engine, first: export ZOMA_USER=0:0"
    return [f"# {hint}", f"{compose} up", f"{compose} down"]


def _security_options() -> str:
    """Of the engine that Compose would use here, if there is one."""
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        asking = ["docker", "info", "--format={{.SecurityOptions}}"]
        return subprocess.run(asking, input="", capture_output=True, text=True, timeout=20).stdout
    return ""


def _service(experiment: Experiment, bundler: Bundler, index: int, bundle: str) -> dict[str, Any]:
    node, restarts = experiment.topology.nodes[index], experiment.settings.restarts
    service: dict[str, Any] = {
        "entrypoint": ["zoma"],
        "command": layout.arguments(node.name),
        "working_dir": layout.working_folder(bundler),
        "environment": thread_share(len(experiment.topology), node.cpus),
        "volumes": [
            _mount(bundle, layout.HOME) | {"read_only": True},
            _mount(f"./nodes/{node.name}", layout.node_folder(node.name)),
        ],
        "restart": f"on-failure:{restarts}" if restarts else "no",  # to Docker, 0 would mean for ever
        "stop_grace_period": f"{layout.GRACE_SECONDS}s",
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges"],
        "dns_opt": ["timeout:1", "attempts:1"],  # a neighbour that is down has no name
    }
    if node.cpus:
        service["cpus"] = node.cpus
    if node.memory:
        service |= {"mem_limit": f"{node.memory}b", "memswap_limit": f"{node.memory}b"}
    if layout.wants_cuda(experiment, node.name):
        gpus = {"driver": "nvidia", "count": "all", "capabilities": ["gpu"]}
        service["deploy"] = {"resources": {"reservations": {"devices": [gpus]}}}
    return service


def _mount(source: str, target: str) -> dict[str, Any]:
    """Paths may hold colons. Without an option such as this default, Compose may join them with one."""
    return {"type": "bind", "source": source, "target": target, "bind": {"propagation": "rprivate"}}
