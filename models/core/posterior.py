"""`Posterior`: a model fitted to a panel. Fits, forecasts, storage and reports use nothing else.

Every posterior can draw, simulate, forecast from each origin, describe itself and be saved. It is updated either
as a `FilteredPosterior` or as a `SampledPosterior`. Anything more is a protocol that it has or lacks.

Its arrays have named dimensions and no labels; `Fit` adds those. The dimension ``time`` runs over the panel's time
steps from `first_step`, ``node`` runs over its nodes, and `labels` names the entries of any other.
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
from spillover.models.core.findings import Finding
from spillover.models.core.origins import Forecaster
from spillover.models.core.propagation import Propagation
from spillover.models.parts.families import Family

if TYPE_CHECKING:
    from spillover.models.core.model import Model

EXPLOSIVE_REMEDY = "For stable forecasts, use the automatic model (`auto`, or sp.Auto()), or shorten the horizon."
_MANY_EXPLOSIVE = 0.2  # a share of explosive paths that distorts the quantiles as well as the means


class Saved(NamedTuple):
    """What a file holds of a posterior, beside its evidence, notes and warnings."""

    arrays: xr.Dataset
    draws: xr.Dataset | None  # after NUTS
    labels: dict[str, list[str]]


class Paths(NamedTuple):
    """Simulated values on the modelled scale, (draw, time, node).

    The `horizon` future time steps come last. Some of the panel's last time steps may precede them, with their missing
    values drawn.
    """

    values: np.ndarray
    notes: list[str]
    warnings: list[str]
    remedy: str = EXPLOSIVE_REMEDY  # for explosive paths
    log_weights: np.ndarray | float = 0.0  # (draw,) the log probability of any given values, which the paths then hold


def explosive_harm(share: float) -> str:
    """What it means for a forecast that this share of its paths explode."""
    if share >= _MANY_EXPLOSIVE:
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
        """`count` joint draws of the next `horizon` time steps. `panel` is its own, with any future networks and
        covariates. Under a discrete family, the option `given` holds (horizon, N) values to impose, NaN where free."""

    @abstractmethod
    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        """The results by file name, as grids or as `summaries.entries`."""

    @abstractmethod
    def summary(self, level: float) -> xr.Dataset:
        """The few numbers that describe the fit, along a dimension ``parameter`` that carries their names."""

    @abstractmethod
    def findings(self, level: float) -> list[Finding]:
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
        """The labels of the modelled time steps."""
        return self.panel.times[self.first_step :]

    def diagnostics(self) -> dict[str, str]:
        """Figures on its own inference, for the report."""
        return {}

    def with_messages(self, *, notes: list[str] | None = None, warnings: list[str] | None = None) -> Self:
        """With these notes and warnings after its own."""
        return replace(self, notes=self.notes + (notes or []), warnings=self.warnings + (warnings or []))


class FilteredPosterior(Posterior):
    @abstractmethod
    def advance(self, panel: Panel, rng: np.random.Generator) -> "FilteredPosterior":
        """Filter the time steps that `panel` has gained."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledPosterior(Posterior):
    draws: xr.Dataset  # by chain and draw

    @abstractmethod
    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """Extend the `draws` that NUTS made over the time steps that `panel` has gained since. Also returns their log
        importance weights."""

    @abstractmethod
    def with_draws(self, draws: xr.Dataset, panel: Panel) -> "SampledPosterior":
        """The posterior on the longer panel, given the resampled outcome of `propose`."""


@runtime_checkable
class DrawsByStep(Protocol):
    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """As `draw`, which is of the last time step, for each of these increasing positions in the panel."""


@runtime_checkable
class HasCopula(Protocol):
    def conditioned_by_copula(
        self, panel: Panel, paths: np.ndarray, table: np.ndarray, is_summed: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Its own (draw, time, node) forecast, given the (time, node) values that are not NaN. Where a node
        `is_summed`, both are cumulative sums of the modelled values."""


@runtime_checkable
class HasTimeAverages(Protocol):
    def average_table(self, level: float) -> xr.Dataset:
        """The posterior of each coefficient's average over the modelled time steps, along ``coefficient``."""


@runtime_checkable
class ScoresDraws(Protocol):
    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """(draw, T): each modelled time step's log density given the earlier ones and one of these draws, without the
        `hidden` observations. States are integrated out where a filter can do so."""


@runtime_checkable
class HasLogPrior(Protocol):
    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        """The density of each of these draws, under each prior that a user could change."""


@runtime_checkable
class FitsPymcModel(Protocol):
    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The free variables of `Model.build` that these draws lack, at values that reproduce the draws."""


@runtime_checkable
class HasCounterfactualDraws(Protocol):
    def counterfactual_draws(self) -> xr.DataArray:
        """(draw, time, node) paths of the treated series without the intervention, as modelled, and labelled."""


class Replicas(NamedTuple):
    """Replicated data, (draw, T, N) each: given the observed lags, and given each path's own simulated lags."""

    one_step: np.ndarray
    free: np.ndarray
    parameters: xr.Dataset


@runtime_checkable
class Replicates(Protocol):
    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The modelled time steps simulated again, from the posterior or from the prior."""


@runtime_checkable
class Propagates(Protocol):
    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        """How a disturbance travels at each time step, under `count` posterior draws."""

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the factor by which a disturbance grows per time step, under the last coefficients."""


@runtime_checkable
class ProbesPriors(Protocol):
    def prior_sensitivity(self) -> dict[str, float]:
        """How far the main results move, in posterior sds, when the priors count twice."""


@runtime_checkable
class Imputes(Protocol):
    def impute(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, missing): the missing values of the modelled time steps, in order of time and then of node."""


@runtime_checkable
class HasRates(Protocol):
    def rates(self, level: float) -> xr.Dataset:
        """The smoothed mean of every observation, by time and node. That of a count is per unit of any exposure."""


class Components(NamedTuple):
    """The modelled observations' fitted means, split into C parts."""

    names: list[str]
    by_node: np.ndarray  # (draw, N, C), summed over time
    by_time: np.ndarray  # (draw, T, variable, C), summed over the nodes
    mean: np.ndarray  # (T, N, C), over the draws; NaN where an observation is not modelled
    notes: list[str]


@runtime_checkable
class HasComponents(Protocol):
    def components(self, count: int, rng: np.random.Generator) -> Components:
        """Under `count` posterior draws."""


class Simultaneous(NamedTuple):
    """The filtered posterior of y = mu + Gamma y + noise, for T time steps, Q series and K parent slots."""

    parents: np.ndarray  # (T, Q, K), -1 for an empty slot
    gamma: np.ndarray  # (T, Q, K)
    scale: np.ndarray | None  # (T, Q, K, K) of the Student-t, unless the model is too large to keep it
    dof: np.ndarray  # (T, Q)
    variance: np.ndarray  # (T, Q) of the noise


@runtime_checkable
class HasParents(Protocol):
    def simultaneous(self) -> Simultaneous:
        """The contemporaneous dependence between the series."""
