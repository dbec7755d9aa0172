"""One node's objects on Kubernetes: a Job, a Service for its stable name, a Secret and a volume."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from launcher.backends.bundle import Bundler
from launcher.backends.containers import layout
from launcher.backends.containers.manifests import without_variables
from launcher.backends.labels import label
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted
from zoma_node.threads import thread_share

Object = dict[str, Any]
_KEYS = f"{layout.HOME}/keys"
_UNPRIVILEGED = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
_FETCH_SECONDS = 3600
# Pods that are replaced without counting against `backoffLimit`: one that is evicted or preempted, and one
# whose node has stopped in order, as the other nodes do while an evicted one is away.
_NOT_COUNTED = [
    {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
    {
        "action": "Ignore",
        "onExitCodes": {"containerName": "node", "operator": "In", "values": [Interrupted.exit_status]},
        "onPodConditions": [],  # the schema of Kubernetes 1.28 requires the key
    },
]


def run_labels(experiment: Experiment) -> dict[str, str]:
    """Return the labels that all objects of a run have."""
    return {"app.kubernetes.io/name": "zoma", "app.kubernetes.io/instance": label(experiment.name)}


class NodeObjects:
    def __init__(self, experiment: Experiment, bundler: Bundler, index: int, host: str, image: str) -> None:
        self._experiment = experiment
        self._bundler = bundler
        self._index = index
        self._node = experiment.topology.nodes[index]
        self._host = host
        self._image = image
        self._selector = run_labels(experiment) | {"zoma/node": label(self._node.name)}
        self._storage = {"name": "node", "persistentVolumeClaim": {"claimName": host}}
        # A Secret's entries have plainer names than a node may have.
        self._keys = {
            f"{label(path.stem)}{path.suffix}": path
            for path in (item.source for item in bundler.keys(self._node.name).values())
            if isinstance(path, Path)
        }

    def secret(self) -> list[Object]:
        """Return the Secret with the node's keys, or nothing if the run has no keys."""
        data = {entry: base64.b64encode(path.read_bytes()).decode() for entry, path in self._keys.items()}
        return [self._object("v1", "Secret", data=data)] if data else []

    def volume(self, size: int) -> Object:
        spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": str(size)}}}
        return self._object("v1", "PersistentVolumeClaim", spec=spec)

    def service(self) -> Object:
        return self._object(
            "v1", "Service", spec={"selector": self._selector, "ports": [{"port": layout.PORT}]}
        )

    def job(self) -> Object:
        limits = self._limits()
        # The volume holds the node's folder, whose name may not be fit for a mount path.
        mounts = [{"name": "node", "mountPath": f"{layout.HOME}/nodes"}]
        threads = thread_share(1, self._node.cpus or 1)
        container = self._container("node", ["zoma", *layout.arguments(self._node.name)], mounts) | {
            "workingDir": layout.working_folder(self._bundler),
            "ports": [{"containerPort": layout.PORT}],
            "env": [{"name": variable, "value": value} for variable, value in threads.items()],
        }
        if limits:
            container["resources"] = {"limits": limits}
        pod = self._pod(container)
        pod["terminationGracePeriodSeconds"] = layout.GRACE_SECONDS
        if self._keys:
            # With fsGroup, a mounted Secret is readable by the group. The node gets a copy that is not.
            secret_mount = {"name": "secret", "mountPath": "/secret", "readOnly": True}
            keys_mount = {"name": "keys", "mountPath": _KEYS}
            mounts.append(keys_mount)
            name_pairs = [word for entry, path in self._keys.items() for word in (entry, path.name)]
            script = f'while [ "$1" ]; do install -m 600 "/secret/$1" "{_KEYS}/$2" || exit; shift 2; done'
            copy_keys = ["sh", "-c", script, "sh", *name_pairs]
            pod["initContainers"] = [self._container("keys", copy_keys, [secret_mount, keys_mount])]
            pod["volumes"] += [
                {"name": "secret", "secret": {"secretName": self._host}},
                {"name": "keys", "emptyDir": {"medium": "Memory"}},
            ]
        template = {"metadata": {"labels": self._selector}, "spec": pod}
        restarts = self._experiment.settings.restarts
        spec = {"backoffLimit": restarts, "podFailurePolicy": {"rules": _NOT_COUNTED}, "template": template}
        return self._object("batch/v1", "Job", spec=spec)

    def reader(self) -> Object:
        """Return a pod that only holds the volume open. Nothing can be copied out of a pod that has ended."""
        mounts = [{"name": "node", "mountPath": "/nodes", "readOnly": True}]
        pod = self._pod(self._container("reader", ["sleep", str(_FETCH_SECONDS)], mounts))
        reader = self._object("v1", "Pod", spec=pod | {"terminationGracePeriodSeconds": 1})
        return reader | {"metadata": {"name": f"{self._host}-reader", "labels": run_labels(self._experiment)}}

    def _limits(self) -> dict[str, str]:
        node = self._node
        limits = {}
        if node.cpus:
            limits["cpu"] = f"{max(1, round(node.cpus * 1000))}m"
        if node.memory:
            limits["memory"] = str(node.memory)
        if layout.wants_cuda(self._experiment, node.name):
            # cuda:1 is the second of the devices that the pod is given.
            gpu_number = self._experiment.device_of(self._index).partition(":")[2]
            limits["nvidia.com/gpu"] = str(int(gpu_number or 0) + 1)
        return limits

    def _object(self, version: str, kind: str, **parts: Any) -> Object:
        return {
            "apiVersion": version,
            "kind": kind,
            "metadata": {"name": self._host, "labels": self._selector},
        } | parts

    def _container(self, name: str, command: list[str], mounts: Sequence[Object]) -> Object:
        return {
            "name": name,
            "image": self._image,
            "command": without_variables(command),
            "volumeMounts": mounts,
            "securityContext": _UNPRIVILEGED,
        }

    def _pod(self, container: Object) -> Object:
        identity = dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), layout.IMAGE_USER)
        return {
            "restartPolicy": "Never",  # a Job with a podFailurePolicy allows no other
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "securityContext": identity
            | {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [container],
            "volumes": [self._storage],
        }
