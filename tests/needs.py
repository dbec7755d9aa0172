"""What a test needs from the machine. A lack skips the test for a user, and fails it in CI."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"


def need(present, reason):
    if present:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI must run this test, but it {reason}")
    pytest.skip(reason)


def need_root():
    need(os.geteuid() == 0, "needs root")


def need_programs(*names):
    missing = [name for name in names if not shutil.which(name)]
    need(not missing, f"needs {', '.join(missing)} on the PATH")


def need_model(name):
    """It is downloaded once, into Hugging Face's cache."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(name, "config.json")
    except Exception as error:
        need(False, f"needs the model {name} from Hugging Face: {error}")


def shared_file(name):
    """A machine with no ../shared at all skips even in CI, since nothing can install that folder."""
    path, reason = SHARED_DATA / name, f"needs the public data file ../shared/data/{name}"
    if not SHARED_DATA.parent.exists():
        pytest.skip(f"{reason}, and there is no ../shared")
    need(path.exists(), reason)
    return path


def only_first_quick(cases):
    """For `parametrize`. The first case is among the quick tests, and the others need more time."""
    first, *others = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in others)]
