"""Sizes beyond which input is refused. docs/reference/limits.md states them for users."""

NODES = 10_000
EDGES = 250_000
DIMENSION = 2_000_000_000
FEATURES = 200_000_000
ROUNDS = 2_000_000_000
BATCH = 100_000_000
WORKERS = 1000  # of one node
STAGES = 10_000  # in `presence`
STAGE_PARTS = 10_000_000  # its stages times the nodes and links, since each stage is a graph to check

YAML_BYTES = 16 << 20
YAML_VALUES = 4_000_000  # counted after aliases are expanded
YAML_DEPTH = 40
GRAPH_FILE_BYTES = 64 << 20
GRAPH_FILE_ELEMENTS = 2_000_000  # of XML, JSON or GML. Each is a few bytes there, and a hundred once parsed
DATA_BYTES = 8 << 30  # counted after decompression
DATA_LINE_BYTES = 256 << 20
CATEGORIES = 100  # values of a text column. A column with more is most likely an ID, a name or a date
NAMED_CATEGORIES = 1000  # values of a column that `problem.category_columns` names
CATEGORY_BYTES = 48_000  # of all such values with their columns' names, which must fit in a status frame
# Real data packs far less tightly. Content below the allowance is harmless however well it packs.
EXPANSION = 250
EXPANSION_ALLOWANCE = 16 << 20


def is_overexpanded(size: int, packed: int) -> bool:
    """Whether `size` bytes are more than real data of `packed` bytes would decompress to."""
    return size > max(EXPANSION_ALLOWANCE, EXPANSION * packed)
