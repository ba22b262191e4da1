"""Impulse responses, split by the number of edges (hops) that the shock has crossed.

    r_0 = the shock,        r_h = sum over the lags p of B_p r_(h-p)

Each B_p is a sum of own and network terms, so the response can be kept apart by powers of W. The bounds on its error
are those of Papamichalis, Ruane and Papamichalis (2025), Theorem 3.4.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spillover.analysis import plots
from spillover.analysis.shocks.sizing import Size
from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.data.variables import Variables, by_variable
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.fit import Fit
from spillover.inference.wording.base import number, stated
from spillover.models.core.findings import Interval
from spillover.models.core.propagation import Matrix, Operator, OperatorTerm, responses
from spillover.models.core.spectra import norm
from spillover.models.core.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONTEMPORANEOUS_HOPS = 4  # shown apart within one time step; the rest decay geometrically, and are pooled
MOST_HOPS = 40  # in all, which bounds the memory of a long horizon
_SKEWED = 0.1  # a relative gap between the summed response's mean and median that a reader would notice
_CHUNK = 5000  # nodes summarised at a time, likewise


class Response(NamedTuple):
    """At one horizon: (draw, N, hops) `parts`, or (draw, 1, hops) coefficients of the (N, hops) `walks` W^r e."""

    parts: np.ndarray
    walks: np.ndarray

    def total(self, nodes: slice) -> np.ndarray:
        if self.parts.shape[1] == 1:
            return self.parts[:, 0] @ self.walks[nodes].T
        return np.vecdot(self.parts[:, nodes], self.walks[nodes])

    def by_hop(self, level: float) -> np.ndarray:
        """(3, N, hops)"""
        mean, *ends = band(self.parts, level) * self.walks
        return np.array([mean, np.minimum(*ends), np.maximum(*ends)])

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """(draw, hops)"""
        walks = self.walks * weights[:, None]
        return (self.parts * (walks.sum(axis=0) if self.parts.shape[1] == 1 else walks)).sum(axis=1)


def last_hop(operator: Operator, horizon: int) -> int:
    """The most hops that a shock can have made by then. Contemporaneous links set no limit, so the last hop holds the
    rest."""
    terms = [*operator.terms, *operator.ma_terms]
    speed = max((term.hops / term.order for term in terms if term.order), default=0)
    if any(not term.order for term in terms):
        return min(int(speed * horizon) + _CONTEMPORANEOUS_HOPS, MOST_HOPS)
    return min(int(speed * horizon + 1e-9), MOST_HOPS)


def hops_by(operator: Operator, horizon: int) -> list[int]:
    """The last hop at each horizon. With contemporaneous links it is the same for all."""
    if any(not term.order for term in [*operator.terms, *operator.ma_terms]):
        return [last_hop(operator, horizon)] * (horizon + 1)
    return [last_hop(operator, ahead) for ahead in range(horizon + 1)]


def linear(operators: Sequence[Operator], shock: np.ndarray, units: np.ndarray) -> Iterator[Response]:
    """For an (N, hops) shock, or one for each draw. On one network with common coefficients and a common shock,
    nothing of size draws x N is formed."""
    network = operators[0].shared_network
    if network is None or shock.ndim > 2 or shock.shape[1] > MOST_HOPS or not _same_networks(operators):
        by_draw = shock.reshape(-1, *shock.shape[-2:])
        walks = units[:, None] + 0 * by_draw[0]
        yield from (Response(parts, walks) for parts in responses(operators, by_draw, True))
        return
    walks = shock.copy()
    for hop in range(1, shock.shape[1]):
        walks[:, hop] = network @ walks[:, hop - 1]
    for parts in responses((each.collapsed() for each in operators), np.eye(1, shock.shape[1])[None], True):
        yield Response(parts, units[:, None] * walks)


def _same_networks(operators: Sequence[Operator]) -> bool:
    return all(matrix is each.networks[name] for each in operators for name, matrix in operators[0].networks.items())


class Measure:
    """The larger norm of two networks, and the norm of their difference. Time steps often share their networks."""

    def __init__(self) -> None:
        self.last: dict[str, tuple[Matrix, Matrix, np.ndarray]] = {}

    def __call__(self, name: str, one: Matrix, other: Matrix) -> np.ndarray:
        if name not in self.last or self.last[name][0] is not one or self.last[name][1] is not other:
            self.last[name] = one, other, np.array([np.maximum(norm(one), norm(other)), norm(one - other)])
        return self.last[name][2]


def link_bounds(
    one: Operator, other: Operator, measure: Measure
) -> Iterator[tuple[OperatorTerm, np.ndarray, np.ndarray]]:
    """For each AR and MA term, a bound on its norm in either operator, and one on the norm of its change."""
    for term, changed in zip([*one.terms, *one.ma_terms], [*other.terms, *other.ma_terms], strict=True):
        name = term.network
        largest, apart = measure(name, one.networks[name], other.networks[name]) if name else np.array([1.0, 0.0])
        scale = np.maximum(np.abs(term.scale), np.abs(changed.scale)).max(axis=1)
        moved = np.abs(term.scale - changed.scale).max(axis=1) * largest**term.power
        if term.gathering is not None:  # it copies each value to several series
            gain = np.sqrt(term.gathering.sum(axis=0).max())
            scale, moved = gain * scale, gain * moved
        yield term, scale * largest**term.power, moved + scale * term.power * largest ** (term.power - 1) * apart


def difference_bounds(ones: Sequence[Operator], others: Sequence[Operator]) -> np.ndarray:
    """(horizon, draw): bounds on the norm of the difference between two sequences' response matrices. With one lag
    this is the sum from which Theorem 3.4 (c) and (d) follow, and so never above them."""
    sizes: list[np.ndarray] = []
    gaps: list[np.ndarray] = []
    measure = Measure()
    for ahead, (one, other) in enumerate(zip(ones, others, strict=True)):
        size, gap, within, moved = np.zeros((4, one.count))
        size += not ahead
        for index, (term, largest, change) in enumerate(link_bounds(one, other, measure)):
            if index >= len(one.terms):
                size, gap = size + largest * (term.order == ahead), gap + change * (term.order == ahead)
            elif not term.order:
                within, moved = within + largest, moved + change
            elif term.order <= ahead:
                size = size + largest * sizes[-term.order]
                gap = gap + largest * gaps[-term.order] + change * sizes[-term.order]
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes.append(np.where(within < 1, size / (1 - within), np.inf))
            gaps.append(np.where(within < 1, (gap + moved * sizes[-1]) / (1 - within), np.inf))
    return np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)


def bounds(
    operators: list[Operator], unchanged: list[Operator] | None, scale: np.ndarray, level: float
) -> pd.DataFrame:
    pairs = {"uncertainty": [each.mapped(lambda draws: draws.mean(axis=0, keepdims=True)) for each in operators]}
    pairs |= {"change": unchanged} if unchanged else {}
    found = {
        name: np.quantile(scale * difference_bounds(operators, each), (1 + level) / 2, axis=1, method="higher")
        for name, each in pairs.items()
    }
    return pd.DataFrame({"horizon": range(len(operators)), **found})


@dataclass(frozen=True, eq=False, repr=False)
class Impulse(Shown):
    """The response to a shock of `size` at `node` at `time`, which is horizon 0."""

    node: str
    time: str
    size: Size
    is_generalized: bool
    level: float
    notes: list[str]
    is_linear: bool
    _leaves_out_correlation: bool
    _panel: Panel
    _fit: Fit | None
    _tables: dict[str, pd.DataFrame]
    _bounds: Callable[[], pd.DataFrame]
    _variables: Variables

    def summary(self) -> pd.DataFrame:
        """The response by hop. The means sum over the hops to the total.

        Returns
        -------
        pandas.DataFrame
            ``horizon, node, hop, mean, lower, upper``.
        """
        return self._tables["hops"]

    def total(self) -> pd.DataFrame:
        """The response over all hops.

        Returns
        -------
        pandas.DataFrame
            ``horizon, node, mean, lower, upper``; with edges changed, also ``change`` and its interval.
        """
        return self._tables["total"]

    def aggregate(self) -> pd.DataFrame:
        """The sum over the nodes, that so far and by hop, and the mean with the network's invariant weights.

        Returns
        -------
        pandas.DataFrame
            ``horizon, series, mean, lower, upper``, after ``variable`` if there are several.
        """
        return self._tables["aggregate"]

    def bounds(self) -> pd.DataFrame:
        """Bounds on the norm of the response's distance from that at the posterior mean, and from that with the edges
        as they are.

        Returns
        -------
        pandas.DataFrame
            ``horizon, uncertainty``, and with edges changed ``change``; each at the upper end of its interval.
        """
        if not self.is_linear:
            raise InputError("The bounds hold for linear models, and this family's responses are simulated.")
        return self._bounds()

    @property
    def _shock(self) -> str:
        """The shock, as the subject of a sentence."""
        kind = "generalised shock" if self.is_generalized else "shock"
        where = f"to {self._panel._titles(self.node)} in {self.time}"
        if isinstance(self.size, str):
            on_impact = self.total().query("horizon == 0").set_index("node")["mean"][self.node]
            return f"A {kind} of one standard deviation ({number(on_impact)} on impact) {where}"
        sized = f"unit {kind}" if self.size == 1 else f"{kind} of {self.size:g}"
        return f"A {sized} {where}"

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        sentences = []
        for name, total in self._totals().items():
            sentences += self._findings_on(name, total)
        if self._leaves_out_correlation:
            sentences.append("This leaves out the same-period co-movement of the errors; see the notes.")
        return sentences

    def _totals(self) -> dict[str, pd.DataFrame]:
        """`total`, for each variable."""
        total = self.total()
        size = total["node"].nunique()
        places = np.arange(len(total)) % size
        blocks = self._variables.named_blocks(size)
        return {name: total[(each.start <= places) & (places < each.stop)] for name, each in blocks.items()}

    def _findings_on(self, variable: str, total: pd.DataFrame) -> list[str]:
        (_, summed), (_, elsewhere) = by_variable(self._tables["summed"])[variable].iterrows()
        series = pd.Index(self.total()["node"].unique())
        is_other = _is_elsewhere(int((series == self.node).argmax()), len(series), self._variables)
        others = total[total["node"].isin(series[is_other])].groupby("node", sort=False)["mean"].sum()
        target = f" to {variable}" if variable else ""
        spread = f" ({number(elsewhere['lower'])} to {number(elsewhere['upper'])})" if others.any() else ""
        sentences = [
            f"{self._shock} adds {stated(Interval.of(summed), self.level)}{target} over all nodes "
            f"by horizon {total['horizon'].max()}. Of that, {number(others.sum())} falls on other nodes{spread}."
        ]
        if abs(summed["mean"] - summed["median"]) > _SKEWED * max(abs(summed["median"]), abs(summed["lower"])):
            sentences.append(
                f"The most persistent draws dominate those means, so prefer the medians: {number(summed['median'])} "
                f"over all nodes, and {number(elsewhere['median'])} on the others."
            )
        if len(reached := others[others != 0].abs().nlargest(3).index):
            named = (f"{self._panel._titles(name)} ({number(others[name])})" for name in reached)
            sentences.append(f"Most affected: {'; '.join(named)}.")
        if "change" in total:
            sentences.append(f"Changing the edges changed the sum by {number(total['change'].sum())}.")
        return sentences

    def plot(self) -> "Figure":
        """Draw the sum over the nodes by hop, and the nodes that respond most.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.impulse(by_variable(self.aggregate()), self._totals(), self.level, self.is_generalized)

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _is_elsewhere(place: int, size: int, variables: Variables) -> np.ndarray:
    """Which series are at another node than this one."""
    nodes = size // variables.count
    return np.arange(size) % nodes != place % nodes


