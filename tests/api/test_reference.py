"""The generated pages of the reference are up to date, and leave nothing out."""

import importlib
import re
from types import NoneType

import pytest

import zoma
from launcher.cli import COMMANDS
from manual import keys, source
from manual.__main__ import FOLDER, PAGES
from tests.needs import ROOT
from zoma_node.files.schema import Section

PACKAGES = ("zoma", "zoma_node", "launcher")


def committed(name):
    return (FOLDER / name).read_text(encoding="utf-8")


def with_subclasses(model):
    return {model}.union(*map(with_subclasses, model.__subclasses__()))


def models_of_files():
    """Every `Section` that the source defines, whether or not the generator knows of it."""
    for package in PACKAGES:
        for file in (ROOT / package).rglob("*.py"):
            if re.search(
                r"^class \w+\(\w*(Section|Settings)\)", file.read_text(encoding="utf-8"), re.MULTILINE
            ):
                importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
    return [model for model in with_subclasses(Section) if model.__module__.split(".")[0] in PACKAGES]


def new_keys(model):
    return {
        field.alias or name
        for name, field in model.model_fields.items()
        if name not in model.__base__.model_fields and field.annotation is not NoneType
    }


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_what_the_source_gives(name):
    assert committed(name) == PAGES[name](), "run `python -m manual`"


def test_the_keys_of_every_model_stand_together_in_a_table():
    blocks = committed("keys.md").split("\n\n")
    tables = [set(re.findall(r"^\| `(\w+)` \|", block, re.MULTILINE)) for block in blocks]
    models = [model for model in models_of_files() if model is not Section]
    assert len(models) > 20
    assert not [model for model in models if not any(new_keys(model) <= table for table in tables)]


def test_every_public_name_and_command_has_a_heading():
    assert not [name for name in dir(zoma) if f"\n## `{name}`\n" not in committed("python-api.md")]
    assert not [name for name in COMMANDS if f"\n## zoma {name}\n" not in committed("commands.md")]


@pytest.mark.parametrize(
    "row",
    [
        "| `strategy` | `ed`, `extra`, `gt`, `scalars` or `FILE:NAME` | `ed` |",
        "| `self` | number ≥&nbsp;0, <&nbsp;1 |  |",
        "| `latency` | time with a unit |  |",
        "| `command` | text, or a list of words | required |",
    ],
)
def test_values_and_defaults_are_given_as_a_user_writes_them(row):
    assert row in keys.page()


def test_a_key_without_a_docstring_is_refused(monkeypatch):
    # This model only checks one form of the topology's `nodes`, so its field has no docstring.
    model = importlib.import_module("zoma_node.topology.schema").NodeCount
    monkeypatch.setattr(keys, "PARTS", [keys.Part("Count", {model: "Text."}, ())])
    with pytest.raises(source.Undocumented, match="`nodes`"):
        keys.page()
