"""`zoma topology`: what a graph looks like, and how fast it mixes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from zoma_node.topology import Topology
from zoma_node.topology.any_file import topology_in
from zoma_node.topology.graph import cuts
from zoma_node.topology.mixing import DENSE_NODES

_PROFILES_LISTED = 40
_CUTS_LISTED = 8


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON, for scripts.")
def topology(file: Path, as_json: bool) -> None:
    """Show a graph's degrees, diameter and spectrum, and the single losses that would cut it.

    FILE is a topology file, an experiment file, or a graph file: an edge list, an adjacency list or
    matrix, GraphML, GEXF, GML, node-link JSON, Pajek, DIMACS or Matrix Market.
    """
    facts = _facts(topology_in(file))
    click.echo(json.dumps(facts, indent=2) if as_json else "\n".join(_lines(facts)))


def _facts(graph: Topology) -> dict[str, Any]:
    least, second = graph.extremes()
    # Both map a node or a link to the size of the largest part that its loss would leave.
    nodes, links = cuts(len(graph), graph.edges)
    return {
        "format": 1,
        "nodes": list(graph.names),
        "edges": graph.edges,
        "weights": graph.weights,
        "degrees": [len(graph.neighbours(k)) for k in range(len(graph))],
        "diameter": graph.diameter,
        "cut_nodes": [
            {"node": graph.names[k], "largest_part": nodes[k]} for k in sorted(nodes, key=nodes.__getitem__)
        ],
        "cut_links": [
            {"between": [graph.names[i], graph.names[j]], "largest_part": links[i, j]}
            for i, j in sorted(links, key=lambda edge: (links[edge], edge))
        ],
        "second_eigenvalue": second,
        "least_eigenvalue": least,
        "spectral_gap": 1 - max(second, -least),
        "spectrum_estimated": len(graph) > DENSE_NODES,
        "emulation": graph.emulation(),
        "warnings": graph.warnings,
    }


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    names = facts["nodes"]
    shown_names = names if len(names) <= 5 else [*names[:3], "...", names[-1]]
    degrees = facts["degrees"]
    degrees_text = str(min(degrees))
    if min(degrees) < max(degrees):
        degrees_text += f" to {max(degrees)}, mean {sum(degrees) / len(degrees):.4g}"
    rows = {
        "nodes": f"{len(names)} ({', '.join(shown_names)})",
        "edges": len(facts["edges"]),
        "degrees": degrees_text,
        "diameter": facts["diameter"],
        "cut nodes": _cuts_text([(cut["node"], cut["largest_part"]) for cut in facts["cut_nodes"]]),
        "cut links": _cuts_text(
            [(" to ".join(cut["between"]), cut["largest_part"]) for cut in facts["cut_links"]]
        ),
    }
    if len(names) > 1:
        note = " (estimate)" if facts["spectrum_estimated"] else ""
        for key in ("second_eigenvalue", "least_eigenvalue", "spectral_gap"):
            rows[key.replace("_", " ")] = f"{round(facts[key], 9) + 0.0:.6g}{note}"  # + 0.0 turns -0 into 0
    yield from (f"{label:<19}{value}" for label, value in rows.items())
    profiles = list(_profile_lines(facts["emulation"]))
    yield "emulation" if profiles else f"{'emulation':<19}none"
    yield from profiles[:_PROFILES_LISTED]
    if len(profiles) > _PROFILES_LISTED:
        yield f"  and {len(profiles) - _PROFILES_LISTED} more, which --json lists"
    yield from (f"warning: {warning}" for warning in facts["warnings"])


def _cuts_text(losses: list[tuple[str, int]]) -> str:
    """List the nodes or links that would cut the graph, each with the size of the largest part left."""
    listed: list[str] = []
    for lost, size in losses[:_CUTS_LISTED]:
        explanation = "" if listed else "largest part left: "
        listed.append(f"{lost} ({explanation}{size})")
    if len(losses) > _CUTS_LISTED:
        listed.append(f"and {len(losses) - _CUTS_LISTED} more, which --json lists")
    return ", ".join(listed) or "none"


def _profile_lines(emulation: dict[str, Any]) -> Iterator[str]:
    profiles = [("links by default", emulation["link"])] if "link" in emulation else []
    profiles += [(f"link {' to '.join(link['between'])}", link) for link in emulation.get("links", [])]
    profiles += [(f"node {name}", profile) for name, profile in emulation.get("nodes", {}).items()]
    for subject, profile in profiles:
        yield f"  {subject}: " + ", ".join(f"{key} {profile[key]}" for key in profile if key != "between")
