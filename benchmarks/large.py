"""Large models and `strategy: scalars`: time beside MeZO, memory, disk and bytes."""

import contextlib
import json
import os
import statistics
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import zoma
from benchmarks.measuring import ROOT, in_turns, table, timed

_GPT2 = {"layers": 15, "width": 768, "length": 32, "batch_size": 4, "held_out": 4}
_SMALL = {"layers": 2, "width": 64, "length": 32, "batch_size": 8}
_GDA = {"method": "gda", "start": "directions", "differences": "two-sided", "batch": 1}


class Run(NamedTuple):
    result: zoma.Result
    records: list[list[dict[str, Any]]]  # by node
    first_round: float  # seconds from a node's start to the end of its first recorded round
    most_disk: int
    last_disk: int

    @property
    def memory(self) -> int:
        return max(node["peak_memory"] for node in self.result.summary["nodes"].values())

    def each_round(self, *keys: str) -> float:
        """The mean over the nodes, from the first record after the start to the last."""

        def rate(first: dict[str, Any], last: dict[str, Any]) -> float:
            before, after = first["cost"], last["cost"]
            for key in keys:
                before, after = before[key], after[key]
            return float((after - before) / (last["round"] - first["round"]))

        return statistics.mean(rate(records[1], records[-1]) for records in self.records)


def plain(context: zoma.Context) -> zoma.Problem:
    """The example's language model with no y, which is what MeZO can train."""
    from examples import language

    options = language.OPTIONS | context.options
    training, held_out = (tokens.flatten(0, 1) for tokens in language.passages(options))
    return zoma.ModuleProblem(
        language.build(options),
        lambda model, y, tokens: language.surprise(model, tokens).mean(),
        training[context.node :: context.nodes],
        batch_size=options["batch_size"],
        metrics=lambda model, y: {"held_out": language.surprise(model, held_out).mean()},
    )


def bowl(x: np.ndarray, y: np.ndarray, sample: int, node: int) -> float:
    """It makes no vector of its own."""
    return float(x @ x) / 2 - float(x[node::1000].sum())


def transformer() -> None:
    """The example's game, with `auto`."""
    run = run_nodes(
        _language(_GPT2, "examples.language:make"), 3, rounds=40, step_x="auto", estimator={"batch": 2}
    )
    base = run_nodes(
        _language({}, "examples.language:make"), 3, rounds=2, step_x="auto", estimator={"batch": 2}
    )
    history, summary, weights = run.result.history, run.result.summary, len(run.result.x)
    figures = {
        "Weights": f"{weights:,}",
        "Seconds from a node's start to the end of round 0": f"{run.first_round:.0f}",
        "Held-out loss on the worst text": f"{history['worst'][0]:.3f} to {history['worst'][-1]:.3f}",
        "Verdict": run.result.verdict,
        "Wire bytes a link and round, both ways, with the start": f"{summary['bytes']['wire'] / 3 / 40:,.0f}",
        "The same on the busiest link": f"{_busiest(summary) / 40:,.0f}",
        "Bytes a weight over a small model's node": f"{(run.memory - base.memory) / weights:.1f}",
        "Models a node in the run directory: at most, and at the end": _on_disk(run),
    }
    table("A transformer on 3 nodes, 40 rounds", ["", ""], figures.items())


