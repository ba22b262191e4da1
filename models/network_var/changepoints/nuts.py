"""A network VAR with breaks under NUTS: its plan, its posterior, and its draws extended over new time steps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters import precompile
from spillover.filters.breaks import indicators, steps
from spillover.filters.gaussian.kalman import Dynamics
from spillover.models.core.arrays import flattened
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.core.posterior import Saved
from spillover.models.network_var.changepoints import empirical_bayes
from spillover.models.network_var.changepoints.filter import breaking, run_online, with_derived
from spillover.models.network_var.changepoints.posterior import BreakingPosterior, FilteredBreaks, saved_breaks
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import filter_and_smooth
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results.posterior import shared_fields
from spillover.models.network_var.sampling.nuts import DRAWS, NutsPosterior, is_integrated, with_state_dim
from spillover.models.network_var.sampling.pilot import Pilot
from spillover.models.network_var.sampling.proposal import SAMPLE_DIMS, PathProposal, hyperparameter_draws
from spillover.models.parts.hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from spillover.models.network_var.sampling.pymc_model import Form

_TRIES = 50  # patterns of breaks from the prior, of which each draw takes one; most have no break
_TARGET_ACCEPT = 0.8  # PyMC's default, since NUTS does not move the path here


class BreakProposal(PathProposal):
    def __init__(self, fresh: StateSpace, draws: xr.Dataset, rng: np.random.Generator) -> None:
        super().__init__(fresh, draws, rng)
        self.last_step = flattened(draws[["last_step"]])["last_step"]
        self.is_break = np.zeros((len(self.last), fresh.length, fresh.design.moves.sum()), dtype=bool)

    def _path(self, index: int, values: Hyperparameters, dynamics: Dynamics) -> tuple[np.ndarray, float]:
        states = breaking(self.fresh)
        distribution = states.step_distribution(values, states.evolution.can_break(values, self.last_step[index]))
        breaks, log_weight = indicators.best_of(*self.lifted, dynamics, distribution, _TRIES, self.rng)
        noise = self.rng.standard_normal((len(breaks) + 1, breaks.shape[1]))
        walk = steps.walk(*self.lifted, dynamics, distribution, breaks, noise, True)
        path = walk.path if np.isfinite(walk.log_weight) else np.zeros(walk.path.shape)
        self.is_break[index] = breaks[:, states.moves]
        return path, log_weight + walk.log_weight - steps.quadratic(*self.lifted, path)

    def _appended(self, new: xr.Dataset) -> xr.Dataset:
        new = new.assign(is_break=(self.draws["is_break"].dims, self._by_chain(self.is_break)))
        return with_derived(self.fresh, super()._appended(new))


def _pilot(space: StateSpace) -> Pilot:
    return Pilot(space, partial(empirical_bayes.learn, rng=np.random.default_rng(0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class BreakingNutsPosterior(BreakingPosterior, NutsPosterior):
    proposal = BreakProposal

    @staticmethod
    def form(space: StateSpace, fast: bool, extend: Extension | None) -> "Form":
        from spillover.models.network_var.sampling.pymc_model import PlainForm

        if fast:
            raise InputError("Breaks have no fast form that PyMC alone can sample. Drop fast, or use fit with extend.")
        return PlainForm(_pilot(space), extend)

    @classmethod
    def plan(cls, space: StateSpace, extend: Extension | None) -> SamplingPlan:
        precompile.start("marginal" if is_integrated(space, extend) else "transported", len(space.states.column_of))
        from spillover.models.network_var.changepoints.pymc_model import ConditionalForm

        form = ConditionalForm(_pilot(space), extend)
        own_step = form.own_step()

        def finish(draws: xr.Dataset, rng: np.random.Generator) -> NutsPosterior:
            posterior = cls.of(space, with_derived(space, with_state_dim(draws)))
            return replace(posterior, has_extra_term=form.extra_term is not None)

        seconds = form.pilot.watch.seconds
        plan = SamplingPlan(
            form.model, form.reported_names, finish, space.design.labels, DRAWS, _TARGET_ACCEPT, seconds
        )
        return plan._replace(
            own_steps=(own_step,), evidence_by_filter=True, observation_tensors=form.observation_tensors
        )

    @classmethod
    def of(cls, space: StateSpace, draws: xr.Dataset) -> Self:
        values = hyperparameter_draws(space, draws).medians()
        _, found = run_online(space, values, np.random.default_rng(0))
        smoother = filter_and_smooth(space, values, draws["is_break"].mean(SAMPLE_DIMS).to_numpy()).smoother
        shared = shared_fields(smoother, space.marginals(found.moments), space.used.sum(axis=0))
        return cls(**shared, draws=draws, breaks=FilteredBreaks.of(space, found), histories=found.last)

    @classmethod
    def _saved_fields(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> dict:
        return super()._saved_fields(model, panel, saved) | saved_breaks(saved.arrays)
