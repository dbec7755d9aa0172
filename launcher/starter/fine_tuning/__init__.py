"""The files that `zoma init --fine-tune` writes. The script is only copied, so this needs no torch."""

import json
import os
import string
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from zoma_node.errors import InputError

MODEL = "distilbert/distilgpt2"
LIBRARIES = ("torch", "transformers", "peft")
_LORA_RANK = 8
_SAMPLES = ("first.txt", "second.txt")


def files(folder: Path, texts: Sequence[Path], model: str, has_lora: bool) -> dict[Path, str]:
    """The content of each file, the experiment's first. Without `texts`, two samples are among them."""
    for path in texts:
        if not path.is_file():
            raise InputError(f"--text {path}: there is no such file. Name a text file for each node.")
    names = [os.path.relpath(path.resolve(), folder.resolve()) for path in texts] or list(_SAMPLES)
    shipped = resources.files(__name__)
    # JSON is YAML too, and keeps any name as text.
    experiment = string.Template((shipped / "experiment.yaml").read_text("utf-8")).substitute(
        nodes=len(names),
        model=json.dumps(str(Path(model).resolve()) if Path(model).is_dir() else model, ensure_ascii=False),
        texts=json.dumps(names, ensure_ascii=False),
        lora=_LORA_RANK if has_lora else 0,
    )
    contents = {
        folder / "experiment.yaml": experiment,
        folder / "finetune.py": (shipped / "finetune.py.in").read_text("utf-8"),
    }
    return contents if texts else contents | _samples(folder)


def _samples(folder: Path) -> dict[Path, str]:
    """The halves of the language reference, which every Python ships for its `help`."""
    from pydoc_data.topics import topics

    chapters = [" ".join(chapter.split()) for chapter in dict.fromkeys(topics.values())]
    return {
        folder / name: "\n".join(chapters[index :: len(_SAMPLES)]) + "\n"
        for index, name in enumerate(_SAMPLES)
    }