class _Sums:
    """Of the response over the `members`, which are one variable's series, a horizon at a time."""

    def __init__(self, members: np.ndarray, is_other: np.ndarray, invariant: np.ndarray, level: float) -> None:
        self._members = members
        self._others = members * is_other
        self._invariant = members * invariant
        self._level = level
        self._so_far: np.ndarray | float = 0.0
        self._on_others: np.ndarray | float = 0.0
        self.by_horizon: list[pd.DataFrame] = []

    def add(self, response: Response, last_hop: int) -> None:
        sums, mean = response.weighted(self._members), response.weighted(self._invariant).sum(axis=1)
        self._so_far = self._so_far + sums.sum(axis=1)
        self._on_others = self._on_others + response.weighted(self._others).sum(axis=1)
        series = np.column_stack([sums.sum(axis=1), self._so_far, mean, sums[:, : last_hop + 1]])
        names = ["sum", "cumulative sum", "invariant mean", *(f"hop {hop}" for hop in range(last_hop + 1))]
        bands = dict(zip(Interval._fields, band(series, self._level), strict=True))
        self.by_horizon.append(pd.DataFrame({"horizon": len(self.by_horizon), "series": names, **bands}))

    def summed(self) -> pd.DataFrame:
        """Over the horizons too: for all nodes, and for the others."""
        draws = np.column_stack([self._so_far, self._on_others])
        table = pd.DataFrame(band(draws, self._level).T, ["all", "others"], list(Interval._fields))
        return table.assign(median=np.median(draws, axis=0))


