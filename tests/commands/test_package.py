"""The package as it is installed, and the direction of its imports."""

import ast
import graphlib
import shutil
import sys

import pytest

from tests.hosts.processes import run
from tests.needs import ROOT, need, need_programs
from tests.running import summary

LAYERS = ["zoma_node", "launcher", "zoma"]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the working tree, so that changes not yet committed are tested too."""
    need_programs("git")
    need((ROOT / ".git").exists(), "needs a git checkout")
    folder = tmp_path_factory.mktemp("repository")
    for name in run(["git", "ls-files", "--cached", "--others", "--exclude-standard"], cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "test"]):
        run([*git, *arguments], cwd=folder)
    return folder


@pytest.mark.slow
def test_it_installs_without_extras_and_runs_outside_the_checkout(tmp_path, repository):
    """pip builds a wheel on the way."""
    run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"])
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "env/bin/python"]
    run([*pip, "install", "--no-compile", f"git+{repository.as_uri()}"], timeout=250)
    zoma = tmp_path / "env/bin/zoma"
    assert "report" in run([zoma, "--help"])
    run([zoma, "run", "--out", "run", "--set", "rounds=20"], cwd=tmp_path)
    assert summary(tmp_path / "run")["rounds"] == 20
    for arguments, extra in ((["report", "run"], "report"), (["run", "--set", "backend=torch"], "torch")):
        with pytest.raises(RuntimeError, match=f"status 2:\nerror: .*needs the '{extra}' extra"):
            run([zoma, *arguments], cwd=tmp_path)


def test_imports_run_one_way():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for layer in LAYERS
        for path in (ROOT / layer).rglob("*.py")
    }
    graph = {module: set(imported_by(path, files)) - {module} for module, path in files.items()}
    for module, imported in graph.items():
        layer, *above = LAYERS[LAYERS.index(module.split(".")[0]) :]
        assert not [name for name in imported if name.split(".")[0] in above], module
        if module.startswith("zoma_node.method"):
            others = imported - {layer}  # the package itself has the log
            assert all(name.startswith((f"{layer}.method", f"{layer}.errors")) for name in others), module
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("zoma_node.method.round") < order.index("zoma_node.runtime.epoch")
    # Between folders too: by the one that holds a file, and by each one above it.
    for depth in range(2, 6):
        folder = {module: path.relative_to(ROOT).parent.parts[:depth] for module, path in files.items()}
        between = {name: set() for name in folder.values()}
        for module, imported in graph.items():
            between[folder[module]] |= {folder[name] for name in imported} - {folder[module]}
        graphlib.TopologicalSorter(between).prepare()


def imported_by(path, modules):
    for statement in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names if alias.name in modules)
        elif isinstance(statement, ast.ImportFrom) and statement.module in modules:
            for alias in statement.names:
                inner = f"{statement.module}.{alias.name}"
                yield inner if inner in modules else statement.module
