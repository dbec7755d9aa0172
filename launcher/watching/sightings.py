"""What one look at the nodes' folders finds."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from launcher.backends.base import OutOfReach
from launcher.results.history import reported_in
from launcher.results.models import Latest
from launcher.results.rows import with_readings
from launcher.running.places import Place
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.store.models import Record, Status
from zoma_node.store.vectors import later_vector

_ROUNDS_TRIED = 3  # for metrics: the newest snapshots may be half written


class Sighting(NamedTuple):
    """Of one node."""

    place: Place
    status: Status
    age: float  # the seconds since it wrote that status
    is_locked: bool  # by its process, which shows only on its own host
    records: list[Record]  # its latest, the oldest first


class Sightings(NamedTuple):
    by_node: dict[str, Sighting]
    faults: list[str]  # of places that are out of reach


def look_at(places: Mapping[Place, Sequence[str]]) -> Sightings:
    """Looks for those nodes in each place, in all at once, so that they are seen at about the same round."""
    with ThreadPoolExecutor(max(1, len(places))) as pool:
        answers = {place: pool.submit(place.ask, "glance", names=names) for place, names in places.items()}
    sightings = Sightings({}, [])
    for place, answer in answers.items():
        try:
            glances = answer.result()
        except OutOfReach as error:
            sightings.faults.append(str(error))
            continue
        for name, glance in glances.items():
            with contextlib.suppress(InputError):  # a crash may leave a status damaged
                sightings.by_node[name] = _sighting(place, glance)
    return sightings


def latest_metrics(members: Mapping[str, Sighting]) -> Latest | None:
    """Returns what these nodes have measured themselves, at the newest round that all have recorded."""
    by_round = [{record.round: record for record in seen.records} for seen in members.values()]
    common = set.intersection(*map(set, by_round)) if by_round else set[int]()
    for round_ in sorted(common, reverse=True)[:_ROUNDS_TRIED]:
        readings = _readings(members, round_)
        if readings is not None:
            reported = reported_in([records[round_] for records in by_round], has_overall=False)
            return Latest(round=round_, metrics=with_readings(reported.values, readings))
    return None


def _sighting(place: Place, glance: Mapping[str, Any]) -> Sighting:
    records = []
    for line in glance["records"].splitlines():
        with contextlib.suppress(InputError):  # the first and the last may be cut short
            records.append(Record.parse(line, place.text))
    status = Status.parse(glance["status"], place.text)
    return Sighting(place, status, max(0.0, glance["age"]), glance["is_locked"], records)


def _readings(members: Mapping[str, Sighting], round_: int) -> HostArray | None:
    """Returns a row for each node, or None unless all have theirs."""
    readings = []
    for place in dict.fromkeys(seen.place for seen in members.values()):
        names = [name for name, seen in members.items() if seen.place is place]
        readings += _readings_at(place, names, round_)
    if len(readings) < len(members) or len({len(reading) for reading in readings}) > 1:
        return None
    return np.array(readings)


def _readings_at(place: Place, names: Collection[str], round_: int) -> list[HostArray]:
    try:
        ends = place.ask("snapshot_ends", names=names, round_=round_)
    except OutOfReach:  # the next look will say so
        return []
    found = (later_vector(bytes.fromhex(end)) for end in ends)
    return [reading for reading in found if reading is not None]
