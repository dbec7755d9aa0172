"""CURVE keys on disk: `NAME.secret` stays on its node, and `NAME.public` goes to its neighbours.

Each file is one line: a label that carries the format's version, and 32 bytes in hexadecimal.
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


@dataclass(frozen=True)
class Keys:
    public: bytes
    secret: bytes = field(repr=False)
    neighbours: Mapping[int, bytes]


def key_file(folder: Path, name: str, kind: str) -> Path:
    return folder / f"{name}.{kind}"


def make_keys(folder: Path, names: Sequence[str]) -> list[str]:
    """Give a key pair to each node that has none, and return those nodes. No key is ever replaced."""
    new = [
        name for name in names if not any(key_file(folder, name, k).exists() for k in ("secret", "public"))
    ]
    with writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in new:
            public, secret = zmq.curve_keypair()
            _write(folder, name, "secret", secret, 0o600)
            _write(folder, name, "public", public, 0o644)
    return new


def load_keys(folder: Path, name: str, neighbours: Mapping[int, str]) -> Keys:
    secret = _read(folder, name, "secret")
    if (path := key_file(folder, name, "secret")).stat().st_mode & 0o077:
        log.warning("other users can read %s: run `chmod 600` on it", path)
    public = zmq.curve_public(z85.encode(secret))
    keys = Keys(
        z85.decode(public), secret, {at: _read(folder, peer, "public") for at, peer in neighbours.items()}
    )
    if len({keys.public, *keys.neighbours.values()}) <= len(neighbours):
        raise InputError(f"{folder}: two nodes share one key. Give each its own with `zoma keygen`.")
    return keys


def _write(folder: Path, name: str, kind: str, key: bytes, mode: int) -> None:
    descriptor = os.open(key_file(folder, name, kind), os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    with os.fdopen(descriptor, "w") as file:
        file.write(f"zoma-{kind}-key-1 {z85.decode(key).hex()}\n")


def _read(folder: Path, name: str, kind: str) -> bytes:
    path = key_file(folder, name, kind)
    if not path.exists():
        raise InputError(
            f"{path}: the {kind} key of node {name} is missing. Run `zoma keygen` once, and copy to each "
            "host its own .secret file and all .public files. `security: none` runs without keys."
        )
    # The content is never quoted in an error: it may be a secret.
    match = re.fullmatch(rf"zoma-{kind}-key-(\d{{1,9}})\s+(\S+)", read_text(path, 4096).strip().lower())
    if match:
        check_format(path, int(match[1]), 1)
    if not match or not re.fullmatch("[0-9a-f]{64}", match[2]):
        raise InputError(f"{path}: not a {kind} key. Copy it again from the folder that `zoma keygen` wrote.")
    return bytes.fromhex(match[2])
