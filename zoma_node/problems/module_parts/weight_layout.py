"""Where each trainable weight of a module lies in the flat vector x."""

from torch import Tensor

from zoma_node.method.low_rank import Matrix

Weights = dict[str, Tensor]
"""Some of a module's parameters or buffers, by name."""


class WeightLayout:
    """The weights are flattened, and follow one another in the order given. Only their shapes are kept."""

    def __init__(self, weights: Weights) -> None:
        self.shapes = {name: weight.shape for name, weight in weights.items()}
        self.starts: dict[str, int] = {}  # the index in x of each weight's first entry
        self.size = 0
        for name, shape in self.shapes.items():
            self.starts[name] = self.size
            self.size += shape.numel()
        self._sizes = [shape.numel() for shape in self.shapes.values()]

    @property
    def matrices(self) -> list[Matrix]:
        """A weight with more than two axes counts as a matrix whose rows are along the first."""
        return [
            Matrix(self.starts[name], shape[0], shape[1:].numel())
            for name, shape in self.shapes.items()
            if len(shape) > 1 and min(shape[0], shape[1:].numel()) > 1
        ]

    def unflatten(self, x: Tensor) -> Weights:
        """The weights as views of x. If x has a row for each of several points, so has each weight."""
        flat_weights = x.split_with_sizes(self._sizes, -1)
        return {
            name: flat.reshape((*x.shape[:-1], *shape))
            for (name, shape), flat in zip(self.shapes.items(), flat_weights, strict=True)
        }
