"""`zoma init`, `check` and `keygen`."""

import pytest

from launcher.cli import COMMANDS
from tests.needs import ROOT
from tests.running import zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError
from zoma_node.net.keys import load_keys, make_keys


def test_help_lists_every_command():
    printed = zoma("--help")
    assert all(f"\n  {command} " in printed for command in COMMANDS)


def test_init_writes_files_that_check_accepts_and_never_replaces_them(tmp_path):
    assert "zoma run 'my study/experiment.yaml'" in zoma("init", "my study", cwd=tmp_path)
    folder = tmp_path / "my study"
    before = sorted(tmp_path.rglob("*"))
    assert "is ready to run" in zoma("check", folder / "experiment.yaml", cwd=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before
    (folder / "topology.yaml").write_text("mine")
    assert "will not overwrite" in zoma("init", folder, status=2)
    assert (folder / "topology.yaml").read_text() == "mine"


def test_keygen_keeps_secrets_private_and_existing_keys_as_they_are(tmp_path):
    graph = tmp_path / "graph.txt"
    graph.write_text("a b\n")
    printed = zoma("keygen", graph)
    secret = tmp_path / "keys" / "a.secret"
    before = secret.read_text()
    assert secret.stat().st_mode & 0o777 == 0o600 and before.split()[1] not in printed
    graph.write_text("a b\nb c\n")
    assert "and kept 2" in zoma("keygen", graph)
    assert secret.read_text() == before
    assert load_keys(secret.parent, "a", {2: "c"}).neighbours[2] == load_keys(secret.parent, "c", {}).public


def test_a_wrong_key_file_is_named_and_never_quoted(tmp_path):
    make_keys(tmp_path, ["a", "b"])
    secret = (tmp_path / "b.secret").read_text()
    (tmp_path / "b.public").write_text(secret)
    with pytest.raises(InputError, match=r"b\.public: not a public key") as refusal:
        load_keys(tmp_path, "a", {1: "b"})
    assert secret.split()[1] not in str(refusal.value)
    with pytest.raises(InputError, match=r"c\.public: .* Run `zoma keygen`"):
        load_keys(tmp_path, "a", {2: "c"})


@pytest.mark.parametrize("file", sorted(ROOT.glob("experiments/*.yaml")), ids=lambda path: path.name)
def test_a_shipped_experiment_equals_its_resolved_form(tmp_path, file):
    experiment = load_experiment(file)
    experiment.save(tmp_path / "resolved.yaml")
    assert load_experiment(tmp_path / "resolved.yaml").resolved() == experiment.resolved()
