"""A node builds its problem again when the nodes come to agree on another seed or on other data."""

import contextlib

from tests.running import write_game
from zoma_node import clock
from zoma_node.config.experiment import load_experiment
from zoma_node.net.links import Links
from zoma_node.net.liveness import Deadlines
from zoma_node.net.membership import Membership
from zoma_node.net.peers import Peers
from zoma_node.net.protocol import Protocol
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime.participant import Participant
from zoma_node.runtime.status import Reporter
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Identity

NOTING = """
import zoma

class Noting(zoma.Problem):
    dim_x = 1

    def place(self, arrays):
        self.note("made")

    def values(self, x, y, samples):
        return x[:, 0] ** 2

    def close(self):
        self.note("closed")

    def note(self, event):
        with open(self.context.options["notes"], "a") as notes:
            print(event, self.context.seed, file=notes)
"""


@contextlib.contextmanager
def lone_participant(experiment, folder):
    deadlines = Deadlines(**experiment.settings.timeouts.model_dump())
    protocol = Protocol(0, ["0"], [], 0, {}, deadlines, Membership(folder_id=1), clock.now())
    links = Links(protocol, experiment.topology, keys=None, store=lambda membership: None)
    peers = Peers(protocol, links, on_failure=lambda: None)
    builder = builder_for(experiment.problem, ["0"])
    identity = Identity(folder_id=1, settings={})
    with folder.claimed(), contextlib.closing(peers), contextlib.ExitStack() as cleanup:
        yield Participant(
            experiment, builder, peers, identity, Reporter(folder, resume=False), cleanup, lambda: None
        )


def test_the_earlier_problem_is_closed_before_the_next_is_made(tmp_path):
    notes = tmp_path / "notes"
    problem = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    problem |= {"factory": "game.py:Noting", "options": {"notes": str(notes)}}
    experiment = load_experiment(write_game(tmp_path, 1, NOTING, problem))
    with lone_participant(experiment, NodeFolder(tmp_path / "run", "0")) as participant:
        for seed in (7, 7, 8):
            participant.make_problem(participant.introduction.model_copy(update={"seed": seed}))
    assert notes.read_text().splitlines() == ["made 7", "closed 7", "made 8", "closed 8"]
