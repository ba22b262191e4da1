"""What a graph of simultaneous parents implies (Vrotsos and West 2024, sections 2, 3.2 and 5.6).

    y = mu + Gamma y + noise,        precision Omega = (I - Gamma)' Lambda (I - Gamma)

Parents that share children form blocks of Gamma. The singular value decomposition of each block, Gamma = L D S, is
sparse, and gives latent factors eta = D S y through which the series move each other.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, structural_rank

from spillover.analysis import plots
from spillover.data.errors import InputError, require_level, require_whole
from spillover.data.time.calendar import position_of
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.system import adjacency, among, dense
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.fit import Fit
from spillover.models.core.posterior import HasParents

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure

_BAND_DRAWS = 400  # enough for a 90% band on a plot
_BUDGET = 5e9  # rough multiplications for all the decompositions of one table: some seconds
_OVERHEAD = 5000  # the cost of one small decomposition's calls, in the same units


class _Block(NamedTuple):
    """A common parental set, its children, and how many factors it has."""

    parents: np.ndarray
    children: np.ndarray
    rank: int


def _blocks(parents: np.ndarray) -> list[_Block]:
    links = adjacency(parents)
    _, labels = connected_components(links.T @ links, directed=False)
    is_parent, blocks = links.sum(axis=0) > 0, []
    for label in pd.unique(labels[is_parent]):
        members = np.flatnonzero(labels == label)
        children = np.flatnonzero(links[:, members].sum(axis=1))
        blocks.append(_Block(members, children, structural_rank(links[children][:, members])))
    return sorted(blocks, key=lambda block: len(block.parents))


def _decompose(matrices: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, D and S of each (children, parents) matrix, with the paper's rules for sign and order.

    A factor's largest score is positive. Factor k is, of those left, the one that scores the k-th parent most.
    """
    loadings, sizes, scores = np.linalg.svd(matrices, full_matrices=False)
    draws, strength = np.arange(len(matrices))[:, None], np.abs(scores[:, :rank])
    signs = np.sign(np.take_along_axis(scores[:, :rank], strength.argmax(axis=2)[..., None], 2))
    order = np.empty((len(matrices), rank), dtype=int)
    for k in range(rank):
        order[:, k] = strength[..., k].argmax(axis=1)
        strength[draws[:, 0], order[:, k]] = -1
    loadings = (loadings.mT[:, :rank] * signs)[draws, order].mT
    return loadings, sizes[draws, order], (scores[:, :rank] * signs)[draws, order]


def _cycle_eigenvalues(gamma: np.ndarray, is_edge: np.ndarray) -> np.ndarray:
    """Of one strongly connected component, without those that its pattern makes zero: no more are left than disjoint
    cycles can cover series (the paper's appendix B). Rounding would move a k-fold zero by the k-th root of its size."""
    cost = np.where(is_edge, 0.0, np.inf)
    np.fill_diagonal(cost, 1.0)  # a series that is on no cycle of the cover
    covered = len(gamma) - int(cost[linear_sum_assignment(cost)].sum())
    values = np.linalg.eigvals(gamma)
    return values[np.argsort(-np.abs(values), kind="stable")[:covered]]


