"""The topology in whatever file a user names: a topology, a graph or an experiment."""

from pathlib import Path

from zoma_node.files.document import Source, plain_key, read_document
from zoma_node.topology.graph_files import is_graph_file
from zoma_node.topology.load import load_topology
from zoma_node.topology.model import Topology


def topology_in(file: Path, *, gt: bool = False) -> Topology:
    """`gt` is as for `load_topology`. If the file is an experiment, its strategy decides instead."""
    if is_graph_file(file):
        return load_topology(str(file.absolute()), Source(str(file), Path.cwd()), gt=gt)
    content, source = read_document(file)
    settings = {plain_key(key): value for key, value in content.items()}
    if "topology" not in settings:
        return load_topology(content, source, gt=gt)
    gt = plain_key(settings.get("strategy")) in ("gt", "scalars")
    return load_topology(settings["topology"], source.inside("topology"), gt=gt)
