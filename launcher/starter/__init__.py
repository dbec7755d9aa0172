"""The files that `zoma init` writes, which are also the example that a bare `zoma run` runs."""

import tempfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import InputError
from zoma_node.files.storage import write_text, writing
from zoma_node.method.draws import shared_stream

NAME = "example"


def write(folder: Path) -> list[Path]:
    """Write the files into `folder`, and return their paths, the experiment's first."""
    shipped = resources.files(__name__)
    texts = {
        folder / name: (shipped / name).read_text("utf-8") for name in ("experiment.yaml", "topology.yaml")
    }
    texts[folder / "data.csv"] = _two_noisy_classes()
    return write_new(folder, texts)


def write_new(folder: Path, texts: dict[Path, str]) -> list[Path]:
    """Write those files of the folder, unless any of them exists, and return their paths."""
    present = [str(path) for path in texts if path.exists()]
    if present:
        raise InputError(f"will not overwrite {', '.join(present)}. Name another folder.")
    with writing(folder, InputError):
        folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)


def example(folder: Path, overrides: Sequence[str]) -> Experiment:
    """Load the example from `folder`, after writing its files there if they are missing."""
    with tempfile.TemporaryDirectory() as scratch:  # a mistaken override must leave nothing behind
        load_experiment(write(Path(scratch))[0], overrides)
    experiment_file = folder / "experiment.yaml"
    return load_experiment(experiment_file if experiment_file.exists() else write(folder)[0], overrides)


def _two_noisy_classes(rows: int = 2000, features: int = 10) -> str:
    """Return CSV text of normal points, labelled ±1 by the sign of a noisy linear score."""
    rng = shared_stream(0, "start")
    points = rng.normals(rows, features) / 2
    weights = rng.normals(1, features)[0]
    labels = np.where(points @ weights + 0.3 * rng.normals(1, rows)[0] > 0, 1, -1)
    header = ",".join(f"f{column + 1}" for column in range(features))
    lines = [f"{header},label"]
    for point, label in zip(points, labels, strict=True):
        lines.append(",".join(f"{value:.3f}" for value in point) + f",{label}")
    return "\n".join(lines) + "\n"
