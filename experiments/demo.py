"""`make demo`: the main job on a9a, or else on generated data. It takes the options of `zoma run`."""

import os
import sys
from pathlib import Path

import numpy as np
import yaml

import zoma
from zoma_node.data import known
from zoma_node.files.storage import write_text, writing

_MAIN_JOB = Path(__file__).resolve().with_name("a9a.yaml")
# A run takes the name of its file, so this one cannot pass for a9a.
_GENERATED_JOB = Path("runs", "demo-input", "generated-data.yaml")

# The generated data has the shape of a9a, whose features are one-hot groups.
_ROWS = 32_561
_POSITIVE_SHARE = 0.24
_MISSING_SHARE = 0.01
_GROUP_SIZES = (5, 8, 5, 16, 5, 7, 14, 6, 5, 2, 2, 2, 5, 41)


def generated_rows() -> str:
    """Return LIBSVM text. A row has at most one feature of each group, and is labelled by a noisy score."""
    stream = np.random.RandomState(0)  # unlike Generator, it draws the same in every NumPy version
    columns = []
    first = 1  # the number of the group's first feature, since 0 stands for a missing one
    for size in _GROUP_SIZES:
        shares = np.arange(1, size + 1) ** -1.5
        columns.append(first + stream.choice(size, _ROWS, p=shares / shares.sum()))
        first += size
    features = np.where(stream.rand(_ROWS, len(columns)) < _MISSING_SHARE, 0, np.transpose(columns))
    scores = np.r_[0, stream.randn(first - 1)][features].sum(axis=1) + stream.logistic(size=_ROWS)
    labels = np.where(scores > np.quantile(scores, 1 - _POSITIVE_SHARE), "+1", "-1")
    return "".join(
        f"{label} {' '.join(f'{feature}:1' for feature in row if feature)}\n"
        for label, row in zip(labels, features.tolist(), strict=True)
    )


def _write_generated_job() -> None:
    job = yaml.safe_load(_MAIN_JOB.read_bytes())
    data = _GENERATED_JOB.with_suffix(".svm")
    job["topology"] = str(_MAIN_JOB.parent / job["topology"])
    job["problem"]["data"] = data.name
    with writing(data.parent):
        data.parent.mkdir(parents=True, exist_ok=True)
    write_text(data, generated_rows())
    write_text(_GENERATED_JOB, yaml.safe_dump(job))


def _experiment_file() -> Path:
    # Give up soon on a silent site or name server. A slow download still goes on.
    known.SILENCE_SECONDS = 5.0
    os.environ.setdefault("RES_OPTIONS", "timeout:3 attempts:1")
    try:
        print(f"The data is a9a, from {known.fetch('a9a')}.", flush=True)
    except zoma.InputError as error:
        print(f"a9a is not at hand: {error}")
        print("Running on GENERATED data of the same shape. The results are not those of a9a.", flush=True)
        _write_generated_job()
        return _GENERATED_JOB
    return _MAIN_JOB


def main() -> None:
    try:
        command = [sys.executable, "-m", "zoma", "run", str(_experiment_file()), *sys.argv[1:]]
        os.execv(sys.executable, command)
    except zoma.ZomaError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
