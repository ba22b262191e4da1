"""What to call the nodes and their values for a reader. Results keep the panel's own labels."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from spillover.data.labels import as_names, positions_of

_UNINFORMATIVE = {"", "value", "values", "val", "obs_value", "y", "x", "n"}  # headers of a column of values


@dataclass(frozen=True)
class Titles:
    of_nodes: dict[str, str] = field(default_factory=dict)  # names, by code
    of_values: str = ""  # the header of a long table's values

    @classmethod
    def found_in(cls, tables: Iterable[pd.DataFrame], nodes: pd.Index, header: str) -> "Titles":
        """Each table has a row for each node, and columns that may hold its name. The first match holds its code."""
        header = "" if header.casefold() in _UNINFORMATIVE else header
        are_codes = all(not each.isalpha() or each.isupper() for each in nodes) and not nodes.str.contains(" ").any()
        found = (_names_in(table, nodes) for table in tables) if are_codes else ()
        return cls(next(filter(None, found), {}), header)

    def __call__(self, label: str) -> str:
        """Of a node, or of one of its variables."""
        node, _, variable = label.rpartition(":")
        if label not in self.of_nodes and node in self.of_nodes:
            return f"{self.of_nodes[node]}:{variable}"
        return self.of_nodes.get(label, label)


def _names_in(table: pd.DataFrame, nodes: pd.Index) -> dict[str, str]:
    columns = {str(header): as_names(cells.astype(object).fillna("")) for header, cells in table.items()}
    positions = (positions_of(nodes, codes) for codes in columns.values() if codes.is_unique)
    if (rows := next((each for each in positions if (each >= 0).all()), None)) is None:
        return {}
    for header in sorted(columns, key=lambda header: "name" not in header.casefold()):
        names = columns[header][rows]
        are_words = all(any(map(str.isalpha, each)) for each in names) and not names.str.contains(r"\d").all()
        is_longer = names.str.len().to_series().mean() > nodes.str.len().to_series().mean()
        if names.is_unique and are_words and (is_longer or nodes.str.isdecimal().all()):
            return dict(zip(nodes, names, strict=True))
    return {}
