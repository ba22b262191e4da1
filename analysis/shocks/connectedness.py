"""Who gives and who receives: effects by node, and the connectedness of Diebold and Yilmaz (2012).

With A_h the response at horizon h and S the one-step errors' covariance, the generalised forecast-error variance
decomposition (Pesaran and Shin 1998) gives node j a share of node i's variance in proportion to

    sum over h of (A_h S)_ij^2 / S_jj

Each target's shares are scaled to sum to one. Total connectedness is the mean share that comes from other nodes.
`covariance.py` estimates S, which may move over time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spillover.analysis import plots
from spillover.analysis.shocks.covariance import ResidualCorrelation, best_discount, moving
from spillover.data.errors import InputError, listing
from spillover.data.io.titles import Titles
from spillover.data.panel import Panel
from spillover.data.variables import Variables
from spillover.inference.display.notebooks import Shown
from spillover.inference.wording.base import number
from spillover.models.core.propagation import Operator, responses
from spillover.models.core.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS_PER_COEFFICIENT = 3  # with fewer, the coefficients' errors alone make unrelated series look connected
_LEAST_DISCOUNT = 0.5  # a memory of two time steps, the fewest that have a correlation


def effects(
    operator: Operator, horizon: int, units: np.ndarray, is_sized_on_impact: bool, variables: Variables | None = None
) -> dict[str, np.ndarray]:
    """(draw, N) each, of a unit shock summed up to the horizon."""
    summed = np.zeros((operator.count, operator.size, operator.size))
    for each in responses(repeat(operator, horizon + 1), np.eye(operator.size)[None]):
        summed += each
    if operator.is_simultaneous and is_sized_on_impact:
        summed /= np.einsum("dii->di", operator.multiplier)[:, None]
    summed *= units[:, None] / units
    if variables:  # effects on unlike variables cannot be added
        members = variables.members(operator.size)
        summed *= members.T @ members
    direct, total = np.einsum("dii->di", summed), summed.sum(axis=1)
    return {"direct": direct, "indirect": total - direct, "total": total, "received": summed.sum(axis=2) - direct}


def learning_steps(operator: Operator, length: int) -> int:
    """How many of a filter's `length` time steps pass before its largest equation has data for its coefficients."""
    counts = np.zeros(operator.size)
    for term in [*operator.terms, *operator.ma_terms]:
        links = operator.networks[term.network] if term.network else None
        counts += links.any(axis=0).sum(axis=1) if isinstance(links, np.ndarray) else 1
    return min(_STEPS_PER_COEFFICIENT * int(counts.max()), length // 2)


def error_covariance(operator: Operator) -> np.ndarray:
    """(draw or 1, N, N): that of the model's one-step errors, which include the contemporaneous effects."""
    return operator.solve(operator.solve(operator.noise()[None]).mT)


def variance_shares(operator: Operator, horizon: int, covariance: np.ndarray | None = None) -> np.ndarray:
    """(draw, target, source): the generalised decomposition of the forecast error's variance; rows sum to one.
    The one-step errors have the operator's covariance, or this (draw, N, N) one."""
    covariance = error_covariance(operator) if covariance is None else covariance
    noise = covariance - operator.apply(0, covariance) if operator.is_simultaneous else covariance
    squares = np.zeros((operator.count, operator.size, operator.size))
    for each in responses(repeat(operator, horizon), noise):
        squares += each**2
    squares /= np.einsum("dii->di", covariance)[:, None]
    return squares / squares.sum(axis=2, keepdims=True)


def flows(shares: np.ndarray) -> dict[str, np.ndarray]:
    own = np.einsum("dii->di", shares)
    given, received = shares.sum(axis=1) - own, 1 - own
    return {"given": given, "received": received, "net": np.round(given - received, 12) + 0.0}  # no rounding error


@dataclass(frozen=True, eq=False, repr=False)
class Connectedness(Shown):
    """Shares of the variance of forecast errors at `horizon`, with each time step's dynamics held fixed.

    Attributes
    ----------
    total
        ``time, mean, lower, upper``: the share that comes from other nodes, averaged over the nodes.
    by_node
        ``time, node, flow, mean, lower, upper`` for the flows ``given``, ``received`` and ``net``.
    matrix
        The mean shares at the last time step; its rows are the targets.
    discount
        Of the residuals' covariance; 1 if that is constant.
    """

    total: pd.DataFrame
    by_node: pd.DataFrame
    matrix: pd.DataFrame
    horizon: int
    level: float
    discount: float
    _average: pd.DataFrame
    _peak: int | None
    _titles: Titles

    def summary(self) -> pd.DataFrame:
        """The mean flows at the last time step.

        Returns
        -------
        pandas.DataFrame
            By node, from the largest net giver down.
        """
        last = self.by_node[self.by_node["time"] == self.total["time"].iloc[-1]]
        table = last.pivot(index="node", columns="flow", values="mean").rename_axis(columns=None)
        return table[["given", "received", "net"]].sort_values("net", ascending=False)

    def table(self) -> pd.DataFrame:
        """Diebold and Yilmaz's from/to table, in percent, averaged over the time steps in `total`.

        Returns
        -------
        pandas.DataFrame
            A row for each target and a column for each source, with the column ``from others`` and the rows
            ``to others`` and ``net``. Where the margins meet is the total connectedness.
        """
        margins = {name: 100 * each[0] for name, each in flows(self._average.to_numpy()[None]).items()}
        body = np.vstack([100 * self._average, margins["given"], margins["net"]])
        received = [*margins["received"], margins["received"].mean(), np.nan]
        return pd.DataFrame(
            np.column_stack([body, received]),
            pd.Index([*self._average.index, "to others", "net"], name="target"),
            pd.Index([*self._average.columns, "from others"], name="source"),
        )

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        last, times, net = self.total.iloc[-1], pd.Index(self.total["time"]).astype(str), self.summary()["net"]
        interval = f"{self.level:.0%} interval {last['lower']:.1%} to {last['upper']:.1%}"
        sentences = [
            f"In {times[-1]}, connectedness is {last['mean']:.1%} ({interval}): the share of a node's "
            f"{self.horizon}-step forecast-error variance that is associated with shocks to other nodes, on average."
        ]
        if (peak := self._peak) is not None:
            sentences.append(f"It was highest in {times[peak]}, at {self.total['mean'].iloc[peak]:.1%}.")
        if net.abs().max() > 1e-9:
            sentences.append(
                f"Of that variance, {self._titles(net.index[0])} gives most on balance ({number(net.iloc[0])}), and "
                f"{self._titles(net.index[-1])} receives most ({number(net.iloc[-1])})."
            )
        return sentences

    def plot(self) -> "Figure":
        """Draw the total through time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.over_time(
            {"Total connectedness": self.total}, f"Share of forecast-error variance: mean and {self.level:.0%} interval"
        )

    def __repr__(self) -> str:
        return "\n".join(self.findings())


class Decomposition:
    """The variance shares through time, among the series that vary."""

    def __init__(self, panel: Panel, horizon: int, discount: float | None) -> None:
        is_valid = isinstance(discount, Real) and not isinstance(discount, bool) and _LEAST_DISCOUNT <= discount <= 1
        if discount is not None and not is_valid:
            raise InputError(f"The covariance's `discount` is from {_LEAST_DISCOUNT} to 1, and not {discount!r}.")
        self.horizon = horizon
        self.discount = discount
        self.varies = (panel.to_frame().nunique() > 1).to_numpy()
        if not self.varies.any():
            raise InputError("No series varies, so there is no forecast error to decompose.")
        self.nodes = panel.nodes[self.varies]
        self.titles = panel._titles
        self.notes: list[str] = []
        if len(constant := panel.nodes[~self.varies]):
            how = "Constant" if np.nan_to_num(panel.values[:, ~self.varies]).any() else "Always zero"
            self.notes.append(f"{how}, and so left out of connectedness and its rankings: {listing(constant)}.")

    def steps(
        self,
        operators: Iterable[Operator],
        last: Operator,
        errors: np.ndarray,
        ends: list[int],
        rng: np.random.Generator,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each time step's shares by draw, and at the mean of the draws. `ends` counts the `errors` up to each."""
        errors = np.where(self.varies, errors, np.nan)
        residuals = ResidualCorrelation(errors, error_covariance(_at_mean(last))[0], last.count, rng)
        self.discount = self._settled_discount(residuals)
        path = moving(residuals, self.discount, ends) if self.discount < 1 else None
        for operator in operators:
            covariance = next(path) if path else residuals.covariance(error_covariance(operator))
            at_mean = self._shares(_at_mean(operator), covariance.mean(axis=0, keepdims=True))
            yield self._shares(operator, covariance), at_mean

    def _settled_discount(self, residuals: ResidualCorrelation) -> float:
        discount = best_discount(residuals) if self.discount is None else float(self.discount)
        if discount < 1:
            how = f"Their covariance moves, with a discount of {discount:g} a time step"
            why = ", which predicted them best (`discount`)."
        else:
            how = "Their correlation is held constant"
            why = ", since a moving covariance did not predict them clearly better (`discount`)."
        self.notes.append(
            "Connectedness includes the residuals' contemporaneous correlation, so shared shocks count as well as "
            f"spillover. {how}{why if self.discount is None else '.'}"
        )
        return discount

    def _shares(self, operator: Operator, covariance: np.ndarray) -> np.ndarray:
        shares = variance_shares(operator, self.horizon, covariance)[:, self.varies][:, :, self.varies]
        return shares / shares.sum(axis=2, keepdims=True)

    def result(self, steps: Iterable[tuple[np.ndarray, np.ndarray]], times: pd.Index, level: float) -> Connectedness:
        ends = ["mean", "lower", "upper"]
        totals, by_node, inflation = [], [], []
        summed = np.zeros((len(self.nodes), len(self.nodes)))
        for shares, at_mean in steps:
            found = flows(shares)
            totals.append(band(found["received"].mean(axis=1), level))
            by_node.append(band(np.stack(list(found.values()), axis=-1), level).reshape(3, -1).T)
            inflation.append(max(totals[-1][0] - flows(at_mean)["received"].mean(), 0))
            summed += shares.mean(axis=0)
        total = pd.DataFrame({"time": times, **dict(zip(ends, np.transpose(totals), strict=True))})
        keys = pd.MultiIndex.from_product([times, self.nodes, list(found)], names=["time", "node", "flow"])
        labels = self.nodes.rename("target"), self.nodes.rename("source")
        assert self.discount is not None
        return Connectedness(
            total=total,
            by_node=pd.DataFrame(np.vstack(by_node), keys, ends).reset_index(),
            matrix=pd.DataFrame(shares.mean(axis=0), *labels),
            horizon=self.horizon,
            level=level,
            discount=self.discount,
            _average=pd.DataFrame(summed / len(times), *labels),
            _peak=_peak(total, np.array(inflation)),
            _titles=self.titles,
        )


def _at_mean(operator: Operator) -> Operator:
    return operator.mapped(lambda draws: draws.mean(axis=0, keepdims=True))


def _peak(total: pd.DataFrame, inflation: np.ndarray) -> int | None:
    """The position of the highest total, if it is credibly above the last.

    Shares are sums of squares, so uncertain coefficients raise them: once by the draws' spread about their mean, which
    is the `inflation`, and as much again by that mean's own error. A filter's early steps would else be its peak."""
    peak = int(np.argmax(total["mean"] - 2 * inflation))
    return peak if total["lower"].iloc[peak] - 2 * inflation[peak] > total["upper"].iloc[-1] else None
