"""Several variables a node, stacked as series.

With V variables and n nodes a panel has V n series, in one block of the same nodes for each variable:

    US:gdp, UK:gdp, ..., US:inflation, UK:inflation, ...

A network W among the nodes becomes I (x) W, which links each series to the same variable at its neighbours. With no
names there is one block, and every method leaves its argument as it is.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.labels import as_names


@dataclass(frozen=True)
class Variables:
    names: tuple[str, ...] = ()  # none, or at least two

    @classmethod
    def of(cls, names: Sequence[str] | None) -> "Variables":
        """One variable makes a plain panel."""
        return cls(tuple(names) if names and len(names) > 1 else ())

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def count(self) -> int:
        return len(self.names) or 1

    def series_of(self, nodes: pd.Index) -> pd.Index:
        if not self:
            return nodes
        return as_names([f"{node}:{name}" for name in self.names for node in nodes]).rename(nodes.name)

    def nodes_of(self, series: pd.Index) -> pd.Index:
        """The inverse of `series_of`."""
        if not self:
            return series
        first = series[: len(series) // self.count]
        return as_names([each.removesuffix(f":{self.names[0]}") for each in first]).rename(series.name)

    def are_series(self, names: Iterable[Any]) -> bool:
        """Whether these are the names of series, and not of nodes."""
        endings = tuple(f":{name}" for name in self.names)
        return bool(self) and all(str(each).endswith(endings) for each in names)

    def blocks(self, size: int) -> list[slice]:
        """Each variable's positions among `size` series."""
        width = size // self.count
        return [slice(index * width, (index + 1) * width) for index in range(self.count)]

    def named_blocks(self, size: int) -> dict[str, slice]:
        """By name, which is empty for a plain panel."""
        return dict(zip(self.names or [""], self.blocks(size), strict=True))

    def joined(self, tables: Sequence[pd.DataFrame], place: int = 0) -> pd.DataFrame:
        """One table for each variable as one, with a column ``variable`` at this `place` if there are several."""
        if not self:
            return tables[0]
        whole = pd.concat(tables, ignore_index=True)
        whole.insert(place, "variable", np.repeat(self.names, list(map(len, tables))))
        return whole

    def members(self, size: int) -> np.ndarray:
        """(V, N): 1 for each variable's series."""
        return np.eye(self.count).repeat(size // self.count, axis=1)

    def positions(self, nodes: np.ndarray, size: int) -> np.ndarray:
        """Those of all the series of the nodes at these positions."""
        return np.concatenate([nodes + block.start for block in self.blocks(size)])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each variable's part of (..., N) values."""
        return [values[..., block] for block in self.blocks(values.shape[-1])]

    def repeated(self, values: np.ndarray) -> np.ndarray:
        """(..., n) values of the nodes, for each of their series."""
        return np.tile(values, self.count) if self else values

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """(..., V) values of the variables, so that they broadcast to their series."""
        return values.repeat(size // self.count, axis=-1) if self else values

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of (..., N) values over each variable's nodes, which broadcast to the series again."""
        return self.spread(self._by_variable(values).sum(axis=-1), values.shape[-1])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Likewise."""
        return self.spread(self._by_variable(values).mean(axis=-1), values.shape[-1])

    def _by_variable(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], self.count, values.shape[-1] // self.count)


def by_variable(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The inverse of `Variables.joined`. The name is empty if there is one."""
    if "variable" not in table:
        return {"": table}
    return {str(name): each.drop(columns="variable") for name, each in table.groupby("variable", sort=False)}
