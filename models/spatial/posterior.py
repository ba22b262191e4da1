"""Fitted spatial weights: the marginals at each time step, and the Gaussian state after the last."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing, require_within
from spillover.data.panel import Panel
from spillover.filters.spatial.regression import split
from spillover.filters.spatial.sparsity import Margins
from spillover.filters.walks.walk import GaussianState
from spillover.models.core import summaries
from spillover.models.core.arrays import as_variables, from_variables
from spillover.models.core.evidence import Correction, Evidence
from spillover.models.core.findings import Finding
from spillover.models.core.innovations import Innovations
from spillover.models.core.learned import EdgeWeights, SelectedEdges
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import FilteredPosterior, Paths, Replicas, Saved
from spillover.models.core.propagation import Propagation, StepByStep, require_room
from spillover.models.core.summaries import Marginals
from spillover.models.spatial import diagnostics, forecast, summary
from spillover.models.spatial import filter as filters
from spillover.models.spatial.design import Coordinates
from spillover.models.spatial.empirical_bayes import ROW_SUM_VARIANCE, LearnedSpace, layout_for
from spillover.models.spatial.filter import SamplerDiagnostics, SpatialPass
from spillover.models.spatial.forecast import ErrorCovariance, Nowcasts, SpatialOrigin
from spillover.models.spatial.options import SpatialOptions
from spillover.models.spatial.state_space import SpatialHyperparameters, SpatialStateSpace

_BATCH = 5 * 10**6  # entries of the matrices that are drawn at once, which bounds the memory
_CHECKED_DRAWS = 200  # that estimate the share of singular paths, to about half a percent
_MOST_DRAWN = 2 * 10**8  # entries of the draws at all requested time steps: 1.6 GB
_LAPLACE_ERROR = 2.5  # of the log evidence, for each unit of the weights' summed prior variance; see its use
_THRESHOLD = 0.975  # the probability of a link's sign from which it is selected: its 95% interval excludes zero


class WeightPaths(NamedTuple):
    """The (T, K) coefficients and the (T, E) edges, filtered or smoothed."""

    mean: np.ndarray
    sd: np.ndarray
    weight_mean: np.ndarray
    weight_sd: np.ndarray
    weight_probability: np.ndarray

    @classmethod
    def of(cls, space: SpatialStateSpace, method: str, margins: Margins) -> "WeightPaths":
        mean, variance = (each[:, 2 * len(space.layout.reverse) :].copy() for each in margins)
        if space.model.order is None and space.model.prior_mean is None and not space.layout.mixed:
            variance[:, 0] = _with_free_mean(space, variance[:, 0])
        return cls(mean, np.sqrt(variance), *filters.weights(space, method, margins))


_PATH_DIMS = {name: ("time", "edge" if "weight" in name else "coefficient") for name in WeightPaths._fields}


def _with_free_mean(space: SpatialStateSpace, variance: np.ndarray) -> np.ndarray:
    """The row sum's variance if its prior mean, which was learned, is not taken as known."""
    at = 2 * len(space.layout.reverse)
    first = space.layout.variances(space.walk.start.covariance)[at]
    step = space.layout.variances(space.walk.step_covariance)[at]
    prior = first + step * np.arange(1, len(variance) + 1)
    return 1 / (np.fmax(1 / variance - 1 / prior, 0) + 1 / (prior + ROW_SUM_VARIANCE))


