"""Many series as one, or as one for each community (Papamichalis, Ruane and Papamichalis 2025, Theorems 3.2 and 3.3).

If pi' W = pi', then the weighted mean pi' y of a network VAR with common coefficients is exactly a univariate
autoregression. For groups, the means follow a small VAR, up to a remainder that is reported with its bound.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.wording.base import number
from spillover.models.core.propagation import Operator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 20_000  # of the power iteration, enough for a long chain of nodes
_CONVERGED = 1e-14  # its tolerance, near rounding error, so that an exact reduction shows no remainder
_NEGLIGIBLE = 1e-8  # a remainder that is only rounding error


def invariant_weights(operator: Operator) -> np.ndarray:
    """The pi with pi' W = pi', for the sizes of its first network's weights; equal weights if there is none."""
    names = [term.network for term in operator.terms if term.network]
    if not names:
        return np.full(operator.size, 1 / operator.size)
    matrix = operator.networks[names[0]]
    flow = sparse.csr_array(abs(matrix if sparse.issparse(matrix) else matrix.mean(axis=0)).T)
    weights = np.diff(flow.indptr) + 1e-3  # the degrees are the answer for an undirected graph
    for _ in range(_MOST_STEPS):
        before, weights = weights, weights + flow @ weights  # half a step, so that a cycle converges too
        weights /= weights.sum()
        if np.abs(weights - before).sum() < _CONVERGED:
            break
    return weights


class Reduced(NamedTuple):
    coefficients: np.ndarray  # (draw, lag, C, C)
    remainder: np.ndarray  # (draw,) the norm of what they leave out of the averages' means
    bound: np.ndarray  # (draw,)


def reduce(operator: Operator, averaging: np.ndarray, members: np.ndarray, lags: np.ndarray) -> Reduced:
    """For (C, N) `averaging` weights, (C, N) 0-1 `members` and the (lag, N) lagged values, newest first."""
    coefficients = np.zeros((operator.count, operator.reach, len(members), len(members)))
    remainder, bound = np.zeros((operator.count, len(members))), np.zeros(operator.count)
    for index, lag in enumerate(lags):
        averaged = operator.apply_transpose(index + 1, averaging.T[None]).mT
        coefficients[:, index] = averaged @ members.T
        mismatch = averaged - coefficients[:, index] @ averaging
        remainder += mismatch @ lag
        bound += np.sqrt(np.linalg.eigvalsh(mismatch @ mismatch.mT)[:, -1].clip(0)) * np.linalg.norm(lag)
    return Reduced(coefficients, np.linalg.norm(remainder, axis=1), bound)


@dataclass(frozen=True, eq=False, repr=False)
class Aggregation(Shown):
    """A smaller model for averages of the series, on the scale that the lags act on.

    Attributes
    ----------
    weights, series
        Each node's weight in its average, and the averages themselves.
    coefficients
        ``time, source, target, mean, lower, upper``, summed over the lags. For one series this is its persistence.
    remainder
        ``time, mean, lower, upper, bound``: the norm of what the smaller model leaves out, and the mean of its bound.
    """

    weights: pd.DataFrame
    series: pd.DataFrame
    coefficients: pd.DataFrame
    remainder: pd.DataFrame
    level: float

    def summary(self) -> pd.DataFrame:
        """The coefficients at the last time step.

        Returns
        -------
        pandas.DataFrame
            Its rows are the targets.
        """
        last = self.coefficients[-(self.series.shape[1] ** 2) :]
        return last.pivot(index="target", columns="source", values="mean")

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        last, left = self.coefficients.iloc[-1], self.remainder[["mean", "bound"]].mean()
        rest = f"but for a remainder of {number(left['mean'])} per time step (its bound is {number(left['bound'])})"
        if left["bound"] < _NEGLIGIBLE:
            rest = "with no remainder"
        if self.series.shape[1] > 1:
            return [f"The lags' dynamics reduce to the means of {self.series.shape[1]} groups, {rest}."]
        return [
            f"The lags' dynamics reduce to one series, the network-weighted mean, {rest}. Its persistence ends at "
            f"{number(last['mean'])} ({self.level:.0%} interval {number(last['lower'])} to {number(last['upper'])})."
        ]

    def plot(self) -> "Figure":
        """Draw the persistence of each average, and the remainder.

        Returns
        -------
        matplotlib.figure.Figure
        """
        own = self.coefficients[self.coefficients["source"] == self.coefficients["target"]]
        tables = {f"Persistence of {name}": each for name, each in list(own.groupby("target", sort=False))[:7]}
        tables |= {"Remainder": self.remainder} if self.remainder["bound"].max() >= _NEGLIGIBLE else {}
        return plots.over_time(tables, f"Mean and {self.level:.0%} interval")

    def __repr__(self) -> str:
        return "\n".join(self.findings())
