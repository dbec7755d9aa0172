"""A real OpenSSH server on each host of a Network, and a client set-up that trusts them."""

import contextlib
import os
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

from tests.hosts import namespaces
from tests.hosts.processes import daemon, isolated, run, scratch_folder, written

SSHD = "/usr/sbin/sshd"
PROGRAMS = (*namespaces.PROGRAMS, SSHD, "ssh", "ssh-keygen")


@dataclass(frozen=True)
class Ssh:
    config: Path  # Names the aliases host0, host1 and so on.
    known_hosts: Path
    homes: list[Path]
    env: dict[str, str]  # A whole environment, in which ssh, scp and sftp use `config` and start at the hub.


@contextlib.contextmanager
def ssh_servers(net, *, session_env=None, hidden=()):
    """Sessions are root's, with `session_env` set. They see the `hidden` folders as empty.

    The hosts share this machine's other files, so hide a folder to prove that its files were shipped.
    """
    with scratch_folder("ssh") as folder, contextlib.ExitStack() as stack:
        identity = folder / "identity"
        _make_key(identity)
        homes, trusted = [], []
        for host in net.hosts:
            home = folder / host.name / "home"
            home.mkdir(parents=True)
            homes.append(home)
            trusted.append(f"{host.address} {_make_key(home.with_name('host_key'))}")
            stack.callback(host.kill_processes)  # Sessions outlive their server.
            stack.enter_context(_server(host, home, identity, session_env or {}, hidden))
        known_hosts = written(folder / "known_hosts", *trusted)
        config = _client_config(net, identity, known_hosts)
        path = f"{_wrappers(net.hub, config)}:{os.environ['PATH']}"
        yield Ssh(config, known_hosts, homes, {**os.environ, "PATH": path})


def _make_key(path):
    run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "test", "-f", path])
    return path.with_suffix(".pub").read_text().strip()


def _server(host, home, identity, session_env, hidden):
    folder = home.parent
    variables = " ".join(shlex.quote(f"{name}={value}") for name, value in session_env.items())
    config = written(
        folder / "sshd_config",
        f"HostKey {folder}/host_key",
        f"AuthorizedKeysFile {identity}.pub",
        "AuthenticationMethods publickey",
        "GatewayPorts clientspecified",
        "PidFile none",
        "StrictModes no",
        "Subsystem sftp internal-sftp",
        f"SetEnv {variables}" if variables else "",
    )
    users = [f"root:x:0:0::{home}:/bin/bash", "sshd:x:65534:65534::/run/sshd:/usr/sbin/nologin"]
    replaced = {
        "/etc/passwd": written(folder / "passwd", *users),
        "/etc/shadow": written(folder / "shadow", "root:*:::::::"),  # No password, yet not locked.
        # As on a stock Debian, a host's own name leads to loopback, and the others' lead nowhere.
        "/etc/hosts": written(folder / "hosts", "127.0.0.1 localhost", f"127.0.1.1 {host.name}"),
    }
    emptied = ["/run", "/run/sshd", *hidden]
    argv = isolated([SSHD, "-D", "-e", "-f", config], hostname=host.name, replaced=replaced, emptied=emptied)
    return daemon(host.command(argv), folder / "sshd.log", lambda: host.listens(22))


def _client_config(net, identity, known_hosts):
    return written(
        identity.with_name("config"),
        *(f"Host {host.name}\n  HostName {host.address}" for host in net.hosts),
        "Host *",
        "  User root",
        f"  IdentityFile {identity}",
        "  IdentitiesOnly yes",
        f"  UserKnownHostsFile {known_hosts}",
        "  GlobalKnownHostsFile /dev/null",
        "  StrictHostKeyChecking yes",
        "  KexAlgorithms curve25519-sha256",  # The post-quantum default is much slower.
        f"  BindAddress {net.hub.address}",  # Outside the hub, ssh fails before it dials a real network.
    )


def _wrappers(hub, config):
    folder = config.with_name("bin")
    folder.mkdir()
    for name in ("ssh", "scp", "sftp"):
        command = shlex.join(hub.command([shutil.which(name), "-F", config]))
        written(folder / name, "#!/bin/sh", f'exec {command} "$@"').chmod(0o755)
    return folder