def _evidence(learned: LearnedSpace, method: str, found: SpatialPass) -> Evidence:
    space, sampler = learned.space, found.diagnostics
    value = float(found.log_evidence + learned.occam)
    value += space.panel.transform.log_jacobian((~np.isnan(space.observed)).sum(axis=0))
    words = f"one-step densities of the {method} filter"
    if method == "likelihood":
        words = "Laplace's approximation along the smoothed path"
    elif space.model.order is not None:
        words = f"a pseudo-likelihood, of each series given the others at the same time: {words}"
    if learned.occam:
        words += ", integrated over the hyperparameters by Laplace's approximation"
    se = float(sampler.ensemble_error or 0.0)
    if sampler.founders is not None and sampler.gaussian_evidence is not None:
        se = float(sampler.founders) ** -0.5  # the estimate is a mean over the first particles' families
        if sampler.founders < diagnostics.FEWEST_FOUNDERS:  # then only another filter can show how far off it is
            se = max(se, abs(float(sampler.gaussian_evidence - found.log_evidence)))
    return Evidence(value, se, words, is_pseudo=space.model.order is not None)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialPosterior(FilteredPosterior):
    model: SpatialOptions
    method: str
    seed: int

    # What was learned, and is held in updates.
    values: SpatialHyperparameters
    centre: np.ndarray
    occam: float
    converged: bool

    filtered: WeightPaths
    smoothed: WeightPaths
    nowcasts: Nowcasts
    log_likelihood: float  # at those values, on the modelled scale
    sampler: SamplerDiagnostics

    # After the last time step.
    last: GaussianState
    last_lag: np.ndarray
    error_covariance: np.ndarray

    @classmethod
    def of(cls, learned: LearnedSpace, method: str, seed: int) -> Self:
        space, model = learned.space, learned.space.model
        found = filters.run(space, method, np.random.default_rng(seed))
        nowcasts, errors = forecast.nowcasts_along(space, found.coordinates)
        filtered = WeightPaths.of(space, method, found.filtered)
        names = ["mean_row_sum", *(f"share[{name}]" for name in model.basis)]
        if model.own_lag:
            names += [f"own_lag1[{node}]" for node in space.panel.nodes]
        of_filter = diagnostics.filter_warnings(
            space, method, filtered.weight_mean[-1], found.diagnostics, learned.converged
        )
        return cls(
            model=model,
            panel=space.panel,
            first_step=space.first_step,
            labels={"coefficient": names},
            evidence=_evidence(learned, method, found),
            notes=diagnostics.notes(space, method),
            warnings=diagnostics.data_warnings(space) + of_filter,
            method=method,
            seed=seed,
            values=space.values,
            centre=space.centre,
            occam=learned.occam,
            converged=learned.converged,
            filtered=filtered,
            smoothed=WeightPaths.of(space, method, found.smoothed),
            nowcasts=nowcasts,
            log_likelihood=found.log_evidence,
            sampler=found.diagnostics,
            last=found.last,
            last_lag=space.lags[-1],
            error_covariance=errors.covariance,
        )

    def _layout(self, panel: Panel) -> Coordinates:
        return Coordinates.of(self.model, panel, by_target=len(self.last.mean) > 1)

    def _state_space(self, panel: Panel, hidden: np.ndarray | None = None) -> SpatialStateSpace:
        return SpatialStateSpace(self.model, panel, self._layout(panel), self.values, self.centre, hidden)

    def _last_origin(self, panel: Panel) -> SpatialOrigin:
        errors = ErrorCovariance(self.error_covariance, 1)
        return SpatialOrigin(self._state_space(panel), self.last, self.last_lag, errors)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """One pass over the whole panel, since new data change the smoothed estimates of the past."""
        layout_for(self.model, panel, self.method)  # refuses a panel that has grown too large
        return self.of(LearnedSpace(self._state_space(panel), self.occam, self.converged), self.method, self.seed)

    def evidence_correction(self) -> Correction:
        """One time step hardly shows the links' directions, so along those the posterior is curved, the more so the
        stronger the links. This rule of thumb covers the gaps from annealing in benchmarks/evidence_errors.py."""
        if self.method != "likelihood" or self.model.basis:
            return Correction(0.0, 0.0)
        variance = self.values.prior_sd**2 + self.values.state_sd**2 * len(self.times) / 2
        return Correction(0.0, _LAPLACE_ERROR * self.filtered.weight_mean.shape[1] * variance)

    def innovations(self) -> Innovations:
        """Under the weights of the previous time step."""
        shocks = self.panel.values[self.first_step :] - self.nowcasts.forecast
        edges = self.learned_network(filtered=True)
        known = np.nan_to_num(shocks)
        pulled = [
            np.bincount(edges.target, weights * values[edges.source], len(values))
            for weights, values in zip(edges.mean[:-1], known[1:], strict=True)
        ]
        return Innovations(np.vstack([shocks[:1], shocks[1:] - pulled]))

    def _batches(self, count: int) -> list[int]:
        most = _BATCH // len(self.panel.nodes) ** 2
        return [min(most, count - done) for done in range(0, count, most)]

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """At the last time step."""
        return self._drawn(self._last_origin(self.panel), count, rng)

    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """Filtered."""
        last = self._last_origin(self.panel)
        limits = {"draws x time steps x weights": (count * len(positions) * self.last.mean.size, _MOST_DRAWN)}
        require_within("Drawing", limits, "Take fewer time steps or draws.")
        found = []

        def draw(t: int, state: GaussianState) -> None:
            if t + self.first_step in positions:
                found.append(self._drawn(replace(last, state=state), count, rng))

        filters.run(last.space, self.method, np.random.default_rng(self.seed), draw)
        return iter(found)

    def _drawn(self, origin: SpatialOrigin, count: int, rng: np.random.Generator) -> xr.Dataset:
        return self._named(origin.space.layout, np.vstack([origin.draw(size, rng) for size in self._batches(count)]))

    def _named(self, layout: Coordinates, coordinates: np.ndarray) -> xr.Dataset:
        nodes = self.panel.nodes
        target, source = np.nonzero(layout.allowed)
        means = layout.means(coordinates)
        arrays = {
            "weights": (("draw", "edge"), means[:, : len(source)]),
            "coefficients": (("draw", "coefficient"), means[:, 2 * len(source) :]),
        }
        return xr.Dataset(arrays, {"edge": np.array(nodes[source] + " -> " + nodes[target], dtype=object)})

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        if options:
            raise InputError(f"A forecast from spatial weights has no option {listing(options)}. Drop it.")
        origin = self._last_origin(panel)
        batches = (origin.roll(horizon, size, rng) for size in self._batches(count))
        paths = np.concatenate([np.stack([step.values for step in steps], axis=1) for steps in batches])
        return Paths(paths, [], self._singularity_warnings(origin, horizon, rng))

    def _singularity_warnings(self, origin: SpatialOrigin, horizon: int, rng: np.random.Generator) -> list[str]:
        space = origin.space
        last = origin.draw(_CHECKED_DRAWS, rng) + np.sqrt(horizon) * space.walk.innovations(_CHECKED_DRAWS, rng)
        weights, _ = split(space.layout.states(last))
        share = np.mean(np.linalg.slogdet(np.eye(space.layout.size) - weights)[0] <= 0)
        if not share or self.model.order is not None:
            return []
        return [
            f"In about {share:.1%} of the paths I - W passes through a singular matrix, so the tails are too heavy. "
            "Use the medians, a shorter horizon or a smaller `state_sd`."
        ]

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return forecast.origins(self._state_space(panel, request.hidden), request.start)

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The weights walk on from the prior, or stay at a draw from the last time step's posterior."""
        origin = self._last_origin(self.panel)
        space = origin.space
        first = coordinates = space.walk.first(count, rng) if from_prior else origin.draw(count, rng)
        known = np.where(np.isnan(space.observed), self.nowcasts.nowcast - space.centre, space.observed)
        one_step, free = [], [space.lags[0] + space.centre]
        for lag in [space.lags[0], *known[:-1]]:
            if from_prior:
                coordinates = coordinates + space.walk.innovations(count, rng)
            one_step.append(origin.step(coordinates, lag, rng).values)
            free.append(origin.step(coordinates, free[-1] - space.centre, rng).values)
        return Replicas(np.stack(one_step, axis=1), np.stack(free[1:], axis=1), self._named(space.layout, first))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        if self.model.order is not None:
            raise InputError("The regression form (M1) does not say how a shock travels. Fit by the likelihood filter.")
        require_room(count, len(self.panel.nodes))
        seed = int(rng.integers(2**62))
        return StepByStep(operators=partial(forecast.operators, self._state_space(self.panel), count, seed))

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        origin = self._last_origin(self.panel)
        _, own_lags = split(origin.space.layout.states(origin.draw(count, rng)))
        return np.abs(own_lags).max(axis=1)

    def prior_sensitivity(self) -> dict[str, float]:
        space = self._state_space(self.panel)
        layout = space.layout

        def last_state(prior_sd: float) -> GaussianState:
            narrowed = replace(space, values=self.values._replace(prior_sd=prior_sd))
            return deque(narrowed.filtered(), maxlen=1)[0][0]

        once = last_state(self.values.prior_sd)
        twice = last_state(np.sqrt(0.5) * self.values.prior_sd)
        before, after = layout.means(np.array([once.mean, twice.mean]))
        shifts = np.abs(after - before) / np.sqrt(layout.variances(once.covariance))
        edges = len(layout.reverse)
        return {
            "the typical link": float(np.median(shifts[edges : 2 * edges])),
            "mean_row_sum": float(shifts[2 * edges]),
        }

    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        layout = self._layout(self.panel)
        target, source = np.nonzero(layout.allowed)
        paths = self.filtered if filtered else self.smoothed
        reverse = None if layout.mixed else layout.reverse  # known networks give the directions
        return EdgeWeights(source, target, *paths[2:], _THRESHOLD, reverse, is_of_sign=True)

    def _coefficients(self, level: float, filtered: bool) -> xr.Dataset:
        paths = self.filtered if filtered else self.smoothed
        return Marginals(paths.mean, paths.sd).table(level)

    def _rho(self, filtered: bool) -> np.ndarray:
        return self.learned_network(filtered).received(len(self.panel.nodes)).max(axis=1)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        _, mean, sd = (xr.DataArray(each, dims=("time", "node")) for each in self.nowcasts)
        return {
            "coefficients": self._coefficients(level, filtered),
            "rho": xr.Dataset({"rho": ("time", self._rho(filtered))}),
            "nowcasts": summaries.of_moments(mean, sd, level),
        }

    def summary(self, level: float) -> xr.Dataset:
        last = self._coefficients(level, filtered=True).isel(time=-1)
        return summary.table(last, self.labels["coefficient"], self._rho(filtered=True)[-1], self.values)

    def findings(self, level: float) -> list[Finding]:
        paths, times = self._coefficients(level, filtered=False), self.times.astype(str)
        found: list[Finding] = [summary.change(paths, k, name, times) for k, name in enumerate(self.model.basis, 1)]
        found = found or [SelectedEdges.of(self.learned_network(filtered=True), self.panel._titled, "sign", times[-1])]
        errors = summary.nowcast_errors(self.panel.values[self.first_step :], self.nowcasts)
        return [*found, summary.change(paths, 0, None, times), *errors]

    def diagnostics(self) -> dict[str, str]:
        return diagnostics.of_sampler(self.sampler)

    def to_arrays(self) -> xr.Dataset:
        edges = self.learned_network()
        variables = {
            **as_variables(self.values, ()),
            **as_variables(self.filtered, _PATH_DIMS, "filtered_"),
            **as_variables(self.smoothed, _PATH_DIMS, "smoothed_"),
            **as_variables(self.nowcasts, ("time", "node")),
            **as_variables(self.sampler, {"effective_share": ("time",), "bound": ("iteration",)}),
            **as_variables(self.last, ("block", "slot", "other_slot"), "last_"),
            "edge_source": ("edge", edges.source),
            "edge_target": ("edge", edges.target),
            "centre": ("node", self.centre),
            "last_lag": ("node", self.last_lag),
            "error_covariance": (("node", "other_node"), self.error_covariance),
            "log_evidence": self.log_likelihood,
            "occam": self.occam,
            "is_settled": int(self.converged),
            "seed": self.seed,
        }
        return xr.Dataset(variables, attrs={"method": self.method})

    @classmethod
    def restore(cls, model: SpatialOptions, panel: Panel, saved: Saved) -> Self:
        arrays = saved.arrays
        return cls(
            model=model,
            panel=panel,
            first_step=int(model.own_lag),
            labels=saved.labels,
            method=arrays.attrs["method"],
            seed=arrays["seed"].item(),
            values=SpatialHyperparameters._make(arrays[name].item() for name in SpatialHyperparameters._fields),
            centre=arrays["centre"].to_numpy(),
            occam=arrays["occam"].item(),
            converged=bool(arrays["is_settled"]),
            filtered=from_variables(WeightPaths, arrays, "filtered_"),
            smoothed=from_variables(WeightPaths, arrays, "smoothed_"),
            nowcasts=from_variables(Nowcasts, arrays),
            log_likelihood=arrays["log_evidence"].item(),
            sampler=from_variables(SamplerDiagnostics, arrays),
            last=from_variables(GaussianState, arrays, "last_"),
            last_lag=arrays["last_lag"].to_numpy(),
            error_covariance=arrays["error_covariance"].to_numpy(),
        )
