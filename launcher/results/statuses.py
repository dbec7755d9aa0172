"""What the nodes' statuses say together, about a run that is under way."""

from collections.abc import Iterable, Mapping, Sequence

from zoma_node.config.settings import Settings
from zoma_node.store.models import Status


def likely_rounds(settings: Settings, statuses: Iterable[Status]) -> int | None:
    """Returns the round at which the nodes expect to end, or else the most that the settings allow."""
    expected = [max(status.expected, status.round) for status in statuses if status.expected]
    return max(expected, default=0) or settings.most_rounds


def absent_nodes(names: Sequence[str], statuses: Iterable[Status]) -> list[str]:
    """Returns those that the run goes on without, according to the node that began its rounds last."""
    newest = max((status.run for status in statuses), key=lambda setup: setup.epoch, default=None)
    return [name for node, name in enumerate(names) if newest and node in newest.stages[-1].absent]


def awaited_nodes(statuses: Mapping[str, Status]) -> list[str]:
    """Returns those that others have been waiting for, and that wait for nobody themselves."""
    awaited = dict.fromkeys(name for status in statuses.values() for name in status.waiting_for)
    return [name for name in awaited if not (name in statuses and statuses[name].waiting_for)]
