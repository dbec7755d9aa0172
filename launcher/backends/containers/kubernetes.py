"""Kubernetes manifests, and the scripts that build their images and fetch their results.

A node's bundle is a layer of its image, since data is often too large for a ConfigMap.
"""

import shlex

from launcher.backends.bundle import Bundle, Bundler, Item, write_bundles
from launcher.backends.containers import layout
from launcher.backends.containers.kubernetes_objects import NodeObjects
from launcher.backends.containers.manifests import manifest
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.topology import Address

_SCRIPT = ["#!/bin/sh", "# Written by `zoma export`.", "set -eu", 'cd -- "$(dirname -- "$0")"']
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
    """Returns the commands that run it."""
    base, topology, out = layout.image_for(experiment, bundler), experiment.topology, directory.path
    hosts = [f"zoma-{label(experiment.name)}-{label(name)}" for name in topology.names]
    placed = topology.with_addresses([Address(host, layout.PORT) for host in hosts])
    options = [f"--build-arg={key}={value}" for key, value in base.arguments.items()]
    build = [shlex.join(["docker", "build", "-t", base.tag, *options, "image"])] if base.context else []
    contexts = {"image": base.context}
    objects, readers, fetch, images = [], [], [], []
    for index, (host, name) in enumerate(zip(hosts, topology.names, strict=True)):
        layer = label(name) if "{node}" in (experiment.problem.data or "") else "all"
        image = f"{repository}:{experiment.settings.run_id}-{layer}"
        if image not in images:
            images.append(image)
            contexts[f"bundles/{layer}"] = _layer(bundler.bundle([name], placed), base.tag)
            build.append(shlex.join(["docker", "build", "-t", image, f"bundles/{layer}"]))
        node = NodeObjects(experiment, bundler, index, host, image)
        objects += [*node.secret(), node.volume(volume_bytes), node.service(), node.job()]
        readers.append(node.reader())
        take = [
            f"kubectl exec {host}-reader -- {_PACK} >node.tar",
            # An empty volume must not take the place of what was fetched before.
            f"tar -tf node.tar {shlex.quote(f'./{name}/identity.json')} >/dev/null",
        ]
        unpack = [f"rm -rf {shlex.quote(f'nodes/{name}')}", "tar -xf node.tar -C nodes"]
        if experiment.settings.min_nodes:
            warning = shlex.quote(f"warning: nothing was fetched from node {name}.")
            otherwise = ["else", f"printf '%s\\n' {warning} >&2", "fi"]
            fetch += [f"if {' && '.join(take)}; then", *unpack, "fetched=yes", *otherwise]
        else:
            fetch += [*take, *unpack]
    if "/" in repository:
        build += [shlex.join(["docker", "push", image]) for image in images]
    wait = "kubectl wait --for=condition=Ready --timeout=600s -f readers.yaml"
    if experiment.settings.min_nodes:  # a volume may have gone with its machine
        wait, fetch = f"{wait} || true", ["fetched=", *fetch, '[ "$fetched" ]']
    fetch = [
        _WAIT.format(
            selector=",".join(map("=".join, node.labels.items())),
            grace=round(2 * experiment.settings.timeouts.peer),
        ),
        "kubectl apply -f readers.yaml",
        "trap 'rm -f node.tar; kubectl delete -f readers.yaml' EXIT",
        wait,
        "mkdir -p nodes",
        *fetch,
    ]
    files = {
        "kubernetes.yaml": Item(manifest(objects), 0o600),
        "readers.yaml": Item(manifest(readers)),
        "build.sh": Item("\n".join([*_SCRIPT, *build, ""]).encode(), 0o755),
        "fetch.sh": Item("\n".join([*_SCRIPT, *fetch, ""]).encode(), 0o755),
    }
    write_bundles([(out, files), *((out / folder, context) for folder, context in contexts.items())])
    at = {name: shlex.quote(str(directory.given / name)) for name in files}
    return [f"sh {at['build.sh']}", f"kubectl apply -f {at['kubernetes.yaml']}", f"sh {at['fetch.sh']}"]


def _layer(bundle: Bundle, base: str) -> Bundle:
    """No key goes into an image."""
    owner = f"{layout.IMAGE_USER}:{layout.IMAGE_USER}"
    recipe = f"FROM {base}\nCOPY --chown={owner} bundle {layout.HOME}\n"
    files = {f"bundle/{name}": item for name, item in bundle.items() if not name.startswith("keys/")}
    return files | {"Dockerfile": Item(recipe.encode())}
