"""The nodes' models at a round. Of a large one, records hold sketches, and few rounds have it whole."""

import numpy as np

from launcher.results.directory import RunDirectory
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import LARGE
from zoma_node.method.readings import FOLDED, folded
from zoma_node.store.models import Setup


class Snapshots:
    """Every array has a row for each node, and is None unless all of them have theirs."""

    def __init__(self, directory: RunDirectory, experiment: Experiment) -> None:
        self._directory, self._experiment = directory, experiment
        self.folders = [directory.node(name) for name in experiment.topology.names]
        self._setup = Setup()
        self._held: tuple[int, HostArray] | None = None  # the nodes may drop it while it is still needed

    @property
    def setup(self) -> Setup:
        if not self._setup.estimator:
            setups = (folder.status().run for folder in self.folders)
            self._setup = next((setup for setup in setups if setup.estimator), self._setup)
        return self._setup

    @property
    def are_sketches(self) -> bool:
        return self._size >= LARGE

    def recorded(self, round_: int) -> HostArray | None:
        """The models, or their sketches. Distances between sketches are about those between the models."""
        size, sketched = self._size, self.are_sketches
        shape, dtype = (len(self.folders), FOLDED if sketched else size), self._experiment.settings.dtype
        rows = np.empty(shape, float if sketched else dtype)
        for row, folder in zip(rows, self.folders, strict=True):
            if (snapshot := folder.snapshot(round_)) is None or len(snapshot) not in (size, len(row)):
                return None
            row[:] = folded(snapshot) if sketched else snapshot  # release 0.1.0 recorded any model whole
        return rows

    def readings(self, round_: int) -> HostArray | None:
        readings = [folder.reading(round_) for folder in self.folders]
        return None if any(own is None for own in readings) else np.array(readings)

    def models(self, round_: int) -> HostArray | None:
        if not self.are_sketches:
            return self.recorded(round_)
        if not (self._held and self._held[0] == round_):
            if (models := self._whole(round_)) is None:
                return None
            self._held = round_, models
        return self._held[1]

    def last_whole(self, round_: int) -> int | None:
        """The latest round up to that one whose models are at hand."""
        saved = [mark.round for mark in self._directory.shared_marks(self._experiment.topology.names)]
        rounds = {round_, *saved, *self.folders[0].model_rounds()} if self.are_sketches else {round_}
        return next((at for at in sorted(rounds)[::-1] if at <= round_ and self.models(at) is not None), None)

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

    def _whole(self, round_: int) -> HostArray | None:
        shape, settings = (len(self.folders), self._size), self._experiment.settings
        marks = [
            m for m in self._directory.shared_marks(self._experiment.topology.names) if m.round == round_
        ]
        models = None
        for node, folder in enumerate(self.folders):
            if (own := folder.kept_model(round_)) is None:
                own = folder.snapshot(round_)
            if (own is None or len(own) != shape[1]) and marks:
                own = folder.checkpoints.model(marks[-1])
            if own is None or len(own) != shape[1]:
                return None
            if settings.strategy == "scalars":  # the nodes have checked that they agree
                return np.broadcast_to(own, shape)
            models = np.empty(shape, settings.dtype) if models is None else models
            models[node] = own
        return models
