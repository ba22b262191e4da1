"""A network that a model learned: its weights, its communities and its pictures."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis import plots
from spillover.analysis.communities import communities
from spillover.data.calendar import row_of
from spillover.data.errors import InputError, require_whole
from spillover.data.network import Network
from spillover.inference.result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SNAPSHOTS, _PATHS = 4, 8


class LearnedNetwork:
    """The network of a fit whose model learns one, such as `LatentNetwork`."""

    def __init__(self, fit: Fit) -> None:
        weights = fit.model.weights(fit._estimate)
        if weights is None:
            raise InputError(f"{type(fit.model).__name__} does not learn a network. Fit a LatentNetwork.")
        self.fit, self._weights = fit, weights

    def _rows(self, every: int) -> np.ndarray:
        """Counted back from the last, which matters most."""
        require_whole("every", every, 1)
        return np.arange(len(self.fit.times))[::-every][::-1]

    def _matrix(self, row: int) -> sparse.csr_array:
        found, size = self._weights, len(self.fit.panel.nodes)
        return sparse.csr_array((found.mean[row], (found.target, found.source)), shape=(size, size))

    def weights(self, *, every: int = 1) -> pd.DataFrame:
        """``time, source, target, mean, sd, probability`` for each candidate edge, at every so many rows."""
        found, rows, nodes = self._weights, self._rows(every), self.fit.panel.nodes
        return pd.DataFrame(
            {
                "time": self.fit.times[rows].repeat(len(found.source)),
                "source": np.tile(nodes[found.source], len(rows)),
                "target": np.tile(nodes[found.target], len(rows)),
                **{name: getattr(found, name)[rows].ravel() for name in ("mean", "sd", "probability")},
            }
        )

    def matrix(self, time: Any = None) -> pd.DataFrame:
        """The mean of W at this time, by default the last; its rows are the targets."""
        row, nodes = -1 if time is None else row_of(time, self.fit.times, "The time"), self.fit.panel.nodes
        return pd.DataFrame(self._matrix(row).toarray(), nodes.rename("target"), nodes.rename("source"))

    def network(self, time: Any = None) -> Network:
        """The same, for another model's panel."""
        return Network(self.matrix(time))

    def communities(self, *, every: int = 1) -> pd.DataFrame:
        """``time, node, community``: Louvain's communities of the mean weights, with labels that persist."""
        rows, nodes = self._rows(every), self.fit.panel.nodes
        labels = communities([self._matrix(row) for row in rows], self.fit.seed)
        return pd.DataFrame(
            {
                "time": self.fit.times[rows].repeat(len(nodes)),
                "node": np.tile(nodes, len(rows)),
                "community": labels.ravel() + 1,
            }
        )

    def plot(self) -> "Figure":
        """The mean of W at four times."""
        rows = np.unique(np.linspace(0, len(self.fit.times) - 1, _SNAPSHOTS).round().astype(int))
        frames = {self.fit.times.astype(str)[row]: self.matrix(self.fit.times[row]) for row in rows}
        return plots.matrices(frames, "Mean weights: each column's influence on the rows")

    def plot_edges(self) -> "Figure":
        """The weights over time of the edges that are strongest, and of those that change most."""
        found, nodes = self._weights, self.fit.panel.nodes
        ranks = [
            np.argsort(-score, kind="stable") for score in (np.abs(found.mean).mean(axis=0), np.ptp(found.mean, axis=0))
        ]
        tables = {
            f"{nodes[found.source[edge]]} -> {nodes[found.target[edge]]}": pd.DataFrame(
                {"time": self.fit.times, "mean": found.mean[:, edge], "sd": found.sd[:, edge]}
            )
            for edge in pd.unique(np.ravel(ranks, order="F"))[:_PATHS]
        }
        return plots.edges(tables)
