"""A wheel of the ZOMA that is running, packed from its installed files. It needs no checkout or index."""

import base64
import functools
import hashlib
import io
import re
import zipfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from zoma_node.errors import InputError

_PACKAGES = ("zoma", "zoma_node", "launcher")
_INSTALLED = Path(__file__).resolve().parents[2]
_DOCKERFILE = "launcher/backends/containers/Dockerfile"
_DESCRIPTION = b"Wheel-Version: 1.0\nGenerator: zoma\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


class Wheel(NamedTuple):
    name: str
    content: bytes


def dockerfile() -> bytes:
    packed = _INSTALLED / _DOCKERFILE
    return (packed if packed.exists() else _INSTALLED / "docker" / "Dockerfile").read_bytes()


@functools.cache
def own_wheel() -> Wheel:
    """Pack the running ZOMA as a wheel. The same files always give the same bytes."""
    distribution = _distribution()
    files = {
        path.relative_to(_INSTALLED).as_posix(): path.read_bytes()
        for package in _PACKAGES
        for path in (_INSTALLED / package).rglob("*")
        if path.is_file() and path.parent.name != "__pycache__" and not path.name.startswith(".")
    }
    files = dict(sorted((files | {_DOCKERFILE: dockerfile()}).items()))
    info = f"zoma-{distribution.version}.dist-info"
    for name in ("METADATA", "entry_points.txt"):
        files[f"{info}/{name}"] = (distribution.read_text(name) or "").encode()
    files[f"{info}/WHEEL"] = _DESCRIPTION
    record = [f'"{name}",sha256={_hashed(content)},{len(content)}\n' for name, content in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16  # a regular file, rw-r--r--
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return Wheel(f"zoma-{distribution.version}-py3-none-any.whl", packed.getvalue())


def extra(name: str) -> list[str]:
    """The requirements that an extra of ZOMA's adds."""
    parts = (line.partition(";") for line in _distribution().requires or ())
    return [requirement.strip() for requirement, _, marker in parts if name in re.findall(r"\w+", marker)]


def requirements_file(lines: tuple[str, ...]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def digest(*parts: bytes | str) -> str:
    """Return a short hash of the parts, which names what gets installed."""
    hashes = (hashlib.sha256(part.encode() if isinstance(part, str) else part).digest() for part in parts)
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:12]


def _distribution() -> metadata.Distribution:
    try:
        return metadata.distribution("zoma")
    except metadata.PackageNotFoundError:
        raise InputError("ZOMA is not installed here. In its source folder, run: pip install .") from None


def _hashed(content: bytes) -> str:
    """Return a file's hash as a wheel's RECORD writes it."""
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
