"""Package indexes in folders, whose `torch` holds nothing but its version."""

import zipfile

ZOMA_WHEEL = "zoma-1-py3-none-any.whl"


def write_indexes(folder):
    """`usual` and `cpu`, beside a ZOMA that only asks for torch."""
    for index, version in (("usual", "2.9.0"), ("cpu", "2.9.0+cpu")):
        place = folder / index / "torch"
        place.mkdir(parents=True)
        name = _wheel(place, "torch", version)
        (place / "index.html").write_text(f'<!DOCTYPE html><a href="{name}">{name}</a>')
    _wheel(folder, "zoma", "1", "Provides-Extra: torch", "Requires-Dist: torch>=2.3; extra == 'torch'")
    (folder / "requirements.txt").touch()


def _wheel(folder, name, version, *more):
    info = f"{name}-{version}.dist-info"
    file = f"{name}-{version}-py3-none-any.whl"
    with zipfile.ZipFile(folder / file, "w") as wheel:
        wheel.writestr(f"{name}.py", f"print({version!r})")
        lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}", *more]
        wheel.writestr(f"{info}/METADATA", "\n".join(lines))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")
    return file
