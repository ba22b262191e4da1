"""`Posterior`: a model fitted to a panel. Fits, forecasts, storage and reports use nothing else.

Every posterior can draw, simulate, forecast from each origin, describe itself and be saved. It is updated either
as a `FilteredPosterior` or as a `SampledPosterior`. Anything more is a protocol that it has or lacks.

Its arrays have named dimensions and no labels; `Fit` adds those. The dimension ``time`` runs over the panel's rows
from spillover.models.core.findings import Finding
from `first_step`, ``node`` runs over its nodes, and `labels` names the entries of any other.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core.evidence import Evidence
from spillover.models.core.origins import Forecaster
from spillover.models.core.propagation import Propagation
from spillover.models.parts.families import Family

if TYPE_CHECKING:
    from spillover.models.core.model import Model

EXPLOSIVE_REMEDY = "For forecasts that do not run away, fit with --auto (sp.Auto()); or shorten the horizon."
_MOSTLY = 0.2


class Saved(NamedTuple):
    """What a file holds of a posterior, beside its evidence, notes and warnings."""

    arrays: xr.Dataset
    draws: xr.Dataset | None  # after NUTS
    labels: dict[str, list[str]]


class Paths(NamedTuple):
    """Simulated rows on the modelled scale, (draw, row, node).

    The `horizon` future rows come last. Before them may stand some of the panel's last rows, completed
    where cells were missing.
    """

    values: np.ndarray
    notes: list[str]
    warnings: list[str]
    remedy: str = EXPLOSIVE_REMEDY  # for paths that run away


def explosive_harm(share: float) -> str:
    """What it does to a forecast that this share of its paths run away."""
    if share >= _MOSTLY:
        return "Do not use this forecast: its medians and intervals are spoilt too."
    return "The means and the upper bounds depend on those few, so prefer the medians."


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Forecaster):
    model: "Model"
    panel: Panel
    labels: dict[str, list[str]]
    evidence: Evidence | None = None
    notes: list[str] = field(default_factory=list)
    has_extra_term: bool = False  # a user's extension added a term to the predictor, which only PyMC can evaluate

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Draws along a dimension ``draw``, under the names that ArviZ will show."""

    @abstractmethod
    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        """`count` joint draws of the next `horizon` rows. `panel` is its own, with any future networks and
        covariates."""

    @abstractmethod
    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        """The results by file name, as grids or as `summaries.entries`."""

    @abstractmethod
    def summary(self, level: float) -> xr.Dataset:
        """The few numbers that describe the fit, along a dimension ``parameter`` that carries their names."""

    @abstractmethod
    def findings(self, level: float) -> list[Any]:
        """The answer, most important first."""

    @abstractmethod
    def to_arrays(self) -> xr.Dataset:
        """What its model's `restore` needs. The names are part of the file format."""

    @property
    def family(self) -> Family:
        return self.model.family_on(self.panel)

    @property
    def link(self) -> str:
        return self.family.link

    @property
    def times(self) -> pd.Index:
        """The labels of the modelled rows."""
        return self.panel.times[self.first_step :]

    def diagnostics(self) -> dict[str, str]:
        """Figures on its own inference, for the report."""
        return {}

    def remarking(self, *, notes: list[str] | None = None, warnings: list[str] | None = None) -> Self:
        """With these notes and warnings after its own."""
        return replace(self, notes=self.notes + (notes or []), warnings=self.warnings + (warnings or []))


class FilteredPosterior(Posterior):
    @abstractmethod
    def advance(self, panel: Panel, rng: np.random.Generator) -> "FilteredPosterior":
        """Filter the rows that `panel` has gained."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledPosterior(Posterior):
    draws: xr.Dataset  # by chain and draw

    @abstractmethod
    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """Carry the `draws` that NUTS made over the rows that `panel` has gained since; also give their log
        importance weights."""

    @abstractmethod
    def with_draws(self, draws: xr.Dataset, panel: Panel) -> "SampledPosterior":
        """The posterior on the longer panel, given the resampled outcome of `propose`."""


@runtime_checkable
class DrawsByStep(Protocol):
    def draw_at(self, rows: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """As `draw`, which is of the last row, for each of these increasing rows of the panel."""


@runtime_checkable
class ScoresDraws(Protocol):
    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """(draw, T): each modelled row's log density given the earlier ones and one of these draws, without the
        `hidden` cells. What a filter can integrate out is."""


@runtime_checkable
class HasLogPrior(Protocol):
    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        """The density of each of these draws, under each prior that a user could change."""


@runtime_checkable
class FitsPymcModel(Protocol):
    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The free variables of `Model.build` that these draws lack, such that PyMC makes the same draws of them."""


@runtime_checkable
class HasCounterfactualDraws(Protocol):
    def counterfactual_draws(self) -> xr.DataArray:
        """(draw, time, node) paths of the treated series without the intervention, as modelled, and labelled."""


class Replicas(NamedTuple):
    """(draw, T, N) each: with the observed lags, and running free on their own."""

    one_step: np.ndarray
    free: np.ndarray
    parameters: xr.Dataset


