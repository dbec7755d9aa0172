"""Data files, data sets by name, and how their rows are shared among nodes."""

from zoma_node.data.datafile import DataFile, read_table
from zoma_node.data.images import Images, image_files, read_images
from zoma_node.data.known import KNOWN, fetch
from zoma_node.data.reading import digest
from zoma_node.data.sharding import hold_out, shard, shard_each_class
from zoma_node.data.table import Sparse, Table, signs

__all__ = [
    "KNOWN",
    "DataFile",
    "Images",
    "Sparse",
    "Table",
    "digest",
    "fetch",
    "hold_out",
    "image_files",
    "read_images",
    "read_table",
    "shard",
    "shard_each_class",
    "signs",
]