class Structure(Shown):
    """The structure of a fitted SGDLM.

    Matrices are at the filtered posterior means, on the modelled scale, with the children in their rows.

    Parameters
    ----------
    fit
        Of an `SGDLM`.
    """

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit._posterior, HasParents):
            raise InputError(f"A {type(fit.model).__name__} has no simultaneous parents. Fit an SGDLM.")
        self.fit = fit
        self._system = fit._posterior.simultaneous()
        self._nodes = fit.panel.nodes

    def __repr__(self) -> str:
        return f"<Structure: {len(self._nodes):,} series, {len(self.edges()):,} parents at the last time>"

    def _position(self, time: Any) -> int:
        return -1 if time is None else position_of(time, self.fit.times, "The time")

    def _square(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._nodes, self._nodes)

    def gamma(self, time: Any = None) -> pd.DataFrame:
        """The matrix of parental coefficients.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            Child by parent.
        """
        row = self._position(time)
        return self._square(dense(self._system.gamma[row], self._system.parents[row]))

    def edges(self, time: Any = None) -> pd.DataFrame:
        """Each parent, its child and its coefficient.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            ``source, target, weight``.
        """
        parents, gamma = self._system.parents[self._position(time)], self._system.gamma[self._position(time)]
        used = np.nonzero(parents >= 0)
        sources, targets = self._nodes[parents[used]], self._nodes[used[0]]
        return pd.DataFrame({"source": sources, "target": targets, "weight": gamma[used]})

    def precision(self, time: Any = None) -> pd.DataFrame:
        """The precision of the contemporaneous values, (I - Gamma)' Lambda (I - Gamma).

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            Series by series.
        """
        system = np.eye(len(self._nodes)) - self.gamma(time).to_numpy()
        return self._square(system.T / self._system.variance[self._position(time)] @ system)

    def spillover(self, generation: int | None = None, time: Any = None) -> pd.DataFrame:
        """How a shift in one series' mean reaches the others.

        Parameters
        ----------
        generation
            1 for through parents, 2 for through grandparents, and so on; by default all of them.
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            From each column to each row.
        """
        gamma = self.gamma(time).to_numpy()
        if generation is None:
            return self._square(np.linalg.inv(np.eye(len(gamma)) - gamma))
        require_whole("The generation", generation, 0)
        return self._square(np.linalg.matrix_power(gamma, generation))

    def eigenvalues(self, time: Any = None) -> pd.DataFrame:
        """The eigenvalues of Gamma. Spillover dies out over the generations if every modulus is below 1.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            ``real, imaginary, modulus``, one row for each series, the largest first.
        """
        links = adjacency(self._system.parents[self._position(time)])
        gamma = self.gamma(time).to_numpy()
        _, labels = connected_components(links, connection="strong")
        values = np.zeros(len(gamma), dtype=complex)
        for label in np.flatnonzero(np.bincount(labels) > 1):
            members = np.flatnonzero(labels == label)
            found = _cycle_eigenvalues(gamma[np.ix_(members, members)], links[members][:, members].toarray() != 0)
            values[members[: len(found)]] = found
        table = pd.DataFrame({"real": values.real, "imaginary": values.imag, "modulus": np.abs(values)})
        return table.sort_values(["modulus", "real", "imaginary"], ascending=False, ignore_index=True)

    def moral_graph(self, time: Any = None) -> "nx.Graph":
        """The conditional independence graph: parents joined to their children, and to each other.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        networkx.Graph
        """
        import networkx as nx

        links = adjacency(self._system.parents[self._position(time)])
        graph = nx.Graph()
        graph.add_nodes_from(self._nodes)
        pairs = zip(*(links + links.T @ links).nonzero(), strict=True)
        graph.add_edges_from((self._nodes[a], self._nodes[b]) for a, b in pairs if a != b)
        return graph

    def parental_sets(self, time: Any = None) -> list[list[str]]:
        """The parents, grouped by shared children.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        list of list of str
            The smallest set first.
        """
        return [list(self._nodes[block.parents]) for block in _blocks(self._system.parents[self._position(time)])]

    def factor_count(self, time: Any = None) -> int:
        """The rank of Gamma, as its pattern of zeros sets it.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        int
        """
        return sum(block.rank for block in _blocks(self._system.parents[self._position(time)]))

    def _matrices(self, gamma: np.ndarray, row: int, block: _Block) -> np.ndarray:
        local = among(self._system.parents[row, block.children], block.parents, len(self._nodes))
        return dense(gamma[:, block.children], local, len(block.parents))

    def decomposition(self, time: Any = None) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
        """The sparse singular value decomposition, Gamma = L diag(D) S. Factors are numbered from 1.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        tuple
            The loadings L, the singular values D and the scores S.
        """
        row = self._position(time)
        blocks = _blocks(self._system.parents[row])
        factors, at = pd.RangeIndex(1, 1 + self.factor_count(time), name="factor"), 0
        loadings = np.zeros((len(self._nodes), len(factors)))
        sizes, scores = np.zeros(len(factors)), np.zeros(loadings.T.shape)
        for block in blocks:
            own, at = slice(at, at + block.rank), at + block.rank
            found = _decompose(self._matrices(self._system.gamma[[row]], row, block), block.rank)
            loadings[block.children, own], sizes[own], scores[own, block.parents] = (part[0] for part in found)
        frames = pd.DataFrame(loadings, self._nodes, factors), pd.DataFrame(scores, factors, self._nodes)
        return frames[0], pd.Series(sizes, factors), frames[1]

    def factor_covariance(self, time: Any = None, *, with_noise: bool = False) -> pd.DataFrame:
        """The covariance of the factors at given parameters, D S Omega^-1 S' D.

        Parameters
        ----------
        time
            A time step's label; by default the last.
        with_noise
            Give instead their covariance with each series' noise, D S (I - Gamma)^-1 Lambda^-1.

        Returns
        -------
        pandas.DataFrame
            Factor by factor, or factor by series.
        """
        _, sizes, scores = self.decomposition(time)
        on_noise = scores.mul(sizes, axis=0) @ self.spillover(time=time)
        covariance = on_noise * self._system.variance[self._position(time)]
        return covariance if with_noise else covariance @ on_noise.T

    @cached_property
    def _affordable(self) -> tuple[int, bool]:
        """How many of the last time steps get factors, and whether they get bands."""
        rows = len(self.fit.times)
        blocks = _blocks(self._system.parents[-1])
        cost = 1 + sum(len(block.children) * len(block.parents) ** 2 + _OVERHEAD for block in blocks)
        return min(rows, int(_BUDGET // cost)), self._system.scale is not None and cost * rows * _BAND_DRAWS < _BUDGET

    @property
    def notes(self) -> list[str]:
        """What `factors` leaves out for a large model."""
        rows, bands = self._affordable
        if rows < len(self.fit.times):
            return [f"The parental sets are large, so only the last {rows} time steps get factors, without bands."]
        return [] if bands else ["The model is large, so the factors are given without bands."]

    def _factor_rows(self, row: int, level: float, rng: np.random.Generator | None) -> Iterator[np.ndarray]:
        system, values = self._system, self.fit.panel.values[row - len(self.fit.times)]
        gamma = system.gamma[[row]]
        if rng is not None and system.scale is not None and gamma.size:
            marginals = ng.NormalGamma(gamma[0], system.scale[row], system.dof[row], system.variance[row])
            gamma = np.concatenate([gamma, ng.draw(marginals, _BAND_DRAWS, rng).coefficients])
        for block in _blocks(system.parents[row]):
            _, sizes, scores = _decompose(self._matrices(gamma, row, block), block.rank)
            factors = sizes * (scores @ values[block.parents])
            bands = np.full((3, block.rank), np.nan)
            if len(gamma) > 1:
                bands = np.quantile(factors[1:], [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
            yield np.column_stack([np.full(block.rank, row), block.parents[: block.rank], sizes[0], factors[0], *bands])

    def factors(self, *, level: float = 0.9) -> pd.DataFrame:
        """The factors eta_t = D S y_t at every time step. See `notes` for large models.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, factor, founder, singular_value, value, median, lower, upper``. ``value`` is at the posterior mean
            of Gamma; the rest are over its draws.
        """
        require_level(level)
        (count, bands), times = self._affordable, self.fit.times
        rng = np.random.default_rng(self.fit.seed) if bands else None
        parts = [part for row in range(len(times) - count, len(times)) for part in self._factor_rows(row, level, rng)]
        columns = ["time", "founder", "singular_value", "value", "median", "lower", "upper"]
        table = pd.DataFrame(np.vstack([np.empty((0, len(columns))), *parts]), columns=columns)
        table.insert(1, "factor", table.groupby("time").cumcount() + 1)
        return table.assign(time=times[table["time"].astype(int)], founder=self._nodes[table["founder"].astype(int)])

    def plot(self, time: Any = None) -> "Figure":
        """Draw the parental coefficients as a matrix, in units of each series' sd.

        Parameters
        ----------
        time
            A time step's label; by default the last.

        Returns
        -------
        matplotlib.figure.Figure
        """
        sd = self.fit.panel.to_frame(scale="modelled").std().replace(0, 1).fillna(1)
        standardised = (self.gamma(time) * sd).div(sd, axis=0)
        return plots.matrices({"": standardised}, "The parents of each row's series, in standard deviations")
