"""What hosts without internet need, fetched once and cached: ZOMA's dependencies and a base image."""

import fcntl
import hashlib
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.hosts.processes import run, wait_until

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CACHE = Path.home() / ".cache" / "zoma-tests"
PYPROJECT = Path(__file__).resolve().parents[2] / "pyproject.toml"
DOWNLOAD_SECONDS = 600


def wheelhouse():
    """A folder of the wheels that building and running ZOMA need, for the system's Python."""
    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))
    requirements = project["project"]["dependencies"] + project["build-system"]["requires"]
    version = run(["/usr/bin/python3", "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]).strip()
    digest = hashlib.sha256(" ".join(requirements).encode()).hexdigest()[:12]

    def download(folder):
        options = ["--only-binary", ":all:", "--python-version", version, "--dest", folder]
        run([sys.executable, "-m", "pip", "download", *options, *requirements], timeout=DOWNLOAD_SECONDS)

    return cached(f"wheels-{version}-{digest}", download)


def base_tarball():
    """A root file system laid out like the official slim Python image, with the wheels in /wheelhouse."""
    # Raise the number whenever _bootstrap changes what it makes.
    system, wheels = cached("debian-python-1.tar", _bootstrap), wheelhouse()

    def combine(path):
        shutil.copyfile(system, path)
        with tarfile.open(path, "a") as archive:
            archive.add(wheels, "wheelhouse")

    return cached(f"{system.stem}-{wheels.name}.tar", combine)


def _bootstrap(path):
    root = path.with_name("root")
    release, mirror = debian_source()
    options = ["--variant=minbase", "--include=python3,python3-venv"]
    # Its own mount namespace keeps a failed debootstrap from leaving /proc mounted in the cache.
    run(["unshare", "--mount", "debootstrap", *options, release, root, mirror], timeout=DOWNLOAD_SECONDS)
    # This puts python and pip in /usr/local/bin, and lets pip install there.
    run(["chroot", root, "/usr/bin/python3", "-m", "venv", "--system-site-packages", "/usr/local"])
    (root / "etc/apt/sources.list").write_text("")
    unused = ["var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale", "usr/share/man"]
    run(["tar", "-cf", path, "-C", root, *(f"--exclude=./{folder}/*" for folder in unused), "."])


def debian_source():
    """This machine's Debian release, and the mirror that apt reads it from."""
    release = run(["sh", "-c", ". /etc/os-release && echo $VERSION_CODENAME"]).strip()
    mirrors = run(["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {release}"]).split()
    if not mirrors:
        raise RuntimeError(f"apt knows no mirror for {release}: run apt-get update")
    return release, mirrors[0]


def cached(name, make):
    """Call `make(path)` in one process only, and publish the result only when it is whole."""
    path = CACHE / name
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        wait_until(lambda: _try_lock(lock), f"another process to make {path}", DOWNLOAD_SECONDS)
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                make(Path(scratch, name))
                Path(scratch, name).rename(path)
    return path


def _try_lock(file):
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


if __name__ == "__main__":
    print(base_tarball())
