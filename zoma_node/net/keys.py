"""The keys for CURVE, ZeroMQ's encryption, on disk.

`NAME.secret` stays on its node, and `NAME.public` goes to its neighbours. Each file is one line: a label that
carries the format's version, and 32 bytes in hexadecimal. ZeroMQ's own functions take keys as Z85 text.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from zoma_node import log
from zoma_node.errors import InputError
from zoma_node.files.storage import check_format, writing
from zoma_node.files.text import read_text

_FORMAT = 1
_LONGEST_FILE = 4096  # far more than the one line of a key file
_GROUP_AND_OTHERS = 0o077  # their permission bits


@dataclass(frozen=True)
class Keys:
    """A node's key pair, and its neighbours' public keys by their index, all as raw bytes."""

    public: bytes
    secret: bytes = field(repr=False)
    neighbours: Mapping[int, bytes]


def key_file(folder: Path, name: str, kind: str) -> Path:
    """Return the path of a node's key, whose `kind` is "secret" or "public"."""
    return folder / f"{name}.{kind}"


def make_keys(folder: Path, names: Sequence[str]) -> list[str]:
    """Give a key pair to each node that has none, and return those nodes. No key is ever replaced."""
    keyless = [name for name in names if not _has_any_key(folder, name)]
    with writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in keyless:
            public, secret = zmq.curve_keypair()
            _write(folder, name, "secret", secret, 0o600)
            _write(folder, name, "public", public, 0o644)
    return keyless


def load_keys(folder: Path, name: str, neighbours: Mapping[int, str]) -> Keys:
    """Read the keys of node `name`. `neighbours` has the name of each of its neighbours by index."""
    secret = _read(folder, name, "secret")
    secret_file = key_file(folder, name, "secret")
    if secret_file.stat().st_mode & _GROUP_AND_OTHERS:
        log.warning("other users can read %s: run `chmod 600` on it", secret_file)
    public = z85.decode(zmq.curve_public(z85.encode(secret)))
    neighbour_keys = {peer: _read(folder, peer_name, "public") for peer, peer_name in neighbours.items()}
    distinct_keys = {public, *neighbour_keys.values()}
    if len(distinct_keys) < 1 + len(neighbours):
        raise InputError(f"{folder}: two nodes share one key. Give each its own with `zoma keygen`.")
    return Keys(public, secret, neighbour_keys)


def _has_any_key(folder: Path, name: str) -> bool:
    return any(key_file(folder, name, kind).exists() for kind in ("secret", "public"))


def _write(folder: Path, name: str, kind: str, z85_key: bytes, mode: int) -> None:
    """Create a key file that has its permissions from the start. It is an error if the file exists."""
    descriptor = os.open(key_file(folder, name, kind), os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    with os.fdopen(descriptor, "w") as file:
        file.write(f"zoma-{kind}-key-{_FORMAT} {z85.decode(z85_key).hex()}\n")


def _read(folder: Path, name: str, kind: str) -> bytes:
    path = key_file(folder, name, kind)
    if not path.exists():
        raise InputError(
            f"{path}: the {kind} key of node {name} is missing. Run `zoma keygen` once, and copy to each "
            "host its own .secret file and all .public files. `security: none` runs without keys."
        )
    # The content is never quoted in an error: it may be a secret.
    line = read_text(path, _LONGEST_FILE).strip().lower()
    match = re.fullmatch(rf"zoma-{kind}-key-(?P<format>\d{{1,9}})\s+(?P<key>\S+)", line)
    if match:
        check_format(path, int(match["format"]), _FORMAT)
    if not match or not re.fullmatch("[0-9a-f]{64}", match["key"]):
        raise InputError(f"{path}: not a {kind} key. Copy it again from the folder that `zoma keygen` wrote.")
    return bytes.fromhex(match["key"])
