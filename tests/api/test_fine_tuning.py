"""`zoma init --fine-tune`, on the pretrained DistilGPT2. In this process, since its imports are slow."""

import runpy
import subprocess
from pathlib import Path

import pytest
import torch
import yaml

import zoma
from launcher.starter.fine_tuning import MODEL
from tests.needs import need_model
from tests.problems.test_module_large import largest_allocation, probe_of, started
from tests.running import ZOMA

pytestmark = pytest.mark.slow

VERSE = "Zoma zips, and zoma zaps; zoma never takes its naps.\n"
GROUPED = {"directions_per_sample": 8}  # which so short a run would not get by itself
BRIEF = {"length": 12, "batch_size": 1, "held_out": 2}


def initialised(*arguments):
    subprocess.run([*ZOMA, "init", "work", *arguments], check=True)
    return runpy.run_path("work/finetune.py")


@pytest.mark.parametrize("lora", [False, True])
def test_it_learns_the_users_texts_and_saves_what_hugging_face_loads(lora):
    need_model(MODEL)
    import peft
    import transformers

    Path("a: b.txt").write_text(VERSE * 30, "utf-16")
    Path("ü.txt").write_bytes((VERSE * 20).replace("\n", "\r\n").encode("utf-8-sig"))
    script = initialised("--text", "a: b.txt", "--text", "ü.txt", *["--lora"] * lora)
    options = yaml.safe_load(Path("work/experiment.yaml").read_text("utf-8"))["problem"]["options"] | BRIEF
    experiment = zoma.Experiment(
        "work/experiment.yaml", problem={"options": options}, estimator=GROUPED, max_calls=90, record_every=99
    )
    result = experiment.simulate("run", quiet=True)
    assert (
        result.metrics["held_out_loss"] < result.history["held_out_loss"][0]
        and not result.summary["warnings"]
    )
    assert len(result.x) == (147_456 if lora else 81_912_576)

    script["save"]("run", "tuned")
    loader = peft.AutoPeftModelForCausalLM if lora else transformers.AutoModelForCausalLM
    model = loader.from_pretrained("tuned")
    tokens = torch.cat([script["passages"](Path(name), options)[1] for name in ("a: b.txt", "ü.txt")])
    assert model(tokens, labels=tokens).loss.item() == pytest.approx(
        result.metrics["held_out_loss"], rel=1e-5
    )


def test_a_probe_of_low_rank_is_the_dense_one_and_writes_out_no_matrix():
    """DistilGPT2 has `Conv1D` layers, and its embedding is tied to its head."""
    need_model(MODEL)
    script = initialised("--fine-tune")
    options = BRIEF | {"model": MODEL, "texts": ["first.txt"]}
    model = script["build"](options)
    tokens = script["passages"](Path("work/first.txt"), options)[0][:1, :4]
    problem = zoma.ModuleProblem(model, script["loss"], tokens)
    probe = probe_of(problem, started(problem), [1e-3], "low-rank")
    found = problem.probed(probe, torch.tensor([0]))
    assert largest_allocation(lambda: problem.probed(probe, torch.tensor([0]))) < 4 * 768 * 768
    with torch.no_grad():
        before = script["loss"](model.eval(), None, tokens)
        torch.nn.utils.vector_to_parameters(probe.part(slice(0, problem.dim_x)), model.parameters())
        after = script["loss"](model, None, tokens)
    assert abs(found - after) < 1e-2 * abs(after - before)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"caf\xe9 " * 500, "UTF-8"), ("wide ".encode("utf-16-le") * 500, "UTF-8"), (b"brief", "at least 320")],
)
def test_a_file_that_will_not_do_is_named(content, cause):
    need_model(MODEL)
    Path("mine.txt").write_bytes(content)
    initialised("--text", "mine.txt")
    with pytest.raises(zoma.InputError, match=f"mine.txt: .*{cause}"):
        zoma.Experiment("work/experiment.yaml").simulate(quiet=True)


def test_a_missing_file_leaves_nothing_behind():
    outcome = subprocess.run([*ZOMA, "init", "work", "--text", "gone.txt"], capture_output=True, text=True)
    assert outcome.returncode and "gone.txt: there is no such file" in outcome.stderr
    assert not Path("work").exists()
