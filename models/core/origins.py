"""Rolling forecast origins: one pass over a panel that can forecast from each time step. Checks, comparisons and
backtests ask nothing else of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from spillover.data.panel import Panel
from spillover.models.parts.observation.predictive import Predictive


class Simulated(NamedTuple):
    """One simulated time step."""

    values: np.ndarray  # (draw, N), NaN where there is no forecast
    distribution: Predictive
    is_capped: np.ndarray | bool = False  # (draw,) whether a count's mean has reached the cap
    log_weights: np.ndarray | float = 0.0  # (draw,) the log probability of any values that were imposed

    def imposed(self, given: np.ndarray) -> "Simulated":
        """With the (N,) values that are not NaN in place of the simulated ones."""
        if np.isnan(given).all():
            return self
        log_weights = self.distribution.log_density(given)[1]
        return self._replace(values=np.where(np.isnan(given), self.values, given), log_weights=log_weights)


class Origin(NamedTuple):
    """A filter just before it observes a time step."""

    roll: Callable[[int, int, np.random.Generator], Iterator[Simulated]]  # for a horizon and a number of draws
    log_density: float  # of that time step's observations, on the modelled scale; NaN if only simulation can give it


class OriginRequest(NamedTuple):
    start: int  # the position of the first time step to forecast
    in_sample: bool = False  # then each time step's own network is known, and missing lags are as in the fit
    hidden: np.ndarray | None = None  # (T, N) observations that the filter must neither score nor learn from
    realized_networks: bool = False  # later time steps have their own networks, and not the origin's


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecaster(ABC):
    """Estimates from a panel, with which one can forecast from any time step of it or of a longer panel."""

    first_step: int  # the time steps before it serve only as lags
    warnings: list[str] = field(default_factory=list)

    @property
    def takes_realized_networks(self) -> bool:
        """Whether its `origins` heed that part of a request."""
        return False

    @abstractmethod
    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        """Filter the `panel`, with all estimates held fixed."""

    def modelled(self, panel: Panel) -> np.ndarray:
        """Which of the panel's observations the one-step densities cover."""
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
    """The draws of several simulations, joined at each time step."""
    for parts in zip(*rolls, strict=True):
        is_capped = np.concatenate([np.broadcast_to(part.is_capped, len(part.values)) for part in parts])
        values = np.concatenate([part.values for part in parts])
        yield Simulated(values, JoinedDraws([part.distribution for part in parts]), is_capped)
