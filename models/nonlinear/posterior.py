"""The extended filter's posterior, which the low-rank VAR and network ARIMA complete."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.numerics.algebra import square_roots
from spillover.filters.walks import gaussian
from spillover.filters.walks.walk import GaussianState
from spillover.models.core.arrays import as_variables, from_variables
from spillover.models.core.evidence import Correction, Evidence
from spillover.models.core.model import Model
from spillover.models.core.origins import Origin, OriginRequest, Simulated
from spillover.models.core.posterior import FilteredPosterior, Paths, Replicas, Saved
from spillover.models.core.propagation import Operator, Propagation, StepByStep
from spillover.models.core.spectra import growth_at
from spillover.models.core.summaries import Marginals, as_parameters
from spillover.models.nonlinear import diagnostics
from spillover.models.nonlinear.filter import PathMode, steps
from spillover.models.nonlinear.forecast import WalkDraws, after_simulated
from spillover.models.nonlinear.state_space import NonlinearStateSpace, RecentLags, WalkAndNoiseSds

_PROBES = 200  # points that estimate each reported variance, to about a tenth where they are not exact
_ERROR_A_PAIR = 0.15  # of the log evidence, as measured in benchmarks/evidence_errors.py
_BY_STEP = ("time", "reading")


def _probes(size: int) -> np.ndarray:
    """Fixed standard normals, by which the variance of a function of the state is found."""
    probes = np.random.default_rng(0).standard_normal((_PROBES, size))
    # With few dimensions their second moments can be made exact.
    return np.linalg.qr(probes)[0] * np.sqrt(_PROBES) if size <= _PROBES else probes


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPosterior(FilteredPosterior):
    space: NonlinearStateSpace
    mode: PathMode
    filtered: Marginals  # of the readings
    smoothed: Marginals
    last: GaussianState
    recent: RecentLags  # after the last time step

    @abstractmethod
    def _own_warnings(self) -> list[str]:
        """The warnings that are particular to its model."""

    @classmethod
    def of(cls, model: Model, space: NonlinearStateSpace, mode: PathMode) -> Self:
        """One pass of the filter and the smoother."""
        panel = space.panel
        walk = space.walk(mode.values)
        probes = _probes(walk.mean.size)

        def variance(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            moved = space.identified(mean + probes @ square_roots(covariance)[0].T)
            return np.mean((moved - space.identified(mean)) ** 2, axis=0)

        updates: list[gaussian.Update] = []
        forecasts, variances = [], []
        for step in steps(space, mode):
            forecasts.append(space.mean(updates[-1].mean if updates else walk.mean, step.before)[0])
            updates.append(step.update)
            variances.append(variance(*step.state))
        path = gaussian.smooth(walk, updates).means
        smoothed = gaussian.smooth_variances(walk, updates, step.state, lambda t, each: variance(path[t], each))
        total = sum(each.log_density for each in updates) + mode.occam
        is_observed = ~np.isnan(panel.values[space.first_step :])
        total += panel.transform.log_jacobian(is_observed.sum(axis=0))
        total += int(is_observed.any(axis=1).sum()) * space.log_jacobian
        posterior = cls(
            model=model,
            panel=panel,
            first_step=space.first_step,
            labels={"coefficient": space.names},
            evidence=Evidence(total, 0.0, "Laplace's approximation about one mode of the path and the hyperparameters"),
            notes=diagnostics.notes(panel),
            warnings=diagnostics.warnings(space, np.array(forecasts), mode.converged),
            space=space,
            mode=mode,
            filtered=Marginals(space.identified(np.vstack([each.mean for each in updates])), np.sqrt(variances)),
            smoothed=Marginals(space.identified(path[:, 0]), np.sqrt(smoothed)),
            last=step.state,
            recent=RecentLags(step.after.lags, step.after.errors),
        )
        return posterior.with_messages(warnings=posterior._own_warnings())

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        return self.of(self.model, self.space.on(panel), self.mode)

    def evidence_correction(self) -> Correction:
        """Without past errors the mean is taken to be linear. With them, a lag and an error can all but cancel."""
        ma_order = self.space.ma_order
        return Correction(0.0, _ERROR_A_PAIR * ma_order * (ma_order + self.first_step - self.space.differences))

    def _last_draws(self, count: int, rng: np.random.Generator) -> WalkDraws:
        return WalkDraws.of(self.space, self.mode.values, self.last, count, rng)

    def _named(self, states: np.ndarray) -> xr.Dataset:
        coefficients = self.space.identified(states)[:, : len(self.space.names)]
        return xr.Dataset({"coefficients": (("draw", "coefficient"), coefficients)})

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """At the last time step."""
        return self._named(self._last_draws(count, rng).states)

    def _filtered_states(self, positions: Sequence[int]) -> Iterator[tuple[int, GaussianState]]:
        every = enumerate(steps(self.space, self.mode), self.first_step)
        return ((t, step.state) for t, step in every if t in positions)

    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """Filtered."""
        for _, state in self._filtered_states(positions):
            yield self._named(WalkDraws.of(self.space, self.mode.values, state, count, rng).states)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        if options:
            raise InputError(f"This model's forecast has no option {listing(options)}. Drop it.")
        simulated = self._last_draws(count, rng).roll(self.space.on(panel), self.recent, horizon, rng)
        return Paths(np.stack([step.values for step in simulated], axis=1), [], [])

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        space, values = self.space.on(panel), self.mode.values

        def roll(
            state: GaussianState, recent: RecentLags, horizon: int, count: int, rng: np.random.Generator
        ) -> Iterator[Simulated]:
            return WalkDraws.of(space, values, state, count, rng).roll(space, recent, horizon, rng)

        hidden = None if request.hidden is None else space.hiding(request.hidden)
        is_scored = (self.modelled(panel) if hidden is None else self.modelled(panel) & ~hidden).any(axis=1)
        before = space.walk(values).start
        for t, step in enumerate(steps(space, self.mode, hidden), self.first_step):
            if t >= request.start:
                log_density = step.update.log_density + space.log_jacobian * is_scored[t]
                yield Origin(partial(roll, before, step.before), log_density)
            before = GaussianState(step.state.mean, step.state.covariance.copy())

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The state walks on from the prior, or stays at a draw from the last time step's posterior."""
        space, values = self.space, self.mode.values
        first = self._last_draws(count, rng)
        if from_prior:
            first = WalkDraws.of(space, values, space.walk(values).start, count, rng)
        draws, recent = first, space.first_lags()
        one_step, free = [], []
        for step in steps(space, self.mode):
            if from_prior:
                draws = draws.moved(rng)
            one_step.append(draws.step(space, step.before, rng).values)
            simulated = draws.step(space, recent, rng)
            free.append(simulated.values)
            recent = after_simulated(space, recent, simulated)
        one_step_paths, free_paths = (space.series(np.stack(each, axis=1)) for each in (one_step, free))
        return Replicas(one_step_paths, free_paths, self._named(first.states))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        return StepByStep(operators=partial(self._filtered_operators, count, int(rng.integers(2**62))))

    def _filtered_operators(self, count: int, seed: int, positions: Sequence[int]) -> Iterator[Operator]:
        for t, state in self._filtered_states(positions):
            draws = WalkDraws.of(self.space, self.mode.values, state, count, np.random.default_rng([seed, t]))
            yield self.space.operator(draws.states, float(self.mode.values.noise_sd))

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return growth_at(self.propagation(count, rng), len(self.panel.times) - 1)

    def prior_sensitivity(self) -> dict[str, float]:
        """The prior counts twice if it is observed once more, at the last time step."""
        walk = self.space.walk(self.mode.values)
        mean, covariance = self.last.mean[0], self.last.covariance[0]
        prior = np.diag((walk.initial_sd**2 + len(self.times) * walk.step_sd**2)[0])
        moved = mean + covariance @ np.linalg.solve(covariance + prior, walk.mean[0] - mean)
        before, after = self.space.identified(np.array([mean, moved]))
        shifts = np.abs(after - before) / self.filtered.sd[-1]
        return dict(zip(self.space.names, shifts.tolist(), strict=False))

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        mean, sd = self.filtered if filtered else self.smoothed
        count = len(self.space.names)
        return {"coefficients": Marginals(mean[:, :count], sd[:, :count]).table(level)}

    def _hyperparameter_table(self, name: str, level: float) -> xr.Dataset:
        return xr.Dataset({"mean": getattr(self.mode.values, name)})

    def summary(self, level: float) -> xr.Dataset:
        last = self.tables(level, filtered=False)["coefficients"].isel(time=-1)
        names = [each.name for each in self.space.parameters()]
        parts = [self._hyperparameter_table(name, level).expand_dims(parameter=[name]) for name in names]
        return xr.concat([as_parameters(last, "coefficient", self.space.names), *parts], "parameter")

    def to_arrays(self) -> xr.Dataset:
        remembered = np.reshape(self.recent.lags + self.recent.errors, (-1, len(self.panel.nodes)))
        return xr.Dataset(
            {
                **as_variables(self.filtered, _BY_STEP, "filtered_"),
                **as_variables(self.smoothed, _BY_STEP, "smoothed_"),
                **as_variables(self.mode.values, ()),
                "last_mean": ("slot", self.last.mean[0]),
                "last_covariance": (("slot", "other_slot"), self.last.covariance[0]),
                "memory": (("remembered", "node"), remembered),
                "reference": (("first_fitted", "slot"), self.mode.reference),
                "occam": self.mode.occam,
                "is_settled": int(self.mode.converged),
                "level": ("node", self.space.level),
                "unit": self.space.unit,
            }
        )

    @classmethod
    def restore(cls, model: Model, space: NonlinearStateSpace, saved: Saved, **own: Any) -> Self:
        arrays = saved.arrays
        values = from_variables(WalkAndNoiseSds, arrays)
        remembered = tuple(arrays["memory"].to_numpy())
        return cls(
            model=model,
            panel=space.panel,
            first_step=space.first_step,
            labels=saved.labels,
            space=space,
            mode=PathMode(values, arrays["reference"].to_numpy(), arrays["occam"].item(), bool(arrays["is_settled"])),
            filtered=from_variables(Marginals, arrays, "filtered_"),
            smoothed=from_variables(Marginals, arrays, "smoothed_"),
            last=GaussianState(arrays["last_mean"].to_numpy()[None], arrays["last_covariance"].to_numpy()[None]),
            recent=RecentLags(remembered[: space.first_step], remembered[space.first_step :]),
            **own,
        )
