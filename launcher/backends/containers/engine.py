"""The Docker Engine: reaching it, and having it make an image and a network. Its faults become our errors."""

import contextlib
import io
import ipaddress
import tarfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from launcher.backends.containers.layout import Image
from launcher.progress import Display
from zoma_node.errors import InputError, RunError, missing_extra
from zoma_node.topology import Topology

if TYPE_CHECKING:
    from docker import APIClient

_SILENCE_SECONDS = 120
_BUILD_SILENCE_SECONDS = 1800
_ATTEMPTS = 5  # at making a network
_RESERVED_ADDRESSES = 3  # a subnet's first, its gateway's and its last


def connect() -> "APIClient":
    """Connect to the engine that the `docker` command would use."""
    try:
        from docker import from_env
        from docker.errors import DockerException
    except ImportError:  # in a checkout, our own docker/ folder imports as an empty namespace
        raise missing_extra("--on docker", "docker") from None
    try:
        return from_env(timeout=_SILENCE_SECONDS).api
    except (DockerException, OSError) as error:
        remedy = "Start it, or set DOCKER_HOST to its socket."
        if "Permission denied" in str(error):
            remedy = "Its socket is closed to you: join the group `docker`."
        elif "http+docker" in str(error):
            remedy = 'The Docker SDK is too old for its `requests`. Run: pip install "docker>=7.1"'
        raise RunError(f"cannot reach a Docker Engine, so no node was started. {remedy}") from None


@contextlib.contextmanager
def explaining_errors(what: str) -> Iterator[None]:
    """Turn a fault of the engine into a `RunError` whose message begins with `what`."""
    from docker.errors import DockerException

    try:
        yield
    except (DockerException, OSError) as error:  # OSError covers the errors of the SDK's HTTP library
        said = getattr(error, "explanation", None) or f"the engine does not answer ({type(error).__name__})"
        if "could not select device driver" in said:
            said = "the engine offers no GPU. Install the NVIDIA Container Toolkit, or use `device: cpu`."
        elif "bind source path does not exist" in said:
            said += ". The engine must see this machine's files. For other machines, use --on ssh."
        raise RunError(f"{what}: {said}") from None


def check_limits(info: dict[str, Any], topology: Topology) -> None:
    """Raise if the engine cannot enforce a node's limit. It would only log that, and start without it."""
    for node in topology.nodes:
        for limit, ability in (("cpus", "CpuCfsQuota"), ("memory", "MemoryLimit")):
            if getattr(node, limit) and not info.get(ability):
                raise InputError(
                    f"node {node.name}: this Docker Engine cannot enforce `{limit}`. "
                    "Enable that cgroup controller, or remove the limit from the topology."
                )
        if node.cpus and not 0.01 <= node.cpus <= info["NCPU"]:
            raise InputError(
                f"node {node.name}: has `cpus: {node.cpus:g}`, and this Docker Engine allows 0.01 to "
                f"{info['NCPU']}. Change it in the topology."
            )


def provide_image(api: "APIClient", image: Image, shown: Display) -> None:
    """Build or pull the image, unless the engine has it."""
    from docker.errors import ImageNotFound

    with explaining_errors(f"cannot get the image {image.tag}"):
        with contextlib.suppress(ImageNotFound):
            api.inspect_image(image.tag)  # type: ignore[no-untyped-call]
            return
        shown.say(f"{'building' if image.context else 'pulling'} the image {image.tag}")
        if image.context:
            steps = api.build(
                fileobj=_build_context_tar(image),
                custom_context=True,
                tag=image.tag,
                buildargs=image.arguments,
                rm=True,
                forcerm=True,
                decode=True,
                timeout=_BUILD_SILENCE_SECONDS,
            )
        else:
            steps = api.pull(image.tag, stream=True, decode=True)
        printed = ""
        for step in steps:
            printed = (printed + step.get("stream", ""))[-1500:]
            if step.get("stream", "").startswith("warning: "):
                shown.warn(step["stream"].removeprefix("warning: ").strip())
            if "error" in step:
                raise RunError(
                    f"cannot get the image {image.tag}. See `deploy.docker` and `deploy.requirements` in "
                    f"docs/guides/containers.md. The engine said:\n{printed}{step['error']}"
                )


def make_network(api: "APIClient", name: str, labels: dict[str, str], size: int) -> list[str]:
    """Make a network with no way out, and return `size` addresses in it.

    Fixed addresses outlast a restart, while looking up a stopped container's name can block for seconds.
    The engine grants them only in a subnet that was asked for, so it first picks a free one itself.
    """
    from docker.errors import APIError
    from docker.types import IPAMConfig, IPAMPool

    with explaining_errors("cannot make a network for the nodes"):
        for attempt in range(1, _ATTEMPTS + 1):
            api.create_network(name, internal=True, labels=labels)
            subnet = ipaddress.ip_network(api.inspect_network(name)["IPAM"]["Config"][0]["Subnet"])
            api.remove_network(name)
            if size + _RESERVED_ADDRESSES > subnet.num_addresses:
                raise RunError(f"the engine's subnet {subnet} is too small. Widen its default-address-pools.")
            try:
                pools = IPAMConfig(pool_configs=[IPAMPool(str(subnet))])
                api.create_network(name, internal=True, labels=labels, ipam=pools)
                break
            except APIError:  # another program took the subnet meanwhile
                if attempt == _ATTEMPTS:
                    raise
    return [str(subnet[2 + index]) for index in range(size)]


def _build_context_tar(image: Image) -> io.BytesIO:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, (content, _) in image.context.items():
            assert isinstance(content, bytes)
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    packed.seek(0)
    return packed
