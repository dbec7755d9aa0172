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
    """Write the project into `directory`, and return the commands that run it."""
    image = layout.image_for(experiment, bundler)
    topology = experiment.topology
    names = [f"node-{label(name)}" for name in topology.names]
    placed = topology.with_addresses([Address(name, layout.PORT) for name in names])
    write_bundles([(directory.path / "image", image.context)])
    bundles = layout.lay_out(bundler, placed, directory, "bundles")

    user = layout.user(_security_options())
    services = {}
    for index, name in enumerate(names):
        bundle = f"./bundles/{bundles[index].name}"
        service = {"image": image.tag} | _service(experiment, bundler, index, bundle)
        if image.context and index == 0:  # the first service builds the image for all
            service["build"] = {"context": "./image", "args": image.arguments}
        elif image.context:
            service |= {"pull_policy": "never", "depends_on": [names[0]]}
        services[name] = without_variables(service) | {"user": f"${{ZOMA_USER:-{user}}}"}
    project = {"services": services, "networks": {"default": {"internal": True}}}
    # Compose would name the project after its folder, and take over the containers of a namesake.
    env_file = f"COMPOSE_PROJECT_NAME=zoma-{label(experiment.name)}-{experiment.settings.run_id}\n"
    files = {"compose.yaml": Item(manifest([project])), ".env": Item(env_file.encode())}
    write_bundles([(directory.path, files)])

    compose = f"docker compose -f {shlex.quote(str(directory.given / 'compose.yaml'))}"
    if user == "0:0":
        hint = "This engine is rootless. For one that is not, export again."
    else:
        hint = "For a rootless engine, first: export ZOMA_USER=0:0"
    return [f"# {hint}", f"{compose} up", f"{compose} down"]


def _security_options() -> str:
    """Return the security options of the engine that Compose would use here, or "" if there is none."""
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        command = ["docker", "info", "--format={{.SecurityOptions}}"]
        return subprocess.run(command, input="", capture_output=True, text=True, timeout=20).stdout
    return ""


def _service(experiment: Experiment, bundler: Bundler, index: int, bundle: str) -> dict[str, Any]:
    node = experiment.topology.nodes[index]
    restarts = experiment.settings.restarts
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
    # Paths may hold colons, and Compose may join them with one unless an option, even a default, is given.
    return {"type": "bind", "source": source, "target": target, "bind": {"propagation": "rprivate"}}
