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
    """The files to build it from. It is empty for an image that the user has named."""
    arguments: dict[str, str]


def wants_cuda(experiment: Experiment, name: str) -> bool:
    device = experiment.device_of(experiment.topology.index(name))
    if device == "mps":
        raise InputError(f"node {name}: a container cannot use `device: mps`. Use `cpu`, or --on local.")
    return device.startswith("cuda")


def image_for(experiment: Experiment, bundler: Bundler, gets_gpus: bool = False) -> Image:
    """Describe the nodes' image. With `gets_gpus`, some node is given GPUs that it has not asked for by name.

    The tag follows the content, so a changed ZOMA or requirement is never served by an older image.
    """
    deploy = experiment.settings.deploy
    names = experiment.topology.names
    cuda_nodes = [name for name in names if wants_cuda(experiment, name)]
    if deploy.docker.image:
        return Image(deploy.docker.image, {}, {})
    if cuda_nodes:
        variant = "cuda"
    elif any(map(bundler.needs_torch, names)):
        variant = "torch"
    else:
        variant = "slim"
    arguments = {"VARIANT": variant}
    if deploy.docker.base_image:
        arguments["BASE"] = deploy.docker.base_image
    if variant != "slim":
        arguments["TORCH_INDEX"] = torch_builds.index_for(deploy, bool(cuda_nodes) or gets_gpus) or "none"
    zoma_wheel = wheel.own_wheel()
    files = {
        "Dockerfile": wheel.dockerfile(),
        zoma_wheel.name: zoma_wheel.content,
        "requirements.txt": wheel.requirements_file(bundler.requirements(names)),
    }
    tag = f"zoma:{__version__}-{variant}-{wheel.digest(*files.values(), *arguments.values())}"
    return Image(tag, {name: Item(content) for name, content in files.items()}, arguments)


def arguments(name: str) -> list[str]:
    """Return the arguments of `zoma` that run this node in its container."""
    return node_arguments(f"{HOME}/experiment.yaml", name, HOME, f"{HOME}/keys")


def working_folder(bundler: Bundler) -> str:
    return Path(HOME, bundler.working_folder).as_posix()


def node_folder(name: str) -> str:
    return f"{HOME}/nodes/{name}"


def owner() -> tuple[int, int]:
    """Return the nodes' user and group: ours, so that we own the results, or for root the image's."""
    return (os.getuid(), os.getgid()) if os.getuid() else (IMAGE_USER, IMAGE_USER)


def user(security_options: str) -> str:
    """Return the `owner` as a container sees it. A rootless engine maps its root to the user who runs it."""
    return "0:0" if "rootless" in security_options else "{}:{}".format(*owner())


def lay_out(bundler: Bundler, placed: Topology, directory: RunDirectory, place: str) -> list[Path]:
    """Write each node's bundle inside `place`, and return their paths.

    It also makes each node's folder in the run directory, for `owner` to use.
    """
    parent = directory.path / place
    shutil.rmtree(parent, ignore_errors=True)
    with writing(parent):
        parent.mkdir(mode=0o700)
    nodes = [(name, parent / label(name)) for name in placed.names]
    write_bundles((bundle, bundler.bundle([name], placed)) for name, bundle in nodes)
    for name, bundle in nodes:
        results = directory.node(name).path
        with writing(results):
            # Nothing can be made in a read-only mount, not even a mount point.
            for needed in (results, bundle / "nodes" / name, bundle / bundler.working_folder):
                needed.mkdir(parents=True, exist_ok=True)
            if os.getuid() == 0:
                for path in (bundle, *bundle.rglob("*"), results, *results.rglob("*")):
                    os.chown(path, *owner(), follow_symlinks=False)
    return [bundle for _, bundle in nodes]
