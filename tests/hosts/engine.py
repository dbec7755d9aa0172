"""A real Docker Engine in a network namespace of its own, with no route out and one image to build on."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from tests.hosts import namespaces
from tests.hosts.downloads import base_tarball
from tests.hosts.processes import daemon, isolated, run, scratch_folder

PROGRAMS = (*namespaces.PROGRAMS, "dockerd", "docker", "docker-compose", "debootstrap", "iptables")
BASE_IMAGE = "zoma-test-base:latest"
BASE_SETTINGS = (
    "ENV PATH=/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8",
    "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheelhouse",
    'CMD ["python3"]',
)


@dataclass(frozen=True)
class Engine:
    env: dict[str, str]  # A whole environment, in which the SDK, the CLI and Compose find this engine.
    namespace: namespaces.Namespace  # Containers' addresses and published ports are reachable only in here.
    log: Path

    def docker(self, *arguments, timeout=180, **options):
        return run(["docker", *arguments], env=self.env, timeout=timeout, **options)

    def remove_containers(self):
        if containers := self.docker("ps", "--all", "--quiet").split():
            self.docker("rm", "--force", *containers)


@contextlib.contextmanager
def docker_engine():
    """The engine starts with BASE_IMAGE alone, and all that it stores is deleted at the end."""
    tarball = base_tarball()
    with scratch_folder("docker") as folder, namespaces.Namespace() as namespace:
        env = {name: value for name, value in os.environ.items() if not name.startswith("DOCKER_")}
        env |= {
            "DOCKER_HOST": f"unix://{folder}/docker.sock",
            "DOCKER_CONFIG": f"{folder}/client",
            "DOCKER_BUILDKIT": "0",
        }
        engine = Engine(env, namespace, folder / "dockerd.log")
        dockerd = ["dockerd", "--host", env["DOCKER_HOST"], "--data-root", "/run/docker-data"]
        dockerd += ["--dns", "127.0.0.1"]  # Unknown names are not passed on to the machine's resolver.
        # It writes to these folders whatever its options say, and would adopt the machine's own containerd.
        argv = namespace.command(isolated(dockerd, emptied=["/run", "/etc/docker", "/opt"]))
        with daemon(argv, engine.log, lambda: "API listen on" in engine.log.read_text()):
            engine.docker("import", *(f"--change={line}" for line in BASE_SETTINGS), tarball, BASE_IMAGE)
            try:
                yield engine
            finally:
                # The engine's own shutdown would give each container ten seconds to stop.
                with contextlib.suppress(RuntimeError):
                    engine.remove_containers()