def tables(
    found: Iterable[Response],
    before: Iterable[Response | None],
    hops: list[int],
    nodes: pd.Index,
    place: int,
    invariant: np.ndarray,
    level: float,
    variables: Variables,
) -> dict[str, pd.DataFrame]:
    """`before` holds the responses with the edges as they are, if any were changed. The shock is at `place`."""
    parts: dict[str, list[pd.DataFrame]] = {"hops": [], "total": []}
    chunks, ends = [slice(at, at + _CHUNK) for at in range(0, len(nodes), _CHUNK)], ["mean", "lower", "upper"]
    is_other = _is_elsewhere(place, len(nodes), variables)
    sums = [_Sums(each, is_other, invariant * variables.count, level) for each in variables.members(len(nodes))]
    for horizon, (response, old, most) in enumerate(zip(found, before, hops, strict=False)):
        keys = {"horizon": horizon, "node": nodes.repeat(most + 1), "hop": np.tile(np.arange(most + 1), len(nodes))}
        by_hop = response.by_hop(level)[..., : most + 1].reshape(3, -1) + 0.0
        parts["hops"].append(pd.DataFrame(keys | dict(zip(ends, by_hop, strict=True))))
        total = dict(zip(ends, np.hstack([band(response.total(each), level) for each in chunks]), strict=True))
        if old is not None:
            change = np.hstack([band(response.total(each) - old.total(each), level) for each in chunks])
            total |= dict(zip(("change", "change_lower", "change_upper"), change, strict=True))
        parts["total"].append(pd.DataFrame({"horizon": horizon, "node": nodes, **total}))
        for each in sums:
            each.add(response, most)
    return {name: pd.concat(each, ignore_index=True) for name, each in parts.items()} | {
        "aggregate": variables.joined([pd.concat(each.by_horizon, ignore_index=True) for each in sums]),
        "summed": variables.joined([each.summed() for each in sums]),
    }
