"""The filter's loop over a panel's rows, and the history that it keeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from spillover.data.errors import InputError
from spillover.filters.sgdlm import adaptation
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm import filter as sgdlm
from spillover.filters.sgdlm.adaptation import Tracker
from spillover.filters.sgdlm.beliefs import Evolution
from spillover.filters.sgdlm.filter import State, Step
from spillover.filters.sgdlm.recoupling import Settings
from spillover.models.sgdlm.equations import Equations
from spillover.models.sgdlm.setup import Barred, Setup, parent_variance

_MOST_KEPT_SCALES = 20_000  # numbers a row; beyond it the parents' covariances are not kept for each row
_THREADS_PAY_FROM = 1500  # series
_HISTORY_DIMS = {
    "mean": ("node", "slot"),
    "scale": ("node", "slot"),
    "parents": ("node", "parent_slot"),
    "parent_scale": ("node", "parent_slot", "parent_slot_2"),
    **dict.fromkeys(("dof", "variance", "log_density", "rank"), ("node",)),
}


@contextmanager
def explained(place: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"{place}: {error}. Lower samples (--samples), use fewer parents, or exclude series."
        ) from error
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{place} the filter failed: {error}. Use recouple='auto' without the eigenvalue constraint, a smaller "
            "prior variance for the parents, or fewer parents; and exclude series that copy one another."
        ) from error


@dataclass
class Run:
    """A filter that stands before the panel's row `position`, and can be advanced a row at a time."""

    equations: Equations
    setup: Setup
    discounts: tuple[float, float]  # of the states and of the volatility, unless a series has its own
    seed: int
    state: State
    position: int
    tracker: Tracker | None
    barred: Barred = None
    rows: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def start(
        cls,
        equations: Equations,
        setup: Setup,
        discounts: tuple[float, float],
        seed: int,
        barred: Barred = None,
        first: int | None = None,
    ) -> "Run":
        model, reach, first = equations.model, equations.first_row, first or equations.first_row
        recent = (
            (equations.panel.values[:first][::-1][:reach] - setup.centre) if reach else np.zeros((1, equations.size))
        )
        uncertain = np.isnan(recent)
        if uncertain.any():  # no earlier row can say more of these than the series' own level and spread
            noise = np.random.default_rng([seed]).standard_normal((model.samples, *recent.shape))
            recent = np.where(uncertain, setup.level - setup.centre + setup.sd * noise, recent)
        state = State(setup.prior, setup.parents, recent.reshape(-1, *uncertain.shape), uncertain)
        tracker = adaptation.start(setup.parents, setup.sd) if model.adaptive else None
        return cls(equations, setup, discounts, seed, state, first, tracker, barred)

    def branch(self) -> "Run":
        """An independent continuation, with the parents as they stand and a history of its own."""
        return replace(self, tracker=None, rows=[])

    @property
    def settings(self) -> Settings:
        model = self.equations.model
        return Settings(model.recouple, model.samples, model.stable)

    def exogenous(self, times: object) -> np.ndarray:
        return self.equations.exogenous(times) - self.setup.regressor_centre

    @cached_property
    def known_exogenous(self) -> np.ndarray:
        return self.exogenous(self.equations.panel.times[self.equations.first_row :])

    @cached_property
    def usual_evolution(self) -> Evolution:
        equations, by_series = self.equations, self.equations.model.by_series
        discounts = []
        for name, options in zip(equations.panel.nodes, equations.options, strict=True):
            own = by_series.get(name, {})
            state = own.get("discount", self.discounts[0])
            discounts.append(
                (state, options.parent_discount or state, own.get("volatility_discount", self.discounts[1]))
            )
        regressors, parents, volatility = np.array(discounts, dtype=float).T
        inflation = ng.inflation(equations.width, self.setup.parents.shape[1], regressors, parents)
        return Evolution(self.setup.transition, inflation, volatility)

    def rng(self, stage: int = 0) -> np.random.Generator:
        """Each row has its own stream, so that row by row equals all at once."""
        return np.random.default_rng([self.seed, self.position, stage])

    def prior(self, evolution: Evolution | None = None) -> State:
        """The state evolved to the coming row. The first row's prior is not discounted."""
        if self.position == self.equations.first_row:
            return self.state
        evolution = evolution or self.usual_evolution
        if self.tracker is not None:
            factors = np.ones(self.setup.mean.shape)
            factors[:, self.equations.width :] = adaptation.fading(self.tracker, self.equations.model.review_every)
            evolution = evolution._replace(transition=evolution.transition * factors[..., None])
        return sgdlm.evolve(self.state, evolution, self.rng(1))

    def update(self, prior: State, hidden: np.ndarray | None = None) -> tuple[State, Step]:
        """The coming row, with the `hidden` series taken as missing from now on. The run does not move."""
        equations, panel = self.equations, self.equations.panel
        values = panel.values[self.position] - self.setup.centre
        values = values if hidden is None else np.where(hidden, np.nan, values)
        exogenous = self.known_exogenous[self.position - equations.first_row]
        with explained(f"At time {panel.times[self.position]}"):
            return sgdlm.update(prior, values, exogenous, equations.lags, self.settings, self.rng(), hidden)

    def advance(self, prior: State | None = None, hidden: np.ndarray | None = None) -> Step:
        self.state, step = self.update(prior or self.prior(), hidden)
        self.rows.append(self._record(step))
        if self.tracker is not None:
            self._adapt(adaptation.observe(self.tracker, self.equations.panel.values[self.position]))
        self.position += 1
        return step

    def until(self, end: int) -> "Run":
        # NumPy and SciPy each have a pool of BLAS threads, and on small matrices the two get in each other's way.
        with threadpool_limits(1 if self.equations.size < _THREADS_PAY_FROM else None):
            while self.position < end:
                self.advance()
        return self

    def _adapt(self, tracker: Tracker) -> None:
        self.tracker, state = tracker, self.state
        if tracker.age >= self.equations.model.review_every:
            variance = parent_variance(state.parents.shape[1] // 3, on_cycle=True) / 4
            self.tracker, beliefs, parents = adaptation.review(
                tracker, state.beliefs, state.parents, self.setup.sd, variance, self.barred
            )
            self.state = state._replace(beliefs=beliefs, parents=parents)

    def intercept_map(self) -> np.ndarray:
        """(Q, P): with this a, the intercept as the user writes it is centre + a'theta."""
        parents = self.state.parents
        mapping = -np.hstack([self.setup.regressor_centre, np.where(parents >= 0, self.setup.centre[parents], 0)])
        mapping[:, 0] = 1
        return mapping

    def _record(self, step: Step) -> dict[str, np.ndarray]:
        beliefs, mapping, width = self.state.beliefs, self.intercept_map(), self.equations.width
        mean, variance = beliefs.mean.copy(), np.einsum("qii->qi", beliefs.scale).copy()
        mean[:, 0] = self.setup.centre + np.vecdot(mapping, beliefs.mean)
        variance[:, 0] = np.vecdot(mapping, np.matvec(beliefs.scale, mapping))
        shares = [weights.effective_share for weights in step.samples]
        row = {
            "mean": mean,
            "scale": np.sqrt(np.maximum(variance, 0)),
            "parents": self.state.parents.astype(np.int32),
            "dof": beliefs.dof,
            "variance": beliefs.variance,
            "log_density": step.log_density,
            "rank": step.rank,
            "log_evidence": step.log_evidence,
            "evidence_variance": sum(1 / share - 1 for share in shares) / self.settings.samples,
            "effective_share": min(shares, default=np.nan),
            "entropy": sum(weights.entropy for weights in step.samples) if shares else np.nan,
            "alarmed": step.alarmed,
            "imputed": step.imputed is not None,
        }
        parent_scale = beliefs.scale[:, width:, width:]
        return row | ({"parent_scale": parent_scale.copy()} if parent_scale.size <= _MOST_KEPT_SCALES else {})

    def history(self) -> xr.Dataset:
        rows = self.rows
        return xr.Dataset(
            {name: (("time", *_HISTORY_DIMS.get(name, ())), np.array([row[name] for row in rows])) for name in rows[0]}
        )

    def to_arrays(self) -> xr.Dataset:
        """All that `resume` needs."""
        arrays = {f"setup_{name}": array for name, array in self.setup._asdict().items()}
        arrays |= {f"last_{name}": array for name, array in self.state.beliefs._asdict().items()}
        arrays |= {f"last_{name}": getattr(self.state, name) for name in ("parents", "recent", "uncertain")}
        arrays |= {f"tracker_{name}": array for name, array in (self.tracker._asdict() if self.tracker else {}).items()}
        arrays |= {
            "discounts": np.array(self.discounts),
            "seed": np.array(self.seed),
            "position": np.array(self.position),
        }
        return xr.Dataset(
            {name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array) for name, array in arrays.items()}
        )

    @classmethod
    def resume(cls, equations: Equations, arrays: xr.Dataset) -> "Run":
        def read(prefix: str, names: tuple[str, ...]) -> list[np.ndarray]:
            return [arrays[f"{prefix}_{name}"].to_numpy() for name in names]

        parents, recent, uncertain = read("last", ("parents", "recent", "uncertain"))
        state = State(ng.Beliefs(*read("last", ng.Beliefs._fields)), parents, recent, uncertain)
        tracker = Tracker(*read("tracker", Tracker._fields)) if "tracker_age" in arrays else None
        discounts = float(arrays["discounts"][0]), float(arrays["discounts"][1])
        return cls(
            equations,
            Setup(*read("setup", Setup._fields)),
            discounts,
            int(arrays["seed"]),
            state,
            int(arrays["position"]),
            tracker,
        )
