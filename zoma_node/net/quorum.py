"""Whether a group of connected nodes may go on without the others. See rule 4 in `elastic.py`."""

from collections.abc import Sequence

_MOST_NAMED = 10  # absent nodes in one message


def missing_quorum(names: Sequence[str], absent: Sequence[int], veterans: int, min_nodes: int) -> str | None:
    """Return why the nodes that are not `absent` may not go on, or None if they may.

    `veterans` counts those of them whose folder has taken part in the run. With none, the run is new.
    """
    total = len(names)
    present = total - len(absent)
    remedy = f"bring back more of the nodes {_listed(names, absent)}."
    if present < min_nodes:
        return (
            f"only {present} of the {total} nodes are connected here, and min_nodes is {min_nodes}. "
            f"If the others are enough, they go on without these. Otherwise {remedy}"
        )
    if absent and 0 < 2 * veterans < total:
        return (
            f"{present} of the {total} nodes are connected here, but only {veterans} have a folder "
            f"that knows the run, so the others may have gone on without them. To go on, {remedy}"
        )
    return None


def _listed(names: Sequence[str], nodes: Sequence[int]) -> str:
    shown = [names[node] for node in nodes[:_MOST_NAMED]]
    if len(nodes) > _MOST_NAMED:
        shown.append("...")
    return ", ".join(shown)
