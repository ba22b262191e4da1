"""The low-rank VAR under NUTS: the filter's posterior, with the smoothed results taken from draws of the factors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core import summaries
from spillover.models.core.arrays import count_of, flattened, shuffled
from spillover.models.core.posterior import SampledPosterior
from spillover.models.core.propagation import Operator, Propagation, thinned
from spillover.models.core.summaries import Marginals
from spillover.models.nonlinear.filter import steps
from spillover.models.nonlinear.forecast import WalkDraws
from spillover.models.nonlinear.low_rank import pymc_model
from spillover.models.nonlinear.low_rank.posterior import LowRankPosterior
from spillover.models.nonlinear.low_rank.pymc_model import interpolation
from spillover.models.nonlinear.low_rank.state_space import LowRankStateSpace
from spillover.models.nonlinear.posterior import NonlinearPosterior
from spillover.models.parts.observation.predictive import IndependentPredictive
from spillover.models.parts.priors import log_priors

_SUMMARISED = 1000  # draws that give the smoothed moments; each costs a dense matrix at every time step
_NOTE = "The factors are not identified, so R-hat is of their product. The evidence and the checks are the filter's."


@dataclass(frozen=True, eq=False, kw_only=True)
class _AlongDraws(Propagation):
    operator_at: Callable[[int], Operator]

    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        return map(self.operator_at, positions)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledLowRankPosterior(LowRankPosterior, SampledPosterior):
    space: LowRankStateSpace
    sampled_rows: int  # the number of time steps that NUTS saw; later ones came by updates

    @classmethod
    def around(cls, filtered: NonlinearPosterior, draws: xr.Dataset, sampled_rows: int) -> Self:
        shared = {each.name: getattr(filtered, each.name) for each in fields(NonlinearPosterior)}
        posterior = cls(**shared, draws=draws, sampled_rows=sampled_rows)
        space = posterior.space
        weights, knots = posterior._at_knots(_SUMMARISED)
        identified = (space.identified(weight @ knots) for weight in weights)
        moments = np.array([(each.mean(axis=0), each.std(axis=0)) for each in identified])
        factors = draws["factors"].to_numpy()
        ends = {
            "first_weights": space.labelled_weights(factors[:, :, 0], ("chain", "draw")),
            "weights": space.labelled_weights(factors[:, :, -1], ("chain", "draw")),
        }
        return replace(
            posterior,
            smoothed=Marginals(moments[:, 0], moments[:, 1]),
            draws=draws.assign(ends),
            notes=[_NOTE, *filtered.notes[1:]],
            warnings=[each for each in filtered.warnings if "by NUTS" not in each],  # those were the filter's own
        )

    def _at_knots(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The time steps' weights on the knots, and so many (draw, knot, n) draws."""
        factors = flattened(self.draws[["factors"]])["factors"]
        weights = interpolation(len(self.times), self.sampled_rows, factors.shape[1])
        return weights, factors[thinned(len(factors), count)]

    def _column(self, draws: xr.Dataset, name: str) -> np.ndarray:
        """(draw, 1) of a hyperparameter, also if it is fixed."""
        value = draws.get(name, getattr(self.mode.values, name))
        return np.broadcast_to(np.reshape(np.asarray(value), (-1, 1)), (draws["factors"][..., 0, 0].size, 1))

    def _at_last_knot(self, draws: xr.Dataset) -> WalkDraws:
        states = flattened(draws[["factors"]])["factors"][:, -1]
        return WalkDraws(states, self._column(draws, "noise_sd"), self._column(draws, "state_sd") * self.space.prior_sd)

    def _last_draws(self, count: int, rng: np.random.Generator) -> WalkDraws:
        chosen = shuffled(count_of(self.draws), count, rng)
        return WalkDraws(*(each[chosen] for each in self._at_last_knot(self.draws)))

    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """Smoothed, and jointly."""
        weights, knots = self._at_knots(count)
        return (self._named(weights[t - self.first_step] @ knots) for t in positions)

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """Given the factors."""
        factors = draws["factors"].to_numpy()
        weights = interpolation(len(self.times), self.sampled_rows, factors.shape[1])
        observed = self.panel.values if hidden is None else np.where(hidden, np.nan, self.panel.values)
        noise_sd = self._column(draws, "noise_sd")
        found = []
        for weight, step, values in zip(
            weights, steps(self.space, self.mode), observed[self.first_step :], strict=True
        ):
            mean = self.space.mean(weight @ factors, step.before) + self.space.centre
            found.append(IndependentPredictive(self.family, mean, noise_sd, 0.0).log_density(values)[1])
        return np.column_stack(found)

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        first = self.pymc_variables(draws, np.random.default_rng(0))["first"]
        of_factors = -(first**2 + np.log(2 * np.pi)).sum("slot") / 2
        return log_priors(self.space.parameters(), draws).assign(first=of_factors)

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """After an update the model has other knots, between which the draws are interpolated."""
        factors, n_steps = draws["factors"].to_numpy(), len(self.times)
        own = interpolation(n_steps, self.sampled_rows, factors.shape[1])
        knots = pymc_model.knot_count(self.space.knots, n_steps)
        path = np.linalg.pinv(interpolation(n_steps, n_steps, knots)) @ own @ factors / self.space.prior_sd
        return pymc_model.standard_normals(path, self._column(draws, "state_sd"), n_steps)

    def _hyperparameter_table(self, name: str, level: float) -> xr.Dataset:
        if name in self.draws:
            return summaries.of_draws(self.draws[name], level)
        return super()._hyperparameter_table(name, level)

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """Each draw walks on by its prior, with a knot at every new time step."""
        space = self.space.on(panel)
        walk = self._at_last_knot(draws)
        log_weights = np.zeros(count_of(draws))
        added = []
        for position, step in enumerate(steps(space, self.mode), self.first_step):
            if position >= self.first_step + self.sampled_rows:
                walk = walk.moved(rng)
                added.append(walk.states.reshape(draws.sizes["chain"], draws.sizes["draw"], 1, -1))
                log_weights += walk.step(space, step.before, rng).distribution.log_density(panel.values[position])[1]
        longer = draws["factors"].dims, np.concatenate([draws["factors"], *added], axis=2)
        return draws.drop_vars("factors").assign(factors=longer), log_weights

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        return self.around(LowRankPosterior.of(self.model, self.space.on(panel), self.mode), draws, self.sampled_rows)

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        weights, knots = self._at_knots(count)
        noise_sd = float(self.mode.values.noise_sd)
        return _AlongDraws(operator_at=lambda t: self.space.operator(weights[t - self.first_step] @ knots, noise_sd))

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(sampled_rows=self.sampled_rows)
