"""A network that a model learned: its weights, its communities and its pictures."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis import plots
from spillover.analysis.networks.communities import communities
from spillover.analysis.networks.links import Overlap, ranked
from spillover.data.errors import InputError, StatisticalWarning, require_whole
from spillover.data.network import Network
from spillover.data.readers import read_networks
from spillover.data.time.calendar import position_of
from spillover.inference.display.notebooks import Shown
from spillover.inference.results import placebos
from spillover.inference.results.fit import Fit
from spillover.models.core.learned import DISCOVERY_RATE, LearnsNetwork

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SNAPSHOTS = 4  # matrices in a figure of two by two
_PATHS = 8  # edges in a figure, so that each stays legible
_NOTICEABLE = 0.05  # a change in an edge, relative to the strongest
_LEARNERS = "SpatialWeights, LatentNetwork or LowRankVAR"


class LearnedNetwork(Shown):
    """A network that a fit learned.

    Parameters
    ----------
    fit
        Of a model that learns one, such as `LatentNetwork` or `SpatialWeights`.
    filtered
        Condition each time step on the data up to it, and not on all the data.
    """

    def __init__(self, fit: Fit, *, filtered: bool = False) -> None:
        if not isinstance(fit._posterior, LearnsNetwork):
            raise InputError(f"{type(fit.model).__name__} does not learn a network. Fit one that does: {_LEARNERS}.")
        self.fit = fit
        self._learner = fit._posterior
        self._weights = self._learner.learned_network(filtered)

    def __repr__(self) -> str:
        return f"<LearnedNetwork: {len(self.fit.panel.nodes):,} nodes, {len(self.edges()):,} edges at the last time>"

    def _positions(self, every: int) -> np.ndarray:
        """Counted back from the last, which matters most."""
        require_whole("every", every, 1)
        return np.arange(len(self.fit.times))[::-every][::-1]

    def _position(self, time: Any) -> int:
        return -1 if time is None else position_of(time, self.fit.times, "The time")

    def _matrix(self, row: int) -> sparse.csr_array:
        found, size = self._weights, len(self.fit.panel.nodes)
        return sparse.csr_array((found.mean[row].astype(float), (found.target, found.source)), shape=(size, size))

    def _by_node(self, rows: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        nodes = self.fit.panel.nodes
        labels = {"time": self.fit.times[rows].repeat(len(nodes)), "node": np.tile(nodes, len(rows))}
        return pd.DataFrame(labels | {name: each.ravel() for name, each in columns.items()})

    @cached_property
    def _scales(self) -> np.ndarray:
        sizes = np.abs(self._weights.received(len(self.fit.panel.nodes))).max(axis=1)
        return np.where(sizes > 0, sizes, 1).astype(self._weights.mean.dtype)

    def rho(self) -> pd.Series:
        """The largest row sum of the mean of W.

        Returns
        -------
        pandas.Series
            By time.
        """
        return pd.Series(self._weights.received(len(self.fit.panel.nodes)).max(axis=1), self.fit.times, name="rho")

    def frobenius_norm(self) -> pd.Series:
        """The root of the sum of the squared entries of the mean of W.

        Returns
        -------
        pandas.Series
            By time.
        """
        mean = self._weights.mean
        return pd.Series(np.sqrt(np.einsum("te,te->t", mean, mean, dtype=float)), self.fit.times, name="frobenius_norm")

    def weights(self, *, every: int = 1) -> pd.DataFrame:
        """Every candidate edge's weight.

        Parameters
        ----------
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        pandas.DataFrame
            ``time, source, target, mean, sd, probability, normalized``. The last is the mean over the largest row sum
            in size. Spatial weights add ``tie``, the mean of the edge and its reverse, to which ``probability`` refers.
        """
        found, rows, nodes = self._weights, self._positions(every), self.fit.panel.nodes
        table = {
            "time": self.fit.times[rows].repeat(len(found.source)),
            "source": nodes.take(np.tile(found.source, len(rows))),
            "target": nodes.take(np.tile(found.target, len(rows))),
            **{name: getattr(found, name)[rows].ravel() for name in ("mean", "sd", "probability")},
            "normalized": (found.mean[rows] / self._scales[rows, None]).ravel(),
        }
        return pd.DataFrame(
            table | ({} if found.reverse is None else {"tie": found.identified_mean(rows).ravel()}), copy=False
        )

    def matrix(self, time: Any = None, *, normalized: bool = False) -> pd.DataFrame:
        """The mean of W.

        Parameters
        ----------
        time
            A time step's label; by default the last.
        normalized
            Divide it by its largest row sum.

        Returns
        -------
        pandas.DataFrame
            Its rows are the targets.
        """
        matrix, nodes = self._matrix(self._position(time)).toarray(), self.fit.panel.nodes
        scale = float(self._scales[self._position(time)]) if normalized else 1.0
        return pd.DataFrame(matrix / scale, nodes.rename("target"), nodes.rename("source"))

    def edges(self, time: Any = None, *, every: int | None = None, probability: float | None = None) -> pd.DataFrame:
        """The edges that are selected.

        Parameters
        ----------
        time
            A time step's label; by default the last.
        every
            Give those of every so many time steps up to `time`, with a column ``time``.
        probability
            Keep the edges with at least this posterior probability instead.

        Returns
        -------
        pandas.DataFrame
            ``source, target, weight``. A spatial weight is its ``tie``.
        """
        found, nodes, last = self._weights, self.fit.panel.nodes, self._position(time) % len(self.fit.times)
        require_whole("every", 1 if every is None else every, 1)
        rows = np.array([last]) if every is None else np.union1d(np.arange(0, last, every), last)
        least = np.where(
            (found.source == found.target) | found.is_upstream,
            np.inf,
            found.threshold if probability is None else probability,
        )
        at, edge = np.nonzero(found.probability[rows] >= least)
        ends = {"source": nodes[found.source[edge]], "target": nodes[found.target[edge]]}
        table = pd.DataFrame(ends | {"weight": found.identified_mean(rows)[at, edge].astype(float)})
        return table if every is None else table.assign(time=self.fit.times[rows[at]])

    def discoveries(self, rate: float = DISCOVERY_RATE) -> pd.DataFrame:
        """The edges that are selected at some time, at a false-discovery rate.

        Parameters
        ----------
        rate
            The share of them that is expected to be false, over all time steps together.

        Returns
        -------
        pandas.DataFrame
            ``source, target, probability, weight``, the surest first: the highest probability, and the mean weight.

        Warns
        -----
        StatisticalWarning
            If the fit's placebo shows that the rate does not hold.
        """
        if not 0 < rate < 1:
            raise InputError(f"The false-discovery rate must lie between 0 and 1, such as 0.05, not {rate!r}.")
        table = self._discoveries(rate)
        for message in placebos.messages_among(self.fit.warnings) if len(table) else []:
            warnings.warn(message, StatisticalWarning, stacklevel=2)
        return table

    def _discoveries(self, rate: float = DISCOVERY_RATE) -> pd.DataFrame:
        found, nodes = self._weights, self.fit.panel.nodes
        chosen = found.discoveries(rate)
        table = {"source": nodes[found.source[chosen]], "target": nodes[found.target[chosen]]}
        table["probability"] = found.probability[:, chosen].max(axis=0).astype(float)
        table["weight"] = found.mean[:, chosen].mean(axis=0, dtype=float)
        return pd.DataFrame(table).sort_values(["probability", "weight"], ascending=False, ignore_index=True)

    def links(self) -> pd.DataFrame:
        """Every candidate pair once, the likeliest first.

        Returns
        -------
        pandas.DataFrame
            ``source, target, probability, weight, directed``. The probability is the posterior's, at the time when it
            is highest. For `SpatialWeights` and `LowRankVAR` it is that of the weight's sign, averaged over time.
            ``weight`` is the mean over time and both directions. Where ``directed``, the link clearly runs from the
            source to the target alone. If the panel has a network that the model did not use, ``known`` says whether
            that has the link.
        """
        nodes = self.fit.panel.nodes
        table = ranked(self._weights, len(nodes))
        if (known := self._known(None)).nnz:
            table["known"] = (known + known.T)[table["source"].to_numpy(), table["target"].to_numpy()] > 0
        return table.assign(source=nodes[table["source"]], target=nodes[table["target"]])

    def _known(self, given: Any) -> sparse.csr_array:
        """All the edges that it ever has."""
        panel, size = self.fit.panel, len(self.fit.panel.nodes)
        if given is None:
            networks = [each for name, each in panel.networks.items() if name not in self.fit.model.named_networks]
        else:
            networks = list(panel._aligned(read_networks(given)).values())
        return sum((abs(matrix) for each in networks for matrix in each.matrices), sparse.csr_array((size, size)))

    def _overlap(self, known: Any = None) -> Overlap:
        return Overlap.of(self._weights, self._known(known))

    def plot_map(self, known: Any = None) -> "Figure":
        """Draw the `discoveries` beside a known network, with the links that they share.

        The nodes are at the panel's places, or else are laid out by the known network.

        Parameters
        ----------
        known
            A network, as `read_panel` takes it. By default it is any that the panel has and the model did not use.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._overlap(known).plot(self.fit.panel.nodes, self.fit.panel.places)

    def changes(self) -> pd.DataFrame:
        """When edges appeared or went, given all the data: a filtered edge also rises while it is being learned.

        Returns
        -------
        pandas.DataFrame
            ``source, target, change, time, earliest, latest``. The last two bound nine tenths of the move in the edge's
            probability.
        """
        found, nodes, times = self._learner.learned_network(False), self.fit.panel.nodes, self.fit.times
        rows = np.array(sorted(found.changes(), key=lambda each: each.position), dtype=int).reshape(-1, 5).T
        table = {"source": nodes[found.source[rows[0]]], "target": nodes[found.target[rows[0]]]}
        table["change"] = np.where(rows[1], "appeared", "went")
        return pd.DataFrame(table | dict(zip(("time", "earliest", "latest"), map(times.take, rows[2:]), strict=True)))

    def network(self, time: Any = None, *, every: int | None = None, probability: float | None = None) -> Network:
        """The same edges, as another model's network or an SGDLM's parents.

        Parameters
        ----------
        time, every, probability
            As for `edges`.

        Returns
        -------
        Network
        """
        if (edges := self.edges(time, every=every, probability=probability)).empty:
            raise InputError("No edge is selected. Lower the probability; 0 keeps every edge.")
        return Network(edges)

    def influence(self, *, every: int = 1) -> pd.DataFrame:
        """The column and row sums of the mean of W.

        Parameters
        ----------
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        pandas.DataFrame
            ``time, node, given, received``.
        """
        rows, size = self._positions(every), len(self.fit.panel.nodes)
        return self._by_node(rows, given=self._weights.given(size)[rows], received=self._weights.received(size)[rows])

    def communities(self, *, every: int = 1) -> pd.DataFrame:
        """Louvain's communities of the mean weights, with labels that persist.

        Parameters
        ----------
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        pandas.DataFrame
            ``time, node, community``.
        """
        rows = self._positions(every)
        return self._by_node(rows, community=communities(map(self._matrix, rows), self.fit.seed) + 1)

    def plot(self) -> "Figure":
        """Draw the mean of W at four times, with the nodes in the order of the final communities.

        Returns
        -------
        matplotlib.figure.Figure
        """
        order = np.argsort(communities([self._matrix(-1)], self.fit.seed)[0], kind="stable")
        rows = np.unique(np.linspace(0, len(self.fit.times) - 1, _SNAPSHOTS).round().astype(int))
        frames = {self.fit.times.astype(str)[row]: self.matrix(self.fit.times[row]).iloc[order, order] for row in rows}
        return plots.matrices(
            frames, "Mean weights: each column's influence on the rows, with the nodes ordered by community"
        )

    def plot_edges(self) -> "Figure":
        """Draw the weights over time of the edges that are strongest, and of those that change most.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found, nodes = self._weights, self.fit.panel.nodes
        scores = np.abs(found.mean).mean(axis=0), np.ptp(found.mean, axis=0)
        ranks = [np.argsort(-score, kind="stable") for score in scores]
        ranks[1] = np.where(scores[1][ranks[1]] > _NOTICEABLE * scores[0].max(), ranks[1], ranks[0])
        tables = {
            f"{nodes[found.source[edge]]} -> {nodes[found.target[edge]]}": pd.DataFrame(
                {"time": self.fit.times, "mean": found.mean[:, edge], "sd": found.sd[:, edge]}
            )
            for edge in pd.unique(np.ravel(ranks, order="F"))[:_PATHS]
        }
        return plots.edges(tables)
