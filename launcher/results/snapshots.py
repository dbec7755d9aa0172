"""The nodes' models at a recorded round.

A node's snapshot of a round is its model. Of a large model it is only a sketch: a short random projection
that about keeps distances. The model itself is then only in a checkpoint, or where the node has kept it.
"""

from collections.abc import Collection

import numpy as np

from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import is_large
from zoma_node.method.readings import OwnReading
from zoma_node.method.sketch import SKETCH_SIZE, sketch
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Setup


class Snapshots:
    """A method that takes `nodes` returns a row for each of them, or None unless all of them have theirs."""

    def __init__(self, directory: RunDirectory, experiment: Experiment) -> None:
        self._directory = directory
        self._settings = experiment.settings
        self._names = experiment.topology.names
        self.folders = [directory.node(name) for name in self._names]
        self._setup = Setup()
        # The large models that were read last, by round and nodes. Their files may go while they are needed.
        self._cached: dict[tuple[int, ...], HostArray] = {}

    @property
    def setup(self) -> Setup:
        """What the nodes have agreed on. It is empty until one of them has written it."""
        if not self._setup.estimator:
            setups = (folder.status().run for folder in self.folders)
            self._setup = next((setup for setup in setups if setup.estimator), self._setup)
        return self._setup

    @property
    def are_sketches(self) -> bool:
        return is_large(self._model_size)

    def recorded(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        """Returns the snapshots: the models, or their sketches."""
        model_size = self._model_size
        are_sketches = self.are_sketches
        if are_sketches:
            rows = np.empty((len(nodes), SKETCH_SIZE))
        else:
            rows = np.empty((len(nodes), model_size), self._settings.dtype)
        for row, node in zip(rows, nodes, strict=True):
            snapshot = self.folders[node].snapshot(round_)
            if snapshot is None or len(snapshot) not in (model_size, len(row)):
                return None
            # Release 0.1.0 recorded even a large model whole. A sketch is its own sketch.
            row[:] = sketch(snapshot) if are_sketches else snapshot
        return rows

    def readings(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        """Returns each node's value of its objective, followed by its gradient estimate or a sketch of it."""
        readings = [self.folders[node].reading(round_) for node in nodes]
        return None if any(reading is None for reading in readings) else np.array(readings)

    def own_readings(self, round_: int, nodes: Collection[int]) -> dict[int, OwnReading]:
        """Returns them by node, or nothing unless all of those nodes have theirs."""
        readings = {}
        for node in nodes:
            vector = self.folders[node].own_reading(round_)
            if vector is None or len(vector) != len(OwnReading._fields):
                return {}
            readings[node] = OwnReading(*vector.tolist())
        return readings

    def models(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        """Returns the whole models."""
        if not self.are_sketches:
            return self.recorded(round_, nodes)
        key = (round_, *nodes)
        if key not in self._cached:
            models = self._large_models(round_, nodes)
            if models is not None:
                self._cached = {key: models}
        return self._cached.get(key)

    def whole_rounds(self) -> set[int]:
        """Returns the rounds at which a large model may be at hand."""
        checkpointed = {mark.round for mark in self._directory.shared_marks(self._names)}
        return checkpointed.union(*(folder.model_rounds() + folder.best_rounds() for folder in self.folders))

    def thin(self, result_round: int | None) -> None:
        """Once the nodes have ended, drops the copies of a large model that no result or resume needs."""
        if result_round is None or not self.are_sketches:
            return
        checkpoints = self._directory.shared_marks(self._names)
        is_checkpointed = bool(checkpoints) and checkpoints[-1].round == result_round
        if is_checkpointed:
            self._directory.prune(self._names, spares=0)
        checkpoint_has_result = is_checkpointed and not self._settings.keeps_result_apart
        for folder in self.folders:
            folder.drop_models(kept=[] if checkpoint_has_result else [result_round])

    @property
    def _model_size(self) -> int:
        return self.setup.dim_x + self.setup.dim_y

    def _large_models(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        shape = (len(nodes), self._model_size)
        models = None  # allocated only once there is something to put in
        for place, node in enumerate(nodes):
            model = self._large_model(self.folders[node], round_)
            if model is None:
                return None
            if self._settings.strategy == "scalars":  # all nodes have the same model, and have checked that
                return np.broadcast_to(model, shape)
            if models is None:
                models = np.empty(shape, self._settings.dtype)
            models[place] = model
        return models

    def _large_model(self, folder: NodeFolder, round_: int) -> HostArray | None:
        """Looks among the models that the node has kept, then its snapshots, then its checkpoints."""
        model = folder.kept_model(round_)
        if model is None:
            model = folder.snapshot(round_)
        if model is not None and len(model) == self._model_size:
            return model
        marks = [mark for mark in folder.checkpoints.listed() if mark.round == round_]
        model = folder.checkpoints.model(marks[-1]) if marks else None
        return model if model is not None and len(model) == self._model_size else None
