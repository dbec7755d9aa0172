"""`python -m manual`: write the generated pages."""

import sys

from manual import commands, keys, python_api
from manual.source import ROOT, Undocumented

PAGES = {"keys.md": keys.page, "commands.md": commands.page, "python-api.md": python_api.page}
FOLDER = ROOT / "docs" / "reference"


def main() -> None:
    try:
        texts = {name: page() for name, page in PAGES.items()}
    except Undocumented as error:
        sys.exit(f"error: {error}")
    for name, text in texts.items():
        (FOLDER / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
