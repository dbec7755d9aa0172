"""One node's part in the algorithm."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from zoma_node import assembly, recovery
from zoma_node.errors import RunError, ZomaError
from zoma_node.experiment import Experiment
from zoma_node.identity import Identity
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.draws import Array, Draws
from zoma_node.method.grace import GraceState
from zoma_node.method.strategies import StrategyState
from zoma_node.monitor import Monitor
from zoma_node.net.codec import BITS
from zoma_node.net.messages import Facts
from zoma_node.net.mixer import CompressingMixer, Mixer
from zoma_node.net.peers import Peers
from zoma_node.net.protocol import CLOSING, RESUMING
from zoma_node.net.shaper import piece_bytes
from zoma_node.problems.base import Problem
from zoma_node.problems.user_code import failure
from zoma_node.records import NodeFolder
from zoma_node.recovery import Mark

log = logging.getLogger("zoma")


class Node:
    def __init__(
        self,
        experiment: Experiment,
        index: int,
        problem: Problem,
        seed: int,
        peers: Peers,
        folder: NodeFolder,
        identity: Identity,
        monitor: Monitor,
        heed: Callable[[], None],
    ) -> None:
        self._experiment, self._index, self._problem, self._seed = experiment, index, problem, seed
        self._peers, self._folder, self._monitor, self._heed = peers, folder, monitor, heed
        self._identity = identity
        settings, self._arrays = experiment.settings, problem.arrays
        self._dimension = problem.dim_x + problem.dim_y
        self._strategy = assembly.make_strategy(experiment, problem)
        self._guard = DivergenceGuard(min(settings.estimator.smoothings), settings.dtype)
        self._round, self._first, self._draw, self._computing_since = 0, 0, False, 0.0
        self._slowdown = experiment.topology.nodes[index].slowdown
        weights = [weight for _, weight in experiment.topology.neighbours(index)]
        link = (weights, self._dimension, settings.dtype, peers.exchange)
        self._mixer = Mixer(*link)
        if bits := BITS.get(settings.compression):
            self._mixer = CompressingMixer(*link, bits, self._strategy.phases, Draws(seed, index))
        peers.protocol.expect(self._mixer.message_bytes, piece_bytes(experiment.topology))

    def run_epoch(self) -> None:
        """Go from the newest checkpoint that all nodes hold to the end, unless `Abandoned` cuts it short."""
        first, state, estimate = self._resume()
        rounds, checkpoint_every = self._experiment.settings.rounds, self._experiment.checkpoint_every
        record_every = self._experiment.record_every(self._dimension)
        for self._round in range(first, rounds):
            self._draw = self._estimator.draw(self._round)
            estimate = self._estimate(estimate, state.z)
            state = self._strategy.update(state, estimate.g, self._round, self._flow)

            done = self._count_round()
            if done % record_every == 0 or done == rounds:
                self._record(done, state, estimate)
            if done % checkpoint_every == 0 or done == rounds:
                self._save(done, state, estimate)
        z = self._arrays.get(state.z)
        self._folder.write_model(z[: self._problem.dim_x], z[self._problem.dim_x :])
        self._peers.agree(CLOSING, Facts())

    def _estimate(self, estimate: GraceState, z: Array) -> GraceState:
        began = time.monotonic()
        try:
            updated = self._estimator.update(estimate, z, self._round, self._draw)
        except ZomaError:
            raise
        except (Exception, SystemExit) as error:
            raise failure("the objective", error) from None
        self._heed()
        self._monitor.oracle_calls += updated.calls - estimate.calls
        if self._slowdown > 1:
            self._arrays.get(updated.g[:1])  # an accelerator may still be at work
            time.sleep((self._slowdown - 1) * (time.monotonic() - began))
        if self._round == 0 and self._estimator.drowned(updated):
            log.warning(assembly.DROWNED)
        return updated

    def _flow(self, v: Array, phase: int) -> Array:
        """The only place where a round's arrays cross to the host and back."""
        monitor, ours = self._monitor, self._arrays.get(v)
        began = time.monotonic()
        monitor.computing += began - self._computing_since
        try:
            self._guard.check(ours, is_model=phase == self._strategy.phases - 1)
            return self._arrays.put(self._mixer.flow(ours, self._round, phase, self._draw))
        finally:
            self._computing_since = time.monotonic()
            monitor.exchanging += self._computing_since - began

    def _count_round(self) -> int:
        monitor = self._monitor
        monitor.rounds_run += 1
        monitor.round, monitor.last_round_at, monitor.detail = self._round + 1, self._computing_since, ""
        return monitor.round

    def _record(self, done: int, state: StrategyState, estimate: GraceState) -> None:
        z = self._arrays.get(state.z)
        self._guard.check(z)
        self._peers.read_meters()
        messages = done * self._strategy.phases * len(self._peers.waited)
        row = {"round": done, "oracle_calls": estimate.calls, "payload": messages * self._mixer.message_bytes}
        self._folder.record(
            row | {"cost": self._monitor.cost()}, z, durable=done == self._experiment.settings.rounds
        )

    def _save(self, done: int, state: StrategyState, estimate: GraceState) -> None:
        get, checkpoints = self._arrays.get, self._folder.checkpoints
        arrays = {"z": get(state.z), "c": get(state.c), "g": get(estimate.g), "z_estimated": get(estimate.z)}
        rest = {"calls": estimate.calls, "references": self._mixer.references}
        checkpoints.save(mark := Mark(done, self._peers.epoch), arrays | rest)
        self._identity.note_saved(True)
        diameter = self._experiment.topology.diameter
        checkpoints.drop(recovery.outdated(checkpoints.listed(), self._common, mark, diameter))

    def _resume(self) -> tuple[int, StrategyState, GraceState]:
        experiment, problem, checkpoints = self._experiment, self._problem, self._folder.checkpoints
        held = recovery.holdings(self._index, checkpoints.intact(), self._identity.saved)
        ours = Facts(rows=problem.size or 0, shapes=((problem.dim_x, problem.dim_y),), holdings=held)
        agreed = self._peers.agree(RESUMING, ours)
        assembly.check_same_shape(agreed.shapes)
        plan = assembly.make_plan(experiment, agreed.rows, self._dimension)
        self._estimator = assembly.make_estimator(experiment, problem, plan, self._seed, self._index)
        sizes = {"dim_x": problem.dim_x, "dim_y": problem.dim_y, "samples": problem.size}
        self._monitor.run = self._monitor.run | sizes | {"estimator": asdict(plan)}

        self._common = common = recovery.common_marks(agreed.holdings, experiment.topology.names)
        self._first = self._monitor.round = common[-1].round if common else 0
        state, estimate = self._restored(checkpoints.load(common[-1])) if common else self._initial()
        self._identity.note_saved(bool(common))
        self._folder.forget_after(self._first or -1)
        if self._first not in self._folder.snapshot_rounds() or self._first == experiment.settings.rounds:
            self._folder.forget_after(self._first - 1)
            self._record(self._first, state, estimate)
        log.info(
            "running from round %d of %d, with %s", self._first, experiment.settings.rounds, self._arrays
        )
        self._computing_since = self._monitor.resumed_at = time.monotonic()
        self._monitor.state = "running"
        self._monitor.first_round_at = self._monitor.first_round_at or self._computing_since
        return self._first, state, estimate

    def _initial(self) -> tuple[StrategyState, GraceState]:
        self._mixer.references[...] = 0
        state = self._strategy.init(assembly.start_point(self._experiment, self._problem))
        return state, self._estimator.init(state.z)

    def _restored(self, stored: dict[str, Any]) -> tuple[StrategyState, GraceState]:
        if stored["z"].shape != (self._dimension,):
            raise RunError(
                f"the checkpoint has {stored['z'].size} unknowns, and the problem now has {self._dimension}. "
                "Undo the change to the problem, or start a run in a new folder."
            )
        self._mixer.references = stored["references"]
        z, c, g, z_estimated = (self._arrays.put(stored[name]) for name in ("z", "c", "g", "z_estimated"))
        return StrategyState(z, c), GraceState(g, z_estimated, int(stored["calls"]))
