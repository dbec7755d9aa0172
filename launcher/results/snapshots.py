"""The nodes' models at a round. Of a large one, records hold sketches, and few rounds have it whole."""

from collections.abc import Collection

import numpy as np

from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import LARGE
from zoma_node.method.sketch import SKETCH_SIZE, sketch
from zoma_node.store.models import Setup


class Snapshots:
    """Every array has a row for each of `nodes`, and is None unless all of them have theirs."""

    def __init__(self, directory: RunDirectory, experiment: Experiment) -> None:
        self._directory, self._experiment = directory, experiment
        self.folders = [directory.node(name) for name in experiment.topology.names]
        self._setup = Setup()
        self._held: dict[object, HostArray] = {}  # the nodes may drop it while it is still needed

    @property
    def setup(self) -> Setup:
        if not self._setup.estimator:
            setups = (folder.status().run for folder in self.folders)
            self._setup = next((setup for setup in setups if setup.estimator), self._setup)
        return self._setup

    @property
    def are_sketches(self) -> bool:
        return self._size >= LARGE

    def recorded(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        """The models, or their sketches. Distances between sketches are about those between the models."""
        size, sketched = self._size, self.are_sketches
        shape, dtype = (len(nodes), SKETCH_SIZE if sketched else size), self._experiment.settings.dtype
        rows = np.empty(shape, float if sketched else dtype)
        for row, node in zip(rows, nodes, strict=True):
            if (snapshot := self.folders[node].snapshot(round_)) is None or len(snapshot) not in (
                size,
                len(row),
            ):
                return None
            row[:] = sketch(snapshot) if sketched else snapshot  # release 0.1.0 recorded any model whole
        return rows

    def readings(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        readings = [self.folders[node].reading(round_) for node in nodes]
        return None if any(own is None for own in readings) else np.array(readings)

    def models(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        if not self.are_sketches:
            return self.recorded(round_, nodes)
        if (key := (round_, *nodes)) not in self._held and (models := self._whole(round_, nodes)) is not None:
            self._held = {key: models}
        return self._held.get(key)

    def whole_rounds(self) -> set[int]:
        """Those at which a large model may be at hand."""
        saved = self._directory.shared_marks(self._experiment.topology.names)
        return {mark.round for mark in saved}.union(*(folder.model_rounds() for folder in self.folders))

    def thin(self, round_: int | None) -> None:
        """Once the nodes have ended, keep a large model in one checkpoint, and at the result's round."""
        names = self._experiment.topology.names
        if round_ is None or not self.are_sketches:
            return
        if is_saved := round_ in [mark.round for mark in self._directory.shared_marks(names)[-1:]]:
            self._directory.prune(names, spares=0)
        for folder in self.folders:
            folder.drop_models(
                kept=[] if is_saved and not self._experiment.settings.keeps_result_apart else [round_]
            )

    @property
    def _size(self) -> int:
        return self.setup.dim_x + self.setup.dim_y

    def _whole(self, round_: int, nodes: Collection[int]) -> HostArray | None:
        shape, settings, models = (len(nodes), self._size), self._experiment.settings, None
        for at, folder in enumerate(self.folders[node] for node in nodes):
            if (own := folder.kept_model(round_)) is None:
                own = folder.snapshot(round_)
            marks = [mark for mark in folder.checkpoints.listed() if mark.round == round_]
            if (own is None or len(own) != shape[1]) and marks:
                own = folder.checkpoints.model(marks[-1])
            if own is None or len(own) != shape[1]:
                return None
            if settings.strategy == "scalars":  # the nodes have checked that they agree
                return np.broadcast_to(own, shape)
            models = np.empty(shape, settings.dtype) if models is None else models
            models[at] = own
        return models
