"""Tables as ZOMA's nodes see them, for comparing with what pandas makes of the same files."""

import numpy as np
import pandas as pd

from launcher.running.preflight import pooled_info, with_pooled_means
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.settings import LogisticSettings, PythonSettings


def prepared(settings, nodes):
    builder = builder_for(settings, [str(node) for node in range(nodes)])
    info = with_pooled_means(builder, 0, pooled_info(builder), range(nodes), lambda sums: np.sum(sums, 0))
    return builder, info


def classifier_rows(path, nodes=1, **keys):
    """The features of all nodes' shards as a data frame, their labels, and the warnings."""
    builder, info = prepared(
        LogisticSettings.model_construct(data=str(path), split="contiguous", **keys), nodes
    )
    shards = [builder.build(node, 0, info)._shard for node in range(nodes)]
    warnings = [warning for warning in builder.warnings(info) if "badly scaled" not in warning]
    names = builder.table_facts(0).feature_names or None
    frame = pd.DataFrame(np.vstack([shard.features for shard in shards]), columns=names)
    return frame, np.concatenate([shard.labels for shard in shards]).tolist(), warnings


def own_rows(path, nodes=1, **keys):
    """The rows that an objective of the user's gets, as a data frame."""
    keys = {"split": "contiguous"} | keys
    builder, info = prepared(PythonSettings.model_construct(data=str(path), objective="a:b", **keys), nodes)
    builder.load = lambda reference: None
    rows = np.vstack([builder.build(node, 0, info)._rows for node in range(nodes)])
    return pd.DataFrame(rows, columns=builder.table_facts(0).feature_names or None)


def as_pandas_encodes(frame, **keys):
    dummies = pd.get_dummies(frame, **keys).astype(float).reset_index(drop=True)
    return dummies.fillna(dummies.mean()).rename(columns=str)


def assert_same(ours, theirs):
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours.to_numpy(), theirs.to_numpy(float), rtol=1e-14, atol=1e-15)


def patients(rows, seed=0):
    """A table with numbers, text, truth values and gaps, in which `sick` follows from the rest."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "ward": rng.choice(["east", "north, 2", "süd"], rows),
            "age": rng.normal(50, 15, rows).round(1),
            "smoker": rng.random(rows) < 0.3,
            "blood": rng.choice(["A", "B", "O"], rows),
            "dose": rng.integers(0, 400, rows) / 8,
        }
    )
    risk = (frame.age - 50) / 5 + 3 * (frame.ward == "east") + 2 * frame.smoker + rng.normal(size=rows)
    frame["sick"] = np.where(risk > 1.5, "yes", "no")
    for column in ("age", "blood", "dose"):
        frame[column] = frame[column].mask(rng.random(rows) < 0.05)
    return frame
