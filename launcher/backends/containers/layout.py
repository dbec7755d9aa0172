"""What `--on docker` and the exports agree on: the image, and how a node lives in its container."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from launcher.backends import torch_builds, wheel
from launcher.backends.bundle import Bundle, Bundler, Item, write_bundles
from launcher.backends.keeper import node_arguments
from launcher.backends.labels import label
from launcher.results.directory import RunDirectory
from zoma_node import __version__
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError
from zoma_node.files.storage import writing
from zoma_node.topology import Topology

HOME = "/zoma"  # the bundle, with the node's own folder mounted inside it
PORT = 5600
IMAGE_USER = 10001  # as in docker/Dockerfile
GRACE_SECONDS = 30  # between SIGTERM and SIGKILL, which is enough for a node to halt


@dataclass(frozen=True)
class Image:
    tag: str
    context: Bundle
    """Empty for an image that the user has named."""
    arguments: dict[str, str]


def wants_cuda(experiment: Experiment, name: str) -> bool:
    device = experiment.device_of(experiment.topology.index(name))
    if device == "mps":
        raise InputError(f"node {name}: a container cannot use `device: mps`. Use `cpu`, or --on local.")
    return device.startswith("cuda")


def image_for(experiment: Experiment, bundler: Bundler, gets_gpus: bool = False) -> Image:
    """Its tag follows its content, so a changed ZOMA or requirement is never served by an older image.

    With `gets_gpus`, some node is given GPUs that it has not asked for by name.
    """
    deploy, names = experiment.settings.deploy, experiment.topology.names
    cuda = [name for name in names if wants_cuda(experiment, name)]
    if deploy.docker.image:
        return Image(deploy.docker.image, {}, {})
    variant = "cuda" if cuda else "torch" if any(map(bundler.needs_torch, names)) else "slim"
    arguments = {"VARIANT": variant} | ({"BASE": base} if (base := deploy.docker.base_image) else {})
    if variant != "slim":
        arguments["TORCH_INDEX"] = torch_builds.index_for(deploy, bool(cuda) or gets_gpus) or "none"
    ours, requirements = wheel.own_wheel(), wheel.requirements_file(deploy.requirements)
    files = {"Dockerfile": wheel.dockerfile(), ours.name: ours.content, "requirements.txt": requirements}
    tag = f"zoma:{__version__}-{variant}-{wheel.digest(*files.values(), *arguments.values())}"
    return Image(tag, {name: Item(content) for name, content in files.items()}, arguments)


def arguments(name: str) -> list[str]:
    return node_arguments(f"{HOME}/experiment.yaml", name, HOME, f"{HOME}/keys")


def working_folder(bundler: Bundler) -> str:
    return Path(HOME, bundler.working_folder).as_posix()


def node_folder(name: str) -> str:
    return f"{HOME}/nodes/{name}"


def owner() -> tuple[int, int]:
    """Nodes run as the user, who then owns their results. Root's nodes run as the image's user."""
    return (os.getuid(), os.getgid()) if os.getuid() else (IMAGE_USER, IMAGE_USER)


def user(security_options: str) -> str:
    """The `owner` inside a container. A rootless engine maps its containers' root to the user who runs it."""
    return "0:0" if "rootless" in security_options else "{}:{}".format(*owner())


def lay_out(bundler: Bundler, placed: Topology, directory: RunDirectory, place: str) -> list[Path]:
    """Write and return each node's bundle, inside `place`, and make its own folder, for `owner` to use."""
    parent = directory.path / place
    shutil.rmtree(parent, ignore_errors=True)
    with writing(parent):
        parent.mkdir(mode=0o700)
    nodes = [(name, parent / label(name)) for name in placed.names]
    write_bundles((folder, bundler.bundle([name], placed)) for name, folder in nodes)
    for name, folder in nodes:
        own = directory.node(name).path
        with writing(own):
            # Nothing can be made in a read-only mount, not even a mount point.
            for needed in (own, folder / "nodes" / name, folder / bundler.working_folder):
                needed.mkdir(parents=True, exist_ok=True)
            if os.getuid() == 0:
                for path in (folder, *folder.rglob("*"), own, *own.rglob("*")):
                    os.chown(path, *owner(), follow_symlinks=False)
    return [folder for _, folder in nodes]
