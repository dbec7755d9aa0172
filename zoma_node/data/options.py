"""What an experiment says about how to read a table. docs/guides/tables.md explains the keys."""

from typing import Literal, NamedTuple

Column = int | str  # a position in the file, counted from 0, or a heading
Missing = Literal["stop", "drop", "mean"]


class TableOptions(NamedTuple):
    header: bool | None = None
    sheet: str | None = None
    columns: tuple[Column, ...] | None = None
    drop_columns: tuple[Column, ...] = ()
    category_columns: tuple[Column, ...] = ()
    one_hot: bool = False
    missing: Missing = "stop"
    missing_values: tuple[str, ...] = ()
    label_column: Column | None = None
    has_labels: bool = False  # if so, a heading such as `target` names their column

    @property
    def names_columns(self) -> bool:
        return self.columns is not None or bool(self.drop_columns or self.category_columns)

    @property
    def changes_columns(self) -> bool:
        """Whether the features may be other than the file's columns, in its order."""
        return self.names_columns or self.one_hot

    @property
    def allows_missing(self) -> bool:
        return self.missing != "stop"

    @property
    def named_columns(self) -> list[Column]:
        label = [] if self.label_column is None else [self.label_column]
        return [*label, *(self.columns or ()), *self.drop_columns, *self.category_columns]
