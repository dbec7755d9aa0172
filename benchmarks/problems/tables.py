"""Public tables as they are published, the keys that read them, and what pandas makes of the same files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn import linear_model, pipeline, preprocessing

from zoma_node.data.sharding import hold_out
from zoma_node.method.draws import shared_stream

TEST_FRACTION = 0.25


class PublicTable(NamedTuple):
    file: str
    label: str | int
    positive: str | int
    dropped: tuple[str | int, ...] = ()
    has_header: bool = True

    def problem(self, folder: Path) -> dict[str, object]:
        return {
            "kind": "robust-logistic",
            "data": str(folder / self.file),
            "label_column": self.label,
            "positive_class": self.positive,
            "drop_columns": list(self.dropped),
            "text_columns": "one-hot",
            "missing": "mean",
            "standardize": True,
            "test_fraction": TEST_FRACTION,
        }

    def by_pandas(self, folder: Path, seed: int) -> "Split":
        """With the rows that ZOMA holds out under this seed."""
        frame = pd.read_csv(folder / self.file, header=0 if self.has_header else None, na_values="?")
        is_positive = (frame[self.label] == self.positive).to_numpy()
        features = pd.get_dummies(frame.drop(columns=[self.label, *self.dropped])).astype(float)
        training, held_out = hold_out(len(frame), TEST_FRACTION, shared_stream(seed, "hold-out"))
        filled = features.fillna(features.iloc[training].mean()).rename(columns=str)
        return Split(filled, is_positive, training, held_out)


class Split(NamedTuple):
    features: pd.DataFrame
    is_positive: np.ndarray
    training: np.ndarray
    held_out: np.ndarray

    def accuracy_of_scikit_learn(self) -> float:
        model = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.LogisticRegression())
        model.fit(self.features.iloc[self.training], self.is_positive[self.training])
        return float(model.score(self.features.iloc[self.held_out], self.is_positive[self.held_out]))


TABLES = {
    "penguins": PublicTable("penguins.csv", "species", "Gentoo"),
    "titanic": PublicTable("titanic.csv", "survived", 1, ("alive",)),
    "occupancy": PublicTable("occupancy.txt", "Occupancy", 1, ("date",)),
    "wisconsin": PublicTable("breast-cancer-wisconsin.data", 10, 4, (0,), has_header=False),
}
