"""Forecasting from every row of a panel in one pass: what checks, comparisons and backtests ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from spillover.data.panel import Panel
from spillover.models.parts.observation.predictive import Predictive


class Simulated(NamedTuple):
    cells: np.ndarray  # (draw, N), NaN where there is no forecast
    distribution: Predictive
    is_capped: np.ndarray | bool = False  # (draw,) whether a count's mean has been held down


class Origin(NamedTuple):
    """A filter that stands before a row."""

    roll: Callable[[int, int, np.random.Generator], Iterator[Simulated]]  # for a horizon and a number of draws
    log_density: float  # of that whole row, on the modelled scale; NaN if only simulation can give it


class OriginRequest(NamedTuple):
    start: int  # the first stands before this row of the panel
    in_sample: bool = False  # then each row's own network is known, and missing lags are as the fit had them
    hidden: np.ndarray | None = None  # (rows, N) cells that the filter must neither score nor learn from
    realized_networks: bool = False  # the rows ahead have their own networks, and not the origin's


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecaster(ABC):
    """Something learned from a panel, which can forecast from any row of it or of a longer one."""

    first_step: int  # the rows before it serve only as lags
    warnings: list[str] = field(default_factory=list)

    @property
    def takes_realized_networks(self) -> bool:
        """Whether its `origins` heed that part of a request."""
        return False

    @abstractmethod
    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        """Filter the `panel`, with all that was learned held as it is."""

    def modelled(self, panel: Panel) -> np.ndarray:
        """Which of the panel's cells the one-step densities cover."""
        return ~np.isnan(panel.values) & (np.arange(len(panel.times)) >= self.first_step)[:, None]


class JoinedDraws(NamedTuple):
    """The draws of several distributions, one after another."""

    parts: Sequence[Predictive]

    @property
    def mean(self) -> np.ndarray:
        return np.concatenate([each.mean for each in self.parts])

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marginals, joints = zip(*(each.log_density(observed) for each in self.parts), strict=True)
        counts = np.array([[len(joint)] for joint in joints])
        return logsumexp(marginals + np.log(counts / counts.sum()), axis=0), np.concatenate(joints)


def joined(rolls: Sequence[Iterator[Simulated]]) -> Iterator[Simulated]:
    for rows in zip(*rolls, strict=True):
        is_capped = np.concatenate([np.broadcast_to(row.is_capped, len(row.cells)) for row in rows])
        cells = np.concatenate([row.cells for row in rows])
        yield Simulated(cells, JoinedDraws([row.distribution for row in rows]), is_capped)
