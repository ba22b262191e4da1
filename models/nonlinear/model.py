"""What the low-rank VAR and network ARIMA share: fitting by the filter, forecasting, and their tables."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.errors import InputError, counted, listing, require_within
from spillover.data.panel import Panel
from spillover.filters.algebra import square_roots
from spillover.filters.walks import gaussian
from spillover.filters.walks.walk import Belief
from spillover.models import summaries
from spillover.models.base import Estimate, Evidence, Model, Paths, Replicas
from spillover.models.families import FAMILIES
from spillover.models.noises import unequal_scales
from spillover.models.nonlinear import passes
from spillover.models.nonlinear.passes import Learned
from spillover.models.nonlinear.system import Memory, System
from spillover.models.origins import CellLaw, Origin, Pass, Simulated
from spillover.models.priors import Parameter, Values, is_positive, override
from spillover.models.propagation import ByRow, Operator, Propagation

_FEWEST_ROWS, _PROBES, _MOST_NUMBERS = 8, 200, 5 * 10**7
_CORRELATED = 0.2
_UNSETTLED = "The search for the mode did not settle. Lower the rank or the order, or fit by NUTS where it is offered."


class Start(NamedTuple):
    """Draws to simulate from."""

    states: np.ndarray  # (draw, n)
    noise_sd: np.ndarray  # (draw or 1, 1)
    step_sd: np.ndarray  # (draw or 1, n)

    @classmethod
    def of(cls, system: System, values: Values, belief: Belief, count: int, rng: np.random.Generator) -> "Start":
        states = belief.mean + rng.standard_normal((count, belief.mean.size)) @ square_roots(belief.covariance)[0].T
        return cls(states, np.full((1, 1), values["noise_sd"]), system.walk(values).step_sd)

    def row(self, system: System, memory: Memory, rng: np.random.Generator) -> Simulated:
        mean = system.mean(self.states, memory) + system.centre
        return Simulated(
            mean + self.noise_sd * rng.standard_normal(mean.shape),
            CellLaw(FAMILIES["gaussian"], mean, self.noise_sd, 0.0),
        )

    def moved(self, rng: np.random.Generator) -> "Start":
        return self._replace(states=self.states + self.step_sd * rng.standard_normal(self.states.shape))

    def roll(self, system: System, memory: Memory, horizon: int, rng: np.random.Generator) -> Iterator[Simulated]:
        start = self
        for _ in range(horizon):
            start = start.moved(rng)
            row = start.row(system, memory, rng)
            yield row
            memory = memory.after(row.cells - system.centre, row.law.mean - system.centre)


@dataclass(frozen=True, kw_only=True, repr=False)
class Nonlinear(Model):
    noise_sd: float | None = None

    def __post_init__(self) -> None:
        if self.noise_sd is not None and not is_positive(self.noise_sd):
            raise InputError(f"noise_sd must be a positive number, not {self.noise_sd!r}.")

    @abstractmethod
    def system(self, panel: Panel, level: np.ndarray, unit: float) -> System: ...

    def _unit(self, panel: Panel) -> float:
        return float(np.sqrt(np.nanmean(np.nanvar(panel.values, axis=0))))

    def _scales(self, panel: Panel) -> np.ndarray:
        """The cells whose spread should be alike across the series."""
        return panel.values

    def _cautions(self, system: System, estimate: Estimate) -> list[str]:
        return []

    def _parameters(self, system: System) -> dict[str, Parameter]:
        found = system.parameters()
        return override(found, {each.name: value for each in found if (value := getattr(self, each.name)) is not None})

    def _first_system(self, panel: Panel) -> System:
        panel.require_variation()
        system = self.system(panel, np.nanmean(panel.values, axis=0), self._unit(panel))
        if len(panel.times) < system.first_row + _FEWEST_ROWS or not system.unit > 0:
            raise InputError(
                f"This model needs {system.first_row + _FEWEST_ROWS} rows that vary. Give more, or fewer lags."
            )
        unknowns = system.walk({each.name: each.initial() for each in system.parameters()}).mean.size
        limits = {"cells x unknowns": (panel.values.size * unknowns, _MOST_NUMBERS)}
        require_within("This model", limits, "Lower its rank or its order, or give fewer series.")
        return system

    def _restored(self, estimate: Estimate, panel: Panel) -> tuple[System, Learned]:
        state = estimate.state
        system = self.system(panel, state["level"].to_numpy(), state["unit"].item())
        values = {each.name: state[each.name].to_numpy() for each in system.parameters()}
        return system, Learned(values, state["reference"].to_numpy(), state["occam"].item(), bool(state["is_settled"]))

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        system = self._first_system(panel)
        return self._estimate(system, passes.learn(system, list(self._parameters(system).values())))

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self.filter(panel, "filter", rng, None)

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self._estimate(*self._restored(estimate, panel))

    def _estimate(self, system: System, learned: Learned) -> Estimate:
        walk, panel, forecasts, variances = system.walk(learned.values), system.panel, [], []
        updates: list[gaussian.Update] = []
        probes = np.random.default_rng(0).standard_normal((_PROBES, walk.mean.size))
        if walk.mean.size <= _PROBES:  # then their second moments can be made exact
            probes = np.linalg.qr(probes)[0] * np.sqrt(_PROBES)

        def spread(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            return np.mean(
                (system.readings(mean + probes @ square_roots(covariance)[0].T) - system.readings(mean)) ** 2, axis=0
            )

        for step in passes.steps(system, learned.values, learned.reference):
            forecasts.append(system.mean(updates[-1].mean if updates else walk.mean, step.before)[0])
            updates.append(step.update)
            variances.append(spread(*step.belief))
        path, dims = gaussian.smooth(walk, updates).means, ("time", "reading")
        arrays = {
            "filtered_mean": (dims, system.readings(np.vstack([each.mean for each in updates]))),
            "filtered_sd": (dims, np.sqrt(variances)),
            "smoothed_mean": (dims, system.readings(path[:, 0])),
            "smoothed_sd": (
                dims,
                np.sqrt(gaussian.smooth_variances(walk, updates, step.belief, lambda t, each: spread(path[t], each))),
            ),
            "last_mean": ("slot", step.belief.mean[0]),
            "last_covariance": (("slot", "other_slot"), step.belief.covariance[0]),
            "memory": (("remembered", "node"), np.reshape(step.after.lags + step.after.errors, (-1, len(panel.nodes)))),
            "reference": (("first_fitted", "slot"), learned.reference),
            "level": ("node", system.level),
        }
        state = xr.Dataset(
            arrays
            | learned.values
            | {"unit": system.unit, "occam": learned.occam, "is_settled": int(learned.is_settled)}
        )
        total = sum(each.log_density for each in updates) + learned.occam
        total += panel.transform.log_jacobian((~np.isnan(panel.values[system.first_row :])).sum(axis=0))
        evidence = Evidence(total, 0.0, "Laplace's approximation about one mode of the path and the hyperparameters")
        estimate = Estimate(
            system.first_row, {"coefficient": system.names}, state, evidence=evidence, notes=_notes(panel)
        )
        warnings = [_UNSETTLED] * (not learned.is_settled) + unequal_scales(self._scales(panel), panel.nodes)
        warnings += _common_movement((system.cells[system.first_row :] - forecasts)[len(forecasts) // 4 :])
        return replace(estimate, warnings=warnings + self._cautions(system, estimate))

    def _last(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> tuple[System, Start]:
        system, learned = self._restored(estimate, panel)
        belief = Belief(
            estimate.state["last_mean"].to_numpy()[None], estimate.state["last_covariance"].to_numpy()[None]
        )
        return system, Start.of(system, learned.values, belief, count, rng)

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        """At the last row."""
        system, start = self._last(estimate, panel, count, rng)
        return self._drawn(system, start.states)

    def _drawn(self, system: System, states: np.ndarray) -> xr.Dataset:
        return xr.Dataset({"coefficients": (("draw", "coefficient"), system.readings(states)[:, : len(system.names)])})

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        if options:
            raise InputError(f"This model's forecast has no option {listing(options)}. Drop it.")
        (system, start), kept = self._last(estimate, panel, count, rng), tuple(estimate.state["memory"].to_numpy())
        rows = start.roll(system, Memory(kept[: system.first_row], kept[system.first_row :]), horizon, rng)
        return Paths(np.stack([row.cells for row in rows], axis=1), [], [])

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        system, (values, reference, *_) = self._restored(estimate, panel)
        before = system.walk(values).start

        def roll(
            belief: Belief, memory: Memory, horizon: int, count: int, rng: np.random.Generator
        ) -> Iterator[Simulated]:
            return Start.of(system, values, belief, count, rng).roll(system, memory, horizon, rng)

        for position, step in enumerate(passes.steps(system, values, reference, wanted.hidden), system.first_row):
            if position >= wanted.start:
                yield Origin(partial(roll, before, step.before), step.update.log_density)
            before = Belief(step.belief.mean, step.belief.covariance.copy())

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        """The state walks on from the prior, or stays at a draw of the last row's."""
        (system, start), (values, reference, *_) = (
            self._last(estimate, panel, count, rng),
            self._restored(estimate, panel)[1],
        )
        first = start = Start.of(system, values, system.walk(values).start, count, rng) if prior else start
        one_step, free, memory = [], [], system.first_memory()
        for step in passes.steps(system, values, reference):
            start = start.moved(rng) if prior else start
            one_step.append(start.row(system, step.before, rng).cells)
            free.append((row := start.row(system, memory, rng)).cells)
            memory = memory.after(row.cells - system.centre, row.law.mean - system.centre)
        return Replicas(np.stack(one_step, axis=1), np.stack(free, axis=1), self._drawn(system, first.states))

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        (system, (values, reference, *_)), seed = self._restored(estimate, panel), int(rng.integers(2**62))

        def operators(rows: Sequence[int]) -> Iterator[Operator]:
            for position, step in enumerate(passes.steps(system, values, reference), system.first_row):
                if position in rows:
                    states = Start.of(
                        system, values, step.belief, count, np.random.default_rng([seed, position])
                    ).states
                    yield system.operator(states, float(values["noise_sd"]))

        return ByRow(operators)

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        """The prior counts twice if it is observed once more, at the last row."""
        system, learned = self._restored(estimate, panel)
        walk, mean, covariance = (
            system.walk(learned.values),
            *(estimate.state[name].to_numpy() for name in ("last_mean", "last_covariance")),
        )
        prior = np.diag((walk.initial_sd**2 + estimate.state.sizes["time"] * walk.step_sd**2)[0])
        moved = mean + covariance @ np.linalg.solve(covariance + prior, walk.mean[0] - mean)
        shifts = (
            np.abs(np.diff(system.readings(np.array([mean, moved])), axis=0)[0])
            / estimate.state["filtered_sd"].to_numpy()[-1]
        )
        return dict(zip(system.names, shifts.tolist(), strict=False))

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        given, count = "filtered" if filtered else "smoothed", len(estimate.labels["coefficient"])
        mean, sd = (
            estimate.state[f"{given}_{name}"][:, :count].rename(reading="coefficient") for name in ("mean", "sd")
        )
        return {"coefficients": summaries.of_moments(mean, sd, level)}

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        last = self.tables(estimate, level, False)["coefficients"].isel(time=-1).rename(coefficient="parameter")
        parts, drawn = (
            [last.assign_coords(parameter=estimate.labels["coefficient"])],
            estimate.posterior or xr.Dataset(),
        )
        for name in self._restored(estimate, panel)[1].values:
            table = (
                summaries.of_draws(drawn[name], level) if name in drawn else xr.Dataset({"mean": estimate.state[name]})
            )
            parts.append(table.expand_dims(parameter=[name]))
        return xr.concat(parts, "parameter")


def _notes(panel: Panel) -> list[str]:
    notes = [
        "The filter is linearised about the mode given all the rows first fitted. Its results are approximate, take "
        "the hyperparameters as known, and even when filtered owe something to later rows."
    ]
    if missing := int(np.isnan(panel.values).sum()):
        notes.append(f"As a lag, each of {counted(missing, 'missing cell')} is its forecast.")
    return notes + [f"Not used by this model: {listing(panel.covariates)}."] * bool(panel.covariates)


def _common_movement(errors: np.ndarray) -> list[str]:
    rows, size = errors.shape
    found = pd.DataFrame(errors).corr().to_numpy()[~np.eye(size, dtype=bool)]
    if np.isnan(found).all() or (typical := np.nanmean(found)) < _CORRELATED + 1 / np.sqrt(rows * size):
        return []
    return [
        f"The series' forecast errors have a mean correlation of {typical:.2f}, but the model takes them as "
        "independent. "
        "Its intervals are far too narrow, and shared shocks can pass for edges. Subtract each row's mean from the "
        "series, or use a model with a common shock (--common-shock)."
    ]
