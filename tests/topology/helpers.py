"""Topologies from text, as a user would write them."""

from pathlib import Path

import numpy as np
import pytest

from zoma_node.errors import InputError
from zoma_node.files.document import Source, dump_yaml, parse_yaml
from zoma_node.topology import load_topology
from zoma_node.topology.mixing import Mixing


def load(text, folder=Path(), **options):
    source = Source("net.yaml", folder)
    return load_topology(parse_yaml(text, source), source, **options)


def load_file(path):
    return load_topology(path.name, Source("run.yaml", path.parent))


def refusal(text, folder=Path(), **options):
    with pytest.raises(InputError) as caught:
        load(text, folder, **options)
    return str(caught.value)


def reloaded(topology, **options):
    return load(dump_yaml(topology.resolved()), **options)


def matrix_of(topology):
    return Mixing(len(topology), topology.edges, topology.weights).matrix()


def eigenvalues(topology):
    return np.linalg.eigvalsh(matrix_of(topology))


def named_edges(topology):
    return {frozenset((topology.names[i], topology.names[j])) for i, j in topology.edges}
