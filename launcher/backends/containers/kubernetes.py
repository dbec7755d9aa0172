"""Kubernetes manifests, and the scripts that build their images and fetch their results.

A node's bundle is a layer of its image, since data is often too large for a ConfigMap.
"""

import shlex

from launcher.backends.bundle import Bundle, Bundler, Item, write_bundles
from launcher.backends.containers import layout
from launcher.backends.containers.kubernetes_objects import NodeObjects, run_labels
from launcher.backends.containers.manifests import manifest
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.topology import Address

_SCRIPT_HEADER = ["#!/bin/sh", "# Written by `zoma export`.", "set -eu", 'cd -- "$(dirname -- "$0")"']
_PACK = "tar -cf - --exclude=./lost+found --exclude='./*/pid' -C /nodes ."

# `kubectl wait` takes one condition, and a Job ends with either of two. Under min_nodes, some may never end.
_WAIT = """\
# It first waits for the Jobs to end: for a week at most, or for the seconds in its argument.
left=${{1:-604800}}
each='jsonpath={{range .items[*]}}job {{.status.conditions[?(@.status=="True")].type}}{{"\\n"}}{{end}}'
while [ "$left" -gt 0 ]; do
    jobs=$(kubectl get jobs --selector={selector} --request-timeout=60s --output="$each")
    running=$(printf %s "$jobs" | grep -cvE ' (Complete|Failed)( |$)') || break
    [ "$running" = "${{said:-}}" ] || echo "waiting for $running of the Jobs"
    said=$running
    case "$jobs" in *" Complete"*) [ "$left" -lt {grace} ] || left={grace} ;; esac
    sleep 2
    left=$((left - 2))
    [ "$left" -gt 0 ] || echo "warning: $running of the Jobs have not ended. Fetching what there is." >&2
done"""


def export_kubernetes(
    experiment: Experiment, bundler: Bundler, directory: RunDirectory, repository: str, volume_bytes: int
) -> list[str]:
    """Write the manifests and scripts into `directory`, and return the commands that run them."""
    base = layout.image_for(experiment, bundler)
    topology = experiment.topology
    hosts = [f"zoma-{label(experiment.name)}-{label(name)}" for name in topology.names]
    placed = topology.with_addresses([Address(host, layout.PORT) for host in hosts])
    contexts = {"image": base.context}  # the files to build each image from, by folder
    folder_of_image: dict[str, str] = {}
    objects = []
    readers = []
    for index, (host, name) in enumerate(zip(hosts, topology.names, strict=True)):
        # The nodes share one image, unless each has data of its own.
        layer = label(name) if "{node}" in (experiment.problem.data or "") else "all"
        image = f"{repository}:{experiment.settings.run_id}-{layer}"
        if image not in folder_of_image:
            folder_of_image[image] = f"bundles/{layer}"
            contexts[f"bundles/{layer}"] = _layer(bundler.bundle([name], placed), base.tag)
        node = NodeObjects(experiment, bundler, index, host, image)
        objects += [*node.secret(), node.volume(volume_bytes), node.service(), node.job()]
        readers.append(node.reader())
    files = {
        "kubernetes.yaml": Item(manifest(objects), 0o600),
        "readers.yaml": Item(manifest(readers)),
        "build.sh": _script(_build_commands(base, folder_of_image, push="/" in repository)),
        "fetch.sh": _script(_fetch_commands(experiment, hosts)),
    }
    out = directory.path
    write_bundles([(out, files), *((out / folder, context) for folder, context in contexts.items())])
    path = {name: shlex.quote(str(directory.given / name)) for name in files}
    return [f"sh {path['build.sh']}", f"kubectl apply -f {path['kubernetes.yaml']}", f"sh {path['fetch.sh']}"]


def _script(commands: list[str]) -> Item:
    return Item("\n".join([*_SCRIPT_HEADER, *commands, ""]).encode(), 0o755)


def _build_commands(base: layout.Image, folder_of_image: dict[str, str], push: bool) -> list[str]:
    commands = []
    if base.context:
        options = [f"--build-arg={key}={value}" for key, value in base.arguments.items()]
        commands.append(["docker", "build", "-t", base.tag, *options, "image"])
    commands += [["docker", "build", "-t", image, folder] for image, folder in folder_of_image.items()]
    if push:
        commands += [["docker", "push", image] for image in folder_of_image]
    return [shlex.join(command) for command in commands]


def _fetch_commands(experiment: Experiment, hosts: list[str]) -> list[str]:
    """Return the commands that wait for the Jobs, and copy each node's folder out of its volume."""
    may_lose_nodes = bool(experiment.settings.min_nodes)  # a volume may have gone with its machine
    await_readers = "kubectl wait --for=condition=Ready --timeout=600s -f readers.yaml"
    commands = [
        _WAIT.format(
            selector=",".join(f"{key}={value}" for key, value in run_labels(experiment).items()),
            grace=round(2 * experiment.settings.timeouts.peer),
        ),
        "kubectl apply -f readers.yaml",
        "trap 'rm -f node.tar; kubectl delete -f readers.yaml' EXIT",
        f"{await_readers} || true" if may_lose_nodes else await_readers,
        "mkdir -p nodes",
    ]
    fetches = []
    for host, name in zip(hosts, experiment.topology.names, strict=True):
        download = [
            f"kubectl exec {host}-reader -- {_PACK} >node.tar",
            # An empty volume must not take the place of what was fetched before.
            f"tar -tf node.tar {shlex.quote(f'./{name}/identity.json')} >/dev/null",
        ]
        unpack = [f"rm -rf {shlex.quote(f'nodes/{name}')}", "tar -xf node.tar -C nodes"]
        if may_lose_nodes:
            warning = shlex.quote(f"warning: nothing was fetched from node {name}.")
            otherwise = ["else", f"printf '%s\\n' {warning} >&2", "fi"]
            fetches += [f"if {' && '.join(download)}; then", *unpack, "fetched=yes", *otherwise]
        else:
            fetches += [*download, *unpack]
    if may_lose_nodes:  # the script then fails only if it has fetched nothing at all
        fetches = ["fetched=", *fetches, '[ "$fetched" ]']
    return commands + fetches


def _layer(bundle: Bundle, base: str) -> Bundle:
    """Return the files that build an image of `base` and the bundle. No key goes into an image."""
    owner = f"{layout.IMAGE_USER}:{layout.IMAGE_USER}"
    recipe = f"FROM {base}\nCOPY --chown={owner} bundle {layout.HOME}\n"
    files = {f"bundle/{name}": item for name, item in bundle.items() if not name.startswith("keys/")}
    return files | {"Dockerfile": Item(recipe.encode())}