@runtime_checkable
class Replicates(Protocol):
    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The modelled rows simulated again, from the posterior or from the prior."""


@runtime_checkable
class Propagates(Protocol):
    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        """How a disturbance travels at each row, under `count` posterior draws."""

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the factor by which a disturbance grows each row, under the last row's coefficients."""


@runtime_checkable
class ProbesPriors(Protocol):
    def prior_sensitivity(self) -> dict[str, float]:
        """How far the main results move, in posterior sds, when the priors count twice."""


@runtime_checkable
class Imputes(Protocol):
    def impute(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, cell): the missing cells of the modelled rows, row by row."""


class Simultaneous(NamedTuple):
    """Each row's filtered belief about y = mu + Gamma y + noise, for T rows, Q series and K parent slots."""

    parents: np.ndarray  # (T, Q, K), -1 for an empty slot
    gamma: np.ndarray  # (T, Q, K)
    scale: np.ndarray | None  # (T, Q, K, K) of the Student-t, unless the model is too large to keep it
    dof: np.ndarray  # (T, Q)
    variance: np.ndarray  # (T, Q) of the noise


@runtime_checkable
class HasParents(Protocol):
    def simultaneous(self) -> Simultaneous:
        """How the series move each other within a row."""


DISCOVERY_RATE = 0.05
_ABSENT = 0.2  # the probability below which an edge has clearly gone


def discovery_threshold(probabilities: np.ndarray, rate: float) -> float:
    """The least probability, from a half, at which the edges that reach it are expected to be false at most at this
    `rate`. If there is none, one that no edge reaches."""
    ordered = -np.sort(-probabilities[probabilities >= 0.5]).astype(float)
    is_last_of_ties = np.diff(ordered, append=0) < 0
    holds = is_last_of_ties & ((1 - ordered).cumsum() <= rate * np.arange(1, len(ordered) + 1))
    return float(ordered[holds][-1]) if holds.any() else 1 - rate / 2


class EdgeChange(NamedTuple):
    edge: int
    appeared: bool  # or else it went
    row: int  # the first at which that is more likely than not
    earliest: int  # the rows between which its probability makes nine tenths of the move
    latest: int


class EdgeWeights(NamedTuple):
    """A learned network's E edges over T rows."""

    source: np.ndarray  # (E,)
    target: np.ndarray  # (E,)
    mean: np.ndarray  # (T, E)
    sd: np.ndarray  # (T, E)
    probability: np.ndarray  # (T, E) that the edge stands out, in the model's sense
    confident: float  # the probability from which it does
    reverse: np.ndarray | None = None  # (E,) each edge's, if only its sum with that is identified

    @classmethod
    def by_discovery_rate(cls, source: np.ndarray, target: np.ndarray, *moments: np.ndarray) -> "EdgeWeights":
        """From the mean, the sd and the probability. An edge is judged by the row at which it is most likely."""
        mean, sd, probability = moments
        return cls(source, target, mean, sd, probability, discovery_threshold(probability.max(axis=0), DISCOVERY_RATE))

    def changes(self) -> Iterator[EdgeChange]:
        """Each passage of an edge between standing out and being clearly absent."""
        is_clear, is_absent = self.probability >= self.confident, self.probability <= _ABSENT
        for edge in np.flatnonzero(
            is_clear.any(axis=0) & is_absent.any(axis=0) & (self.source != self.target)
        ).tolist():
            settled = np.flatnonzero(is_clear[:, edge] | is_absent[:, edge])
            turns = settled[1:][np.diff(is_clear[settled, edge])]
            bounds = [0, *((turns[:-1] + turns[1:] + 1) // 2), len(is_clear)]
            for turn, start, end in zip(turns, bounds, bounds[1:], strict=False):
                appeared = bool(is_clear[turn, edge])
                rising = self.probability[start:end, edge] * (1 if appeared else -1)
                low, high = rising[: turn - start + 1].argmin(), turn - start + rising[turn - start :].argmax()
                passed = np.maximum.accumulate(rising[low : high + 1])
                rows = start + low + np.searchsorted(passed, passed[0] + np.array([0.5, 0.05, 0.95]) * np.ptp(passed))
                yield EdgeChange(edge, appeared, *rows.tolist())

    def ties(self, rows: np.ndarray) -> np.ndarray:
        """The part of these rows' means that the data determine."""
        return self.mean[rows] if self.reverse is None else (self.mean[rows] + self.mean[rows][:, self.reverse]) / 2

    @property
    def _between(self) -> Iterator[np.ndarray]:
        return (row * (self.source != self.target) for row in self.mean)

    def received(self, nodes: int) -> np.ndarray:
        """(T, N): the row sums of W, without its diagonal."""
        return np.array([np.bincount(self.target, row, nodes) for row in self._between])

    def given(self, nodes: int) -> np.ndarray:
        return np.array([np.bincount(self.source, row, nodes) for row in self._between])


@runtime_checkable
class LearnsNetwork(Protocol):
    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        """The network given all rows, or each row's given those up to it."""
