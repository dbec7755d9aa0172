"""What would cross between the host and a GPU, counted on torch's meta device, whose tensors have no memory.

To count for an earlier release, run it on that one's code with the kinds of direction that it has.
"""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import zoma
from benchmarks.measuring import table
from zoma_node.config.experiment import build_experiment
from zoma_node.files.document import Source
from zoma_node.method.torch_arrays import TorchArrays
from zoma_node.runtime import assembly, planning

aten = torch.ops.aten
_READS_OF_A_NUMBER = (aten._local_scalar_dense.default, aten.item.default, aten.is_nonzero.default)  # noqa: SLF001
_COPIES = (aten._to_copy.default, aten.to.dtype_layout)  # noqa: SLF001


@dataclass
class Counts:
    uploads: int = 0
    uploaded_bytes: int = 0
    waits: int = 0  # the host reads something, and so waits for all that the device has been given
    downloaded_bytes: int = 0


class Crossings(TorchDispatchMode):
    """Counts inside `with`. Meta tensors have no values: a test reads as false, and a number as 1."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counts()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(kind is not torch.Tensor for kind in types):
            return NotImplemented  # a lazy weight goes first, so that what it does is counted too
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        target = kwargs.get("device")
        if func in _READS_OF_A_NUMBER and args[0].is_meta:
            return self._download(args[0]).item() and args[0].is_floating_point()
        if func in _COPIES and args[0].is_meta and str(target) == "cpu":
            return self._download(args[0]).to(kwargs.get("dtype") or args[0].dtype)
        if func is aten._unique2.default and args[0].is_meta:  # noqa: SLF001
            self._download(args[0])  # the size of its result depends on the values
            return args[0].flatten(), torch.empty_like(args[0]), args[0].flatten()
        if str(target) == "meta" or any(tensor.is_meta for tensor in tensors):
            for tensor in tensors:
                if tensor.is_cpu and tensor.ndim:  # a single number goes along with the kernel's launch
                    self.counts.uploads += 1
                    self.counts.uploaded_bytes += tensor.nbytes
        return func(*args, **kwargs)

    def _download(self, tensor: torch.Tensor) -> torch.Tensor:
        self.counts.waits += 1
        self.counts.downloaded_bytes += tensor.nbytes
        return torch.ones(tensor.shape, dtype=tensor.dtype)


class Transformer(nn.Module):
    """A decoder with tied embeddings."""

    def __init__(self, layers: int, width: int, words: int) -> None:
        super().__init__()
        self.words = nn.Embedding(words, width)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(layers))
        self.head = nn.Linear(width, words, bias=False)
        self.head.weight = self.words.weight

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        hidden = self.words(tokens)
        for block in self.blocks:
            hidden = block(hidden)
        return self.head(hidden)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.output = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        attended = nn.functional.scaled_dot_product_attention(*self.attention(hidden).chunk(3, -1))
        hidden = hidden + self.output(attended)
        return hidden + self.mlp(hidden)


def surprise(model: nn.Module, y: torch.Tensor, tokens: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return nn.functional.cross_entropy(model(tokens).flatten(0, 1), targets.flatten())


def on_meta(layers: int, width: int, words: int, **options) -> zoma.Problem:
    with torch.device("meta"):
        model = Transformer(layers, width, words)
    tokens = torch.zeros(100, 65, dtype=torch.long)
    problem = zoma.ModuleProblem(model, surprise, (tokens[:, :-1], tokens[:, 1:]), batch_size=16, **options)
    problem.arrays = TorchArrays("float32", "meta")
    problem.place(problem.arrays)
    return problem


def count_round(problem: zoma.Problem, **estimator) -> tuple[int, Counts, Counts]:
    """The probes of one round under `scalars`, and what crosses for them and for the update."""
    content = {
        "topology": {"nodes": 1, "graph": "ring"},
        "problem": {"kind": "python", "factory": "math:hypot"},
        "strategy": "scalars",
        "estimator": {"method": "gda", "batch": 1} | estimator,
        "dtype": "float32",
    }
    experiment = build_experiment(content, Source("meta", Path()), {}, "meta")
    parameters = planning.make_parameters(experiment, 0, [(problem.dim_x, 0)])
    node = assembly.make_estimator(experiment, problem, parameters, seed=0, node=0)
    z = problem.arrays.empty(problem.dim_x)
    with Crossings():  # the first round also tries the module out, and uploads a table
        state = node.update(node.init(z), z, 1, False)
    with Crossings() as probing:
        after = node.update(state, z, 2, False)
    combination = after.grace.unshared
    combination.numbers[:] = 1
    with Crossings() as updating:
        combination.add_to(z)
    return after.calls - state.calls, probing.counts, updating.counts


def crossings() -> None:
    problem = on_meta(layers=18, width=2048, words=50_257)

    def rows():
        for kind in ("sphere", "sign", "low-rank"):
            probes, probing, updating = count_round(problem, directions=kind, differences="two-sided")
            yield [
                kind,
                f"{probing.uploads / probes:,g}",
                f"{probing.uploaded_bytes / probes / 1e6:,.2f}",
                f"{probing.waits / probes:,g}",
                f"{updating.uploads:,}",
                f"{updating.uploaded_bytes / 1e6:,.2f}",
            ]

    heads = [
        "Directions",
        "Uploads a probe",
        "MB a probe",
        "Waits a probe",
        "Uploads an update",
        "MB an update",
    ]
    table(f"A two-sided difference of a transformer with {problem.dim_x:,} weights", heads, rows())
