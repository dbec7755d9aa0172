"""examples/language.py, and Hugging Face's own objects. In this process, since importing them is slow."""

import runpy

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

import zoma
from tests.needs import ROOT
from tests.problems.test_module_large import probe_of, started
from zoma_node.method import pieces

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "language.py"))


@pytest.fixture(scope="module")
def tokenizer():
    words = Tokenizer(models.WordLevel({"?": 0, "the": 1, "of": 2, "a": 3}, unk_token="?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=words, pad_token="?")


@pytest.mark.parametrize(("lora", "step"), [(0, None), (4, None)])
def test_the_held_out_loss_falls_and_the_weights_load_back(example, lora, step, recwarn):
    options = example["OPTIONS"] | {"lora": lora}
    result = (
        example["experiment"](options, rounds=20, step=step).changed(record_every=20).simulate(quiet=True)
    )
    assert result.metrics["worst"] < result.history["worst"][0] - 0.05
    model, held_out = example["trained"](result, options), example["passages"](options)[1]
    assert model(held_out[2], labels=held_out[2]).loss.item() == pytest.approx(
        result.metrics["code"], rel=1e-5
    )
    assert result.y.sum() == pytest.approx(1) and not result.summary["warnings"] and not recwarn.list


def test_a_checkpoint_is_loaded_with_its_tokenizer(example, tokenizer):
    saved = example["build"](example["OPTIONS"] | {"width": 8})
    for part in (saved, tokenizer):
        part.save_pretrained("saved")
    options = example["OPTIONS"] | {"checkpoint": "saved"}
    torch.testing.assert_close(example["build"](options).state_dict(), saved.state_dict())
    assert example["passages"](options)[0].unique().tolist() == [0, 1, 2, 3]


def test_a_large_transformer_is_probed_on_a_tokenizer_s_output(example, tokenizer, monkeypatch, caplog):
    def loss(model, y, batch):
        return model(**batch, labels=batch["input_ids"].to(model.device)).loss

    monkeypatch.setattr(pieces, "LARGE", 1)
    monkeypatch.setattr("zoma_node.problems.module_parts.large_probes._LAZY_BYTES", 0)
    model, texts = example["build"](example["OPTIONS"]), ["the end of a line", "a word"]
    problem = zoma.ModuleProblem(model, loss, tokenizer(texts, padding=True), batch_size=2)
    probe = probe_of(problem, started(problem), [0.01])
    found = problem.probed(probe, torch.tensor([0]))
    torch.nn.utils.vector_to_parameters(probe.part(slice(0, problem.dim_x)), model.parameters())
    truth = loss(model.eval(), None, tokenizer(texts, padding=True, return_tensors="pt"))
    assert found.item() == pytest.approx(truth.item(), rel=1e-5) and "copy of all" not in caplog.text
