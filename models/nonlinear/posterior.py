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

_PROBES = 200
_ERROR_A_PAIR = 0.15  # of the log evidence, as measured in benchmarks/evidence_errors.py
_BY_STEP = ("time", "reading")


def _probes(size: int) -> np.ndarray:
    """Fixed standard normals, by which the variance of a reading is found."""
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
    recent: RecentLags  # after the last row

    @abstractmethod
    def _cautions(self) -> list[str]:
        """The warnings that are particular to its model."""

    @classmethod
    def of(cls, model: Model, space: NonlinearStateSpace, mode: PathMode) -> Self:
        """One pass of the filter and the smoother."""
        panel = space.panel
        walk = space.walk(mode.values)
        probes = _probes(walk.mean.size)

        def variance(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            moved = space.readings(mean + probes @ square_roots(covariance)[0].T)
            return np.mean((moved - space.readings(mean)) ** 2, axis=0)

        updates: list[gaussian.Update] = []
        forecasts, variances = [], []
        for step in steps(space, mode):
            forecasts.append(space.mean(updates[-1].mean if updates else walk.mean, step.before)[0])
            updates.append(step.update)
            variances.append(variance(*step.belief))
        path = gaussian.smooth(walk, updates).means
        smoothed = gaussian.smooth_variances(walk, updates, step.belief, lambda t, each: variance(path[t], each))
        total = sum(each.log_density for each in updates) + mode.occam
        total += panel.transform.log_jacobian((~np.isnan(panel.values[space.first_step :])).sum(axis=0))
        posterior = cls(
            model=model,
            panel=panel,
            first_step=space.first_step,
            labels={"coefficient": space.names},
            evidence=Evidence(total, 0.0, "Laplace's approximation about one mode of the path and the hyperparameters"),
            notes=diagnostics.notes(panel),
            warnings=diagnostics.warnings(space, np.array(forecasts), mode.is_settled),
            space=space,
            mode=mode,
            filtered=Marginals(space.readings(np.vstack([each.mean for each in updates])), np.sqrt(variances)),
            smoothed=Marginals(space.readings(path[:, 0]), np.sqrt(smoothed)),
            last=step.belief,
            recent=RecentLags(step.after.lags, step.after.errors),
        )
        return posterior.with_messages(warnings=posterior._cautions())

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        return self.of(self.model, self.space.on(panel), self.mode)

    def evidence_correction(self) -> Correction:
        """Without past errors the mean is taken to be linear. With them, a lag and an error can all but cancel."""
        echoes = self.space.echoes
        return Correction(0.0, _ERROR_A_PAIR * echoes * (echoes + self.first_step - self.space.differences))

    def _last_draws(self, count: int, rng: np.random.Generator) -> WalkDraws:
        return WalkDraws.of(self.space, self.mode.values, self.last, count, rng)

    def _named(self, states: np.ndarray) -> xr.Dataset:
        coefficients = self.space.readings(states)[:, : len(self.space.names)]
        return xr.Dataset({"coefficients": (("draw", "coefficient"), coefficients)})

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """At the last row."""
        return self._named(self._last_draws(count, rng).states)

    def draw_at(self, rows: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """Filtered."""
        for row, step in enumerate(steps(self.space, self.mode), self.first_step):
            if row in rows:
                yield self._named(WalkDraws.of(self.space, self.mode.values, step.belief, count, rng).states)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        if options:
            raise InputError(f"This model's forecast has no option {listing(options)}. Drop it.")
        rows = self._last_draws(count, rng).roll(self.space.on(panel), self.recent, horizon, rng)
        return Paths(np.stack([row.values for row in rows], axis=1), [], [])

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        space, values = self.space.on(panel), self.mode.values

        def roll(
            belief: GaussianState, recent: RecentLags, horizon: int, count: int, rng: np.random.Generator
        ) -> Iterator[Simulated]:
            return WalkDraws.of(space, values, belief, count, rng).roll(space, recent, horizon, rng)

        before = space.walk(values).start
        for position, step in enumerate(steps(space, self.mode, request.hidden), self.first_step):
            if position >= request.start:
                yield Origin(partial(roll, before, step.before), step.update.log_density)
            before = GaussianState(step.belief.mean, step.belief.covariance.copy())

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The state walks on from the prior, or stays at a draw of the last row's."""
        space, values = self.space, self.mode.values
        first = self._last_draws(count, rng)
        if from_prior:
            first = WalkDraws.of(space, values, space.walk(values).start, count, rng)
        draws = first
        recent = space.first_rows()
        one_step, free = [], []
        for step in steps(space, self.mode):
            if from_prior:
                draws = draws.moved(rng)
            one_step.append(draws.row(space, step.before, rng).values)
            row = draws.row(space, recent, rng)
            free.append(row.values)
            recent = after_simulated(space, recent, row)
        return Replicas(np.stack(one_step, axis=1), np.stack(free, axis=1), self._named(first.states))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        return StepByStep(operators=partial(self._filtered_operators, count, int(rng.integers(2**62))))

    def _filtered_operators(self, count: int, seed: int, rows: Sequence[int]) -> Iterator[Operator]:
        values = self.mode.values
        for position, step in enumerate(steps(self.space, self.mode), self.first_step):
            if position in rows:
                draws = WalkDraws.of(self.space, values, step.belief, count, np.random.default_rng([seed, position]))
                yield self.space.operator(draws.states, float(values.noise_sd))

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return growth_at(self.propagation(count, rng), len(self.panel.times) - 1)

    def prior_sensitivity(self) -> dict[str, float]:
        """The prior counts twice if it is observed once more, at the last row."""
        walk = self.space.walk(self.mode.values)
        mean, covariance = self.last.mean[0], self.last.covariance[0]
        prior = np.diag((walk.initial_sd**2 + len(self.times) * walk.step_sd**2)[0])
        moved = mean + covariance @ np.linalg.solve(covariance + prior, walk.mean[0] - mean)
        before, after = self.space.readings(np.array([mean, moved]))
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
                "is_settled": int(self.mode.is_settled),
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