def beside_mezo() -> None:
    """Each turn is a run of real nodes, or some steps of MeZO, on one thread each."""
    mezo, rounds = _mezo(_GPT2, 1e-5), 12
    settings = {"rounds": rounds, "record_every": rounds // 3, "checkpoint_every": rounds, "step_x": 1e-5}
    contenders = {
        "MeZO": timed(mezo.step, 3),
        "one node": lambda: run_nodes(_language(_GPT2), 1, **settings).each_round("seconds", "rounds"),
        "each of 3 nodes, processor time": lambda: run_nodes(_language(_GPT2), 3, **settings).each_round(
            "seconds", "cpu"
        ),
    }
    seconds = in_turns(contenders, 2)
    rows = ([name, f"{took:.2f}", f"{took / seconds['MeZO']:.2f}"] for name, took in seconds.items())
    table(
        "A round of two forward passes, with records and the last checkpoint", ["", "Seconds", "/ MeZO"], rows
    )


def learning_beside_mezo() -> None:
    passes, seeds, steps = 4000, (0, 1, 2), (3e-4, 1e-3, 3e-3)

    def of_mezo(step: float, seed: int) -> float:
        mezo = _mezo(_SMALL, step, seed)
        for _ in range(passes // 2):
            mezo.step()
        return _held_out(mezo.model)

    def of_zoma(step: float | str, seed: int) -> float:
        experiment = _experiment(
            _language(_SMALL), 3, step_x=step, max_calls=passes, record_every=10**6, seed=seed
        )
        with tempfile.TemporaryDirectory() as folder:
            return experiment.simulate(f"{folder}/run", quiet=True).metrics["held_out"]

    def rows() -> Iterator[list[object]]:
        for name, reach, tried in (("MeZO", of_mezo, steps), ("ZOMA", of_zoma, [3 * step for step in steps])):
            best = min(tried, key=lambda step: np.nan_to_num(reach(step, 9), nan=np.inf))
            yield [f"{name}, the best of 3 steps: {best:g}", *(f"{reach(best, seed):.3f}" for seed in seeds)]
        yield ["ZOMA, auto", *(f"{of_zoma('auto', seed):.3f}" for seed in seeds)]

    start = _held_out(_mezo(_SMALL, 0).model)
    table(
        f"Held-out loss after {passes:,} forward passes, from {start:.3f}",
        ["", *map("seed {}".format, seeds)],
        rows(),
    )


def memory() -> None:
    kinds = {
        "function": lambda size: {"objective": "benchmarks.large:bowl", "dim_x": 20_000_000 * size or 10},
        "module": lambda size: _language(_GPT2 | {"layers": 3} if size else {}),
    }
    ways = [
        ("scalars", "gda"),
        ("scalars", "storm"),
        *((strategy, "gda") for strategy in ("ed", "extra", "gt")),
        ("ed", "storm"),
    ]

    def rows() -> Iterator[list[object]]:
        for kind, problem in kinds.items():
            base = run_nodes(problem(0), 3, rounds=2, step_x=1e-9).memory
            for strategy, method in ways if kind == "function" else ways[:3:2]:
                run = run_nodes(
                    problem(1), 3, strategy=strategy, estimator={"method": method}, rounds=8, step_x=1e-9
                )
                weights = len(run.result.x)
                yield [
                    kind,
                    f"{weights:,}",
                    strategy,
                    method,
                    f"{(run.memory - base) / weights:.1f}",
                    _on_disk(run),
                ]

    heads = ["Problem", "Weights", "Strategy", "Estimator", "Bytes a weight", "Models a node on disk"]
    table("Float32 on a ring of 3, 8 rounds", heads, rows())


def classifier_bytes() -> None:
    """With half the paper's samples in a round, and so with half its steps."""
    halved = {"estimator": {"batch": 50}, "step_x": 0.025, "step_y": 0.05, "rounds": 2000}
    ed = zoma.Experiment(
        ROOT / "experiments/fair-classifier.yaml", topology={"nodes": 4, "graph": "ring"}, **halved
    )

    def rows() -> Iterator[list[object]]:
        wires = []
        for strategy in ("ed", "scalars"):
            with tempfile.TemporaryDirectory() as folder:
                result = ed.changed(strategy=strategy).run(f"{folder}/run", quiet=True)
            wires.append(result.summary["bytes"]["wire"])
            accuracy, seconds = (
                result.history["test_accuracy"][-5:].mean(),
                sum(node["seconds"]["cpu"] for node in result.summary["nodes"].values()),
            )
            yield [
                strategy,
                f"{accuracy:.3f}",
                f"{wires[-1] / 1e6:,.1f}",
                f"{wires[0] / wires[-1]:.0f}",
                f"{seconds:.0f}",
            ]

    heads = ["Strategy", "Test accuracy", "MB on the wire", "Times fewer", "Processor seconds"]
    table("The fair classifier on a ring of 4", heads, rows())


def scalars_with_more_nodes() -> None:
    """The objective costs next to nothing, so this is the time of the strategy alone."""
    problem, settings = (
        {"objective": "benchmarks.large:bowl", "dim_x": 1_000_000},
        {"rounds": 30, "step_x": 1e-9},
    )

    def rows() -> Iterator[list[object]]:
        for nodes in (2, 4, 8, 16, 32):
            runs = [
                run_nodes(problem, nodes, strategy=strategy, record_every=10, **settings)
                for strategy in ("scalars", "ed")
            ]
            seconds = [run.each_round("seconds", "cpu") for run in runs]
            wire = [f"{run.result.summary['bytes']['wire'] / nodes / 30:,.0f}" for run in runs]
            yield [nodes, f"{seconds[0] * 1e3:.1f}", f"{seconds[0] / seconds[1]:.2f}", *wire]

    heads = ["Nodes", "Processor ms a node and round", "/ ED", "Wire bytes a node and round", "ED's"]
    table("A million unknowns and one direction a node, on a ring", heads, rows())


def _language(options: dict[str, int], factory: str = "benchmarks.large:plain") -> dict[str, Any]:
    return {"factory": factory, "options": options}


def _experiment(problem: dict[str, Any], nodes: int, **settings: Any) -> zoma.Experiment:
    topology = {"nodes": nodes, "graph": "ring"}
    common = zoma.Experiment(
        topology=topology, problem=problem, strategy="scalars", estimator=_GDA, dtype="float32"
    )
    return common.changed(**settings)


def run_nodes(problem: dict[str, Any], nodes: int, **settings: Any) -> Run:
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        out, sizes, over = Path(folder, "run"), [0], threading.Event()

        def watch() -> None:
            while not over.wait(0.1):
                with contextlib.suppress(OSError):
                    sizes.append(_bytes_in(out))

        threading.Thread(target=watch, daemon=True).start()
        try:
            result = _experiment(problem, nodes, **settings).run(out, quiet=True)
        finally:
            over.set()
        records = [
            [*map(json.loads, path.read_text().splitlines())] for path in out.glob("nodes/*/metrics.jsonl")
        ]
        # The first round adds its reading to the snapshot of the start.
        ends = [(node / "snapshots/000000000.npy").stat().st_mtime for node in out.glob("nodes/*")]
        first_round = max(ends) - (out / "launch.json").stat().st_mtime
        return Run(result, records, first_round, max(*sizes, _bytes_in(out)), _bytes_in(out))


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _on_disk(run: Run) -> str:
    return " and ".join(f"{size / run.result.node_x.nbytes:.1f}" for size in (run.most_disk, run.last_disk))


def _busiest(summary: dict[str, Any]) -> int:
    wires = {(link["from"], link["to"]): link["wire"] for link in summary["links"]}
    return int(max(wire + wires[ends[::-1]] for ends, wire in wires.items()))


def _mezo(options: dict[str, int], step: float, seed: int = 0) -> Any:
    import torch

    from benchmarks.mezo import Mezo
    from examples import language

    torch.set_num_threads(1)
    options = language.OPTIONS | options
    training = language.passages(options)[0].flatten(0, 1)

    def batches(rng: np.random.Generator) -> Any:
        return training[rng.choice(len(training), options["batch_size"], replace=False)]

    return Mezo(
        language.build(options), lambda *given: language.surprise(*given).mean(), batches, step, seed=seed
    )


def _held_out(model: Any) -> float:
    from examples import language

    return (
        language.surprise(model, language.passages(language.OPTIONS | _SMALL)[1].flatten(0, 1)).mean().item()
    )
