"""Forecasting from every row of a panel in one pass: what checks, comparisons and backtests ask of a model."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from spillover.filters.scoring import mixture_log_density
from spillover.models.families import Family


class Law(Protocol):
    """A row's law given each draw of all that came before it. Averaging these is far more precise than counting."""

    @property
    def mean(self) -> np.ndarray:
        """(draw, N)"""

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each cell, averaged over the draws, (N,); and of all that are not NaN, under each draw, (draw,)."""


class Simulated(NamedTuple):
    cells: np.ndarray  # (draw, N), NaN where there is no forecast
    law: Law
    is_capped: np.ndarray | bool = False  # (draw,) whether a count's mean has been held down


class Origin(NamedTuple):
    """A filter that stands before a row."""

    roll: Callable[[int, int, np.random.Generator], Iterator[Simulated]]  # for a horizon and a number of draws
    log_density: float  # of that whole row, on the modelled scale; NaN if only simulation can give it


class Pass(NamedTuple):
    """Which origins are wanted."""

    start: int  # the first stands before this row of the panel
    in_sample: bool = False  # then each row's own network is known, and a cell without its lags has no forecast
    hidden: np.ndarray | None = None  # (rows, N) cells that the filter must neither score nor learn from


class CellLaw(NamedTuple):
    """Independent cells of one family. `sd` and `shape` broadcast to the (draw, N) `predictor`."""

    family: Family
    predictor: np.ndarray
    sd: np.ndarray | float
    shape: np.ndarray | float
    zero_share: np.ndarray | float = 0.0  # (draw or 1, 1)

    @property
    def mean(self) -> np.ndarray:
        return self.family.mean(self.predictor) * (1 - self.zero_share)

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance, shape = (np.array(each, dtype=float, ndmin=2) for each in (self.sd**2, self.shape))
        inflation = np.array(self.zero_share, dtype=float).ravel()
        return mixture_log_density(
            self.family.code, observed.copy(), np.array(self.predictor), variance, shape, inflation
        )


class NormalLaw(NamedTuple):
    """Correlated normal cells, with one covariance or one a draw."""

    mean: np.ndarray
    covariance: np.ndarray

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, variance = observed - self.mean, np.einsum("...ii->...i", self.covariance)
        marginal = logsumexp(-(errors**2 / variance + np.log(2 * np.pi * variance)) / 2, axis=0) - np.log(len(errors))
        seen = ~np.isnan(marginal)
        root = np.linalg.cholesky(self.covariance[..., seen, :][..., seen])
        standard = np.matvec(np.linalg.inv(root), errors[:, seen])
        return marginal, -(standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.einsum("...ii->...i", root))).sum(axis=1)


class Joined(NamedTuple):
    """The draws of several laws, one after another."""

    laws: Sequence[Law]

    @property
    def mean(self) -> np.ndarray:
        return np.concatenate([law.mean for law in self.laws])

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marginals, joints = zip(*(law.log_density(observed) for law in self.laws), strict=True)
        counts = np.array([[len(joint)] for joint in joints])
        return logsumexp(marginals + np.log(counts / counts.sum()), axis=0), np.concatenate(joints)


def joined(rolls: Sequence[Iterator[Simulated]]) -> Iterator[Simulated]:
    for rows in zip(*rolls, strict=True):
        is_capped = np.concatenate([np.broadcast_to(row.is_capped, len(row.cells)) for row in rows])
        yield Simulated(np.concatenate([row.cells for row in rows]), Joined([row.law for row in rows]), is_capped)
