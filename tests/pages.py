"""Following a page of the manual as its reader would: saving its files, and typing its commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.needs import ROOT

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_FILE_NAME = re.compile(r"# (\S+\.\w+)\n")


def sections(page):
    """The text under each second-level heading, by that heading."""
    _, *parts = re.split(r"^## (.+)\n", (ROOT / "docs" / page).read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def follow(text, folder, env=os.environ):
    """Each command must print what a block of text after it shows, in which `...` stands for anything."""
    env = {**env, "PATH": f"{Path(sys.executable).parent}:{env['PATH']}"}
    blocks = _BLOCK.findall(text)
    for (language, content), (next_language, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if name := _FILE_NAME.match(content):
            Path(folder, name[1]).write_text(content)
        elif language == "sh":
            shown = shown if next_language == "text" else ""
            ended = subprocess.run(
                ["sh", "-ec", content], cwd=folder, env=env, capture_output=True, text=True, timeout=240
            )
            printed = ended.stdout + ended.stderr
            assert ended.returncode == (2 if shown.startswith("error:") else 0), printed
            assert_shows(printed, shown)


def assert_shows(printed, shown):
    parts = (re.escape(" ".join(part.split())) for part in shown.split("..."))
    assert re.search(".*".join(parts), " ".join(printed.split())), printed
