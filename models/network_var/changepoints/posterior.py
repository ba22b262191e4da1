"""Posteriors of a network VAR with breaks: what they share, and the filter's."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters import precompile
from spillover.filters.breaks.online import Filtered, Histories
from spillover.filters.likelihoods.expansion import QuadraticLikelihood
from spillover.models.core import summaries
from spillover.models.core.arrays import as_variables, concatenated, flattened, from_variables
from spillover.models.core.findings import Finding
from spillover.models.core.posterior import Saved
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.changepoints import empirical_bayes, summary
from spillover.models.network_var.changepoints.filter import (
    MixtureOriginFilter,
    breaking,
    rough_densities,
    run_online,
    smooth,
)
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import filter as gaussian_filter
from spillover.models.network_var.filtering.filter import OnlinePass, filter_and_smooth
from spillover.models.network_var.filtering.rolling_origin import PlugInFilter
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results import densities, storage
from spillover.models.network_var.results.densities import StepScorer
from spillover.models.network_var.results.kalman_posterior import APPROXIMATE, NOT_CONVERGED, OnlinePosterior
from spillover.models.network_var.results.posterior import DrawnPosterior, shared_fields
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.noises import NOISES

_LARGEST_DISAGREEMENT = 0.3  # between the smoother's chains in a break's probability; far beyond Monte Carlo error
_NEARBY = 3  # time steps over which that probability is taken, so that a break's exact date does not matter
_DRAWN = "drawn_"


class FilteredBreaks(NamedTuple):
    """(T, M) each, given the data up to each time step."""

    probability: np.ndarray  # of a break at that time step
    recent: np.ndarray  # of one then or shortly before

    @classmethod
    def of(cls, space: StateSpace, found: Filtered) -> "FilteredBreaks":
        return cls(found.probability[:, space.design.moves], found.recent[:, space.design.moves])


class MixtureFilter(PlugInFilter):
    origin_filter = MixtureOriginFilter


@dataclass(frozen=True, eq=False, kw_only=True)
class BreakingPosterior(DrawnPosterior):
    origin_filter = MixtureOriginFilter

    breaks: FilteredBreaks
    histories: Histories  # after the last time step

    def start_at(self, space: StateSpace, chosen: np.ndarray) -> ForecastStart:
        start = super().start_at(space, chosen)
        last_step = flattened(self.draws[["last_step"]])["last_step"][chosen]
        return start._replace(position=start.position._replace(last_step=last_step))

    def _step_scorer(self, space: StateSpace) -> StepScorer:
        return partial(self._filter_densities, space)

    def _filter_densities(self, space: StateSpace, values: Hyperparameters) -> np.ndarray:
        """All draws share their random numbers, so that they differ only by their hyperparameters."""
        quadratic = gaussian_filter.run_online(space, values, space.states.dynamics(values, space.length)).quadratic
        return rough_densities(space, values, quadratic, np.random.default_rng(0))

    def hyperparameter_tables(self, level: float) -> dict[str, xr.Dataset]:
        derived = [*self.design.evolution.derived(self.values), "breaks"]
        tables = {name: summaries.of_draws(self.draws[name], level) for name in derived}
        return super().hyperparameter_tables(level) | tables

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        if filtered:
            columns = {"probability": self.breaks.probability, "probability_recent": self.breaks.recent}
        else:
            columns = summary.smoothed_columns(self)
        return super().tables(level, filtered) | {"breaks": summary.table(self, columns)}

    def findings(self, level: float) -> list[Finding]:
        return summary.findings(self, level) + super().findings(level)

    def to_arrays(self) -> xr.Dataset:
        own = {
            "filtered_break": (("time", MOVING), self.breaks.probability),
            "filtered_recent_break": (("time", MOVING), self.breaks.recent),
            **as_variables(self.histories, ("history", "state", "state_2"), "history_"),
        }
        return super().to_arrays().assign(own)


def saved_breaks(arrays: xr.Dataset) -> dict[str, Any]:
    """The inverse of what `BreakingPosterior.to_arrays` adds."""
    breaks = FilteredBreaks(arrays["filtered_break"].to_numpy(), arrays["filtered_recent_break"].to_numpy())
    return {"breaks": breaks, "histories": from_variables(Histories, arrays, "history_")}


@dataclass(frozen=True, eq=False, kw_only=True)
class MixturePosterior(BreakingPosterior, OnlinePosterior):
    """The posterior of the mixture Kalman filter, with the draws of its smoother."""

    @classmethod
    def fit(cls, space: StateSpace, rng: np.random.Generator) -> Self:
        precompile.start("filter", len(space.states.column_of))
        learned = empirical_bayes.learn(space, rng).smoother
        online, found = run_online(space, learned.values, rng)
        filtered = space.marginals(found.moments)
        breaks = FilteredBreaks.of(space, found)
        posterior = cls._of(space, learned.values, online, filtered, breaks, found.last, space.used.sum(axis=0), rng)
        return posterior.with_evidence(empirical_bayes.evidence(learned, online, posterior.draws, rng))

    @staticmethod
    def train(space: StateSpace, rng: np.random.Generator) -> PlugInFilter:
        """Learn the hyperparameters alone."""
        passes = empirical_bayes.learn(space, rng)
        return MixtureFilter.of_smoother(passes.smoother, [] if passes.converged else [NOT_CONVERGED])

    @classmethod
    def _of(
        cls,
        space: StateSpace,
        values: Hyperparameters,
        online: OnlinePass,
        filtered: Marginals,
        breaks: FilteredBreaks,
        histories: Histories,
        cells_used: np.ndarray,
        rng: np.random.Generator,
    ) -> Self:
        smoother, draws = smooth(space, values, online, rng)
        shared = shared_fields(smoother, filtered, cells_used)
        posterior = cls(**shared, draws=draws, online_quadratic=online.quadratic, breaks=breaks, histories=histories)
        warnings = [NOT_CONVERGED] if online.n_unconverged else []
        return posterior.with_messages(notes=_approximations(space), warnings=warnings + _disagreement(draws))

    def _step_scorer(self, space: StateSpace) -> StepScorer:
        """Only the innovations' hyperparameters are drawn, so the likelihood is expanded once."""
        quadratic = run_online(space, self.values, np.random.default_rng(0))[0].quadratic
        optimism = densities.optimism(filter_and_smooth(space, self.values, self.state.break_share).smoother)
        return lambda values: rough_densities(space, values, quadratic, np.random.default_rng(0)) - optimism

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """Filter only the new time steps, with the hyperparameters held; then smooth the whole path again."""
        fresh = self._new_steps(panel)
        histories = Histories(*map(np.array, self.histories))
        new, found = run_online(fresh, self.values, rng, histories, self.state.discounted)
        advanced = self._of(
            self.state_space(panel),
            self.values,
            self._appended_to_own(new),
            concatenated(self.filtered, fresh.marginals(found.moments)),
            concatenated(self.breaks, FilteredBreaks.of(fresh, found)),
            found.last,
            self.cells_used + fresh.used.sum(axis=0),
            rng,
        )
        return self._carried_over(advanced, new.step_evidence.sum())

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign({f"{_DRAWN}{name}": each.variable for name, each in self.draws.items()})

    @classmethod
    def restore(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> Self:
        arrays = saved.arrays
        names = {f"{_DRAWN}{name}": name for name in storage.named_after(_DRAWN, arrays)}
        return cls(
            **storage.shared_fields(model, panel, saved, NOISES[model.noise].for_filter()),
            **saved_breaks(arrays),
            online_quadratic=from_variables(QuadraticLikelihood, arrays, "online_"),
            draws=arrays[list(names)].rename(names),
        )


def _approximations(space: StateSpace) -> list[str]:
    notes = ["The online filter takes all hyperparameters as known, and the smoother those of the noise and the nodes."]
    if not breaking(space).evolution.filter_is_exact:
        notes.append("The online filter and its evidence approximate the threshold rule by Gaussian innovations.")
    if not space.is_quadratic:
        notes.append(APPROXIMATE)
    return notes


def _disagreement(draws: xr.Dataset) -> list[str]:
    nearby = draws["is_break"].rolling(time=min(_NEARBY, draws.sizes["time"]), min_periods=1).max().mean("draw")
    if np.ptp(nearby.to_numpy(), axis=0).max() < _LARGEST_DISAGREEMENT:
        return []
    return ["The smoother's two chains disagree on where the breaks are. Fit by NUTS, with more draws if need be."]
