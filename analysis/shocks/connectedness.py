"""Who gives and who receives: effects by node, and the connectedness of Diebold and Yilmaz (2012).

With A_h the response at horizon h and S the errors' covariance, the generalised forecast-error variance decomposition
(Pesaran and Shin 1998) gives node j a share of node i's variance in proportion to

    sum over h of (A_h S)_ij^2 / S_jj

Each target's shares are scaled to sum to one. Total connectedness is the mean share that comes from other nodes.
"""

from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spillover.analysis import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.wording.base import number
from spillover.models.core.propagation import Operator, responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def effects(operator: Operator, horizon: int, units: np.ndarray) -> dict[str, np.ndarray]:
    """(draw, N) each, of a unit shock summed up to the horizon."""
    summed = np.zeros((operator.count, operator.size, operator.size))
    for each in responses(repeat(operator, horizon + 1), np.eye(operator.size)[None]):
        summed += each
    summed *= units[:, None] / units
    direct, total = np.einsum("dii->di", summed), summed.sum(axis=1)
    return {"direct": direct, "indirect": total - direct, "total": total, "received": summed.sum(axis=2) - direct}


def variance_shares(operator: Operator, horizon: int, covariance: np.ndarray | None = None) -> np.ndarray:
    """(draw, target, source): the generalised decomposition of the forecast error's variance; rows sum to one.
    The noise has the operator's covariance, or this (draw, N, N) one."""
    covariance = operator.noise()[None] if covariance is None else covariance
    impact = covariance @ operator.multiplier.mT if operator.is_simultaneous else covariance
    squares = np.zeros((operator.count, operator.size, operator.size))
    for ahead, each in enumerate(responses(repeat(operator, horizon), impact)):
        if not ahead:
            variances = np.einsum("dii->di", each)
        squares += each**2
    squares /= variances[:, None]
    return squares / squares.sum(axis=2, keepdims=True)


class ResidualCorrelation:
    """The contemporaneous correlation of the (T, N) one-step `errors`, which a model's own noise may leave out.

    Their sample correlation is shrunk towards the model's as far as the difference could be chance (Schäfer and
    Strimmer 2005), or a wide panel's noise alone would look connected. The `count` draws are a Bayesian bootstrap.
    """

    def __init__(self, errors: np.ndarray, model_covariance: np.ndarray, count: int, rng: np.random.Generator) -> None:
        seen = 1.0 * ~np.isnan(errors)
        centred = np.nan_to_num(errors - np.nansum(errors, axis=0) / np.maximum(seen.sum(axis=0), 1))
        pairs = np.maximum(seen.T @ seen, 1)
        sds = np.sqrt((centred**2).sum(axis=0) / np.diag(pairs))
        scores = np.divide(centred, sds, out=np.zeros(centred.shape), where=sds > 0)
        sample = scores.T @ scores / pairs
        variances = ((scores**2).T @ scores**2 / pairs - sample**2) / np.maximum(pairs - 1, 1)
        apart = ~np.eye(len(sample), dtype=bool)
        distance = np.sum((sample - _correlation(model_covariance))[apart] ** 2)
        self.weight = max(1 - variances[apart].sum() / distance, 0.0) if distance > 0 else 0.0
        self._draws = np.empty((count, *sample.shape))
        for draw, weights in zip(self._draws, rng.exponential(size=(count, len(errors), 1)), strict=True):
            covariance = (weights * scores).T @ scores / np.maximum((weights * seen).T @ seen, 1e-12)
            draw[:] = _correlation(covariance + np.diag(np.diag(covariance) == 0))

    def covariance(self, model_covariance: np.ndarray) -> np.ndarray:
        """(draw, N, N), with the model's variances."""
        sds = np.sqrt(np.diag(model_covariance))
        return (1 - self.weight) * model_covariance + self.weight * self._draws * np.outer(sds, sds)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    sds = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sds, sds)


def flows(shares: np.ndarray) -> dict[str, np.ndarray]:
    own = np.einsum("dii->di", shares)
    given, received = shares.sum(axis=1) - own, 1 - own
    return {"given": given, "received": received, "net": given - received}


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
    """

    total: pd.DataFrame
    by_node: pd.DataFrame
    matrix: pd.DataFrame
    horizon: int
    level: float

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

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        last, times, net = self.total.iloc[-1], pd.Index(self.total["time"]).astype(str), self.summary()["net"]
        peak = self.total["mean"].argmax()
        interval = f"{self.level:.0%} interval {last['lower']:.1%} to {last['upper']:.1%}"
        sentences = [
            f"In {times[-1]}, {last['mean']:.1%} of the variance of the {self.horizon}-step forecast errors came "
            f"from other nodes ({interval})."
        ]
        if self.total["mean"].iloc[peak] > last["upper"]:
            sentences.append(f"It was highest in {times[peak]}, at {self.total['mean'].iloc[peak]:.1%}.")
        if net.abs().max() > 1e-9:
            sentences.append(
                f"{net.index[0]} gives most on balance ({number(net.iloc[0])}), and {net.index[-1]} receives "
                f"most ({number(net.iloc[-1])})."
            )
        return sentences

    def plot(self) -> "Figure":
        """Draw the total through time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.over_time({"Total connectedness": self.total}, f"Mean and {self.level:.0%} interval")

    def __repr__(self) -> str:
        return "\n".join(self.findings())
