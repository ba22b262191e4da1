"""The network VAR under NUTS: which PyMC form to sample, and the posterior that its draws make."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters import precompile
from spillover.filters.gaussian import transport
from spillover.models.core.arrays import count_of
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.core.posterior import SampledPosterior, Saved
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import empirical_bayes
from spillover.models.network_var.filtering.filter import filter_and_smooth
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results import densities, storage
from spillover.models.network_var.results.posterior import DrawnPosterior, shared_fields
from spillover.models.network_var.sampling.gaussian_likelihood import gaussian_likelihood
from spillover.models.network_var.sampling.pilot import Pilot
from spillover.models.network_var.sampling.proposal import PathProposal, Shift, hyperparameter_draws, path_variables
from spillover.models.parts.noises import NOISES

if TYPE_CHECKING:
    from spillover.models.network_var.sampling.pymc_model import FastForm, Form

# Draws per chain in the first round. The cheaper they are, the more there are to spare for updates.
DRAWS = 1000  # if NUTS does not move the path
_PATH_DRAWS = 750  # if it does
_WITHIN_DRAWS = 300  # if it also moves node effects on whole baselines

# Hundreds of near-normal coordinates keep the steps short anyway, and are crossed fastest at a low acceptance rate.
_WIDE = 200  # states over all time steps, from which that holds
_WIDE_ACCEPT = 0.65  # the optimum for Hamiltonian Monte Carlo on many independent coordinates
_WITHIN_ACCEPT = 0.7  # with node effects on whole baselines, whose coordinates are less exactly normal
_TARGET_ACCEPT = 0.85  # otherwise; a little above the usual 0.8, against divergences


def is_integrated(space: StateSpace, extend: Extension | None) -> bool:
    """Whether the likelihood is quadratic in the path, so that a gradient need not visit them."""
    return space.design.can_integrate_path and extend is None


def _target_accept(space: StateSpace, extend: Extension | None) -> float:
    is_wide = not is_integrated(space, extend) and space.length * len(space.states.column_of) >= _WIDE
    if not is_wide or extend is not None or not space.design.link.is_linear:
        return _TARGET_ACCEPT
    if not (space.effects or space.noise.by_node):
        return _WIDE_ACCEPT
    return _WITHIN_ACCEPT if space.design.is_absorbed.any() else _TARGET_ACCEPT


@dataclass(frozen=True, eq=False, kw_only=True)
class NutsPosterior(DrawnPosterior, SampledPosterior):
    """Beside the draws, it has the filter's results at their medians: filtered moments, and which coefficients move."""

    proposal: ClassVar[type[PathProposal]] = PathProposal

    @staticmethod
    def form(space: StateSpace, fast: bool, extend: Extension | None) -> "Form":
        from spillover.models.network_var.sampling.pymc_model import PlainForm

        return _fast_form(space, extend) if fast else PlainForm(Pilot(space, empirical_bayes.learn), extend)

    @classmethod
    def plan(cls, space: StateSpace, extend: Extension | None) -> SamplingPlan:
        is_marginal = is_integrated(space, extend)
        precompile.start("marginal" if is_marginal else "transported", len(space.states.column_of))
        form = _fast_form(space, extend)

        def finish(draws: xr.Dataset, rng: np.random.Generator) -> NutsPosterior:
            draws = draws.assign(_exact_paths(space, draws, rng)) if is_marginal else with_state_dim(draws)
            return replace(cls.of(space, draws), has_extra_term=form.extra_term is not None)

        count = DRAWS if is_marginal else _WITHIN_DRAWS if space.design.is_absorbed.any() else _PATH_DRAWS
        target_accept = _target_accept(space, extend)
        seconds = form.pilot.watch.seconds
        plan = SamplingPlan(form.model, form.reported_names, finish, space.design.labels, count, target_accept, seconds)
        return plan._replace(starts=form.starts, observation_tensors=form.observation_tensors)

    @classmethod
    def of(cls, space: StateSpace, draws: xr.Dataset) -> Self:
        online, smoother, _ = filter_and_smooth(space, hyperparameter_draws(space, draws).medians())
        return cls(**shared_fields(smoother, space.marginals(online.filtered), space.used.sum(axis=0)), draws=draws)

    def propose(
        self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator, shift: Shift | None = None
    ) -> tuple[xr.Dataset, np.ndarray]:
        self.require_no_extra_term("updated")
        fresh = self.state_space(panel, start=self.first_step + draws.sizes["time"])
        return self.proposal(fresh, draws, rng).propose(shift)

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        return replace(self.of(self.state_space(panel), draws), has_extra_term=self.has_extra_term)

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        space = self.state_space(self.panel)
        return densities.log_prior(space, draws, self._batch(space, draws))

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(has_extra_term=self.has_extra_term)

    @classmethod
    def restore(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> Self:
        return cls(**cls._saved_fields(model, panel, saved))

    @classmethod
    def _saved_fields(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> dict:
        own = {"draws": saved.draws, "has_extra_term": bool(saved.arrays.get("has_extra_term", False))}
        return storage.shared_fields(model, panel, saved, NOISES[model.noise]) | own


def _fast_form(space: StateSpace, extend: Extension | None) -> "FastForm":
    from spillover.models.network_var.sampling.pymc_model import MarginalForm, TransportedForm

    form = MarginalForm if is_integrated(space, extend) else TransportedForm
    return form(Pilot(space, empirical_bayes.learn), extend)


def with_state_dim(draws: xr.Dataset) -> xr.Dataset:
    last = draws["last_state"]
    return draws.assign(last_state=last.rename({last.dims[-1]: "state"}))


def _exact_paths(space: StateSpace, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """One path for each draw of the hyperparameters."""
    likelihood = gaussian_likelihood(space)
    batch = hyperparameter_draws(space, draws)
    paths = np.empty((count_of(draws), space.length, len(space.states.column_of)))
    for index in range(len(paths)):
        values = batch.take(index)
        information, potential, _ = likelihood(values)
        dynamics = space.states.dynamics(values, space.length)
        paths[index] = transport.draw_paths(information, potential, dynamics, 1, rng)[0]
    return path_variables(space, paths.reshape(draws.sizes["chain"], draws.sizes["draw"], *paths.shape[1:]))
