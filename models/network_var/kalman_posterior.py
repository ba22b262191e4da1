"""The filter's posterior of a network VAR with Gaussian steps: moments, and the rows that they follow from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.filters import ahead
from spillover.filters.cells import QuadraticLikelihood
from spillover.filters.kalman import Moments
from spillover.models import summaries
from spillover.models.arrays import as_variables, concatenated, from_variables
from spillover.models.evidence import Evidence
from spillover.models.network_var import empirical_bayes, storage
from spillover.models.network_var.filter import BothPasses, FilterState, OnlinePass, Smoother, run_online, smoothed
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.posterior import NetworkPosterior, shared_fields
from spillover.models.network_var.rolling_origin import PlugInFilter
from spillover.models.network_var.simulator import ForecastStart, gaussian_states
from spillover.models.network_var.state_space import StateSpace
from spillover.models.parts.noises import NOISES
from spillover.models.parts.states import StateDraws
from spillover.models.posterior import FilteredPosterior, Saved
from spillover.models.summaries import Marginals

_AVERAGE_DRAWS = 500
_WIDEST_LOG_SD = 2.5
APPROXIMATE = "For this family the filter is a Laplace approximation; NUTS is exact."
UNSETTLED = (
    "The filter's search for a mode did not settle, so its approximation may be poor. Fit by NUTS "
    "(method='nuts'), or hold more coefficients static."
)
_ROUGH_EVIDENCE = (
    "The weights of the integral over the hyperparameters collapsed, so the log evidence cannot be trusted. "
    "Hold more coefficients static, or fix state_sd."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnlinePosterior(NetworkPosterior, FilteredPosterior):
    """What the filters with and without breaks share: they go on from the rows of their online pass."""

    online_rows: QuadraticLikelihood

    def with_evidence(self, evidence: Evidence) -> Self:
        """`evidence` is on the modelled scale."""
        scored = replace(self, evidence=evidence.plus(self.panel.transform.log_jacobian(self.cells_used)))
        return scored if evidence.is_trusted else scored.remarking(warnings=[_ROUGH_EVIDENCE])

    def _new_rows(self, panel: Panel) -> StateSpace:
        return self.state_space(panel, start=len(self.panel.times))

    def _after_own_rows(self, new: OnlinePass) -> OnlinePass:
        """The pass over the new rows, with the likelihood and the variances of all rows."""
        discounted = new.discounted
        if discounted is not None and self.state.discounted is not None:
            discounted = discounted._replace(cells=np.vstack([self.state.discounted.cells, discounted.cells]))
        return new._replace(rows=concatenated(self.online_rows, new.rows), discounted=discounted)

    def _carried_over(self, advanced: Self, new: OnlinePass) -> Self:
        """`advanced`, with this one's evidence and the new rows', and with the warnings that still hold."""
        assert self.evidence
        log_jacobian = advanced.panel.transform.log_jacobian(advanced.cells_used - self.cells_used)
        evidence = self.evidence.plus(float(new.row_evidence.sum()) + log_jacobian)
        lasting = [warning for warning in self.warnings if warning in (UNSETTLED, _ROUGH_EVIDENCE)]
        return replace(advanced, evidence=evidence, warnings=list(dict.fromkeys(lasting + advanced.warnings)))

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(storage.of_rows(self.online_rows, "online_"))


@dataclass(frozen=True, eq=False, kw_only=True)
class KalmanPosterior(OnlinePosterior):
    smoothed: Marginals  # of the linear coefficients
    refined_rows: QuadraticLikelihood  # about the mode of the whole path
    average_draws: np.ndarray  # (sample, K) of each coefficient's mean over the rows
    last: Moments  # of the last row's state, filtered

    @classmethod
    def fit(cls, space: StateSpace, rng: np.random.Generator) -> Self:
        ahead.start("filter", len(space.states.column_of))
        passes = empirical_bayes.learn(space)
        posterior = cls.of(passes, space.used.sum(axis=0), rng)
        return posterior.with_evidence(empirical_bayes.evidence(passes, rng))

    @staticmethod
    def train(space: StateSpace, rng: np.random.Generator) -> PlugInFilter:
        """The hyperparameters alone."""
        passes = empirical_bayes.learn(space)
        return PlugInFilter.of_smoother(passes.smoother, [] if passes.settled else [UNSETTLED])

    @classmethod
    def of(cls, passes: BothPasses, cells_used: np.ndarray, rng: np.random.Generator) -> Self:
        online, smoother, settled = passes
        space = smoother.space
        posterior = cls(
            **shared_fields(smoother, space.marginals(online.filtered), cells_used),
            online_rows=online.rows,
            smoothed=space.marginals(smoother.moments()),
            refined_rows=smoother.rows,
            average_draws=space.coefficients(smoother.draw_paths(_AVERAGE_DRAWS, rng)).mean(axis=1),
            last=Moments(online.filtered.mean[-1], online.filtered.covariance[-1]),
        )
        notes, warnings = [], []
        if any(each.is_free for each in space.parameters.values()):
            notes.append("The filter's intervals take the learned hyperparameters as known; NUTS does not.")
        if not space.family.is_gaussian:
            notes.append(APPROXIMATE)
        if not settled:
            warnings.append(UNSETTLED)
        is_vague = space.design.is_logged & (posterior.smoothed.sd.max(axis=0) > _WIDEST_LOG_SD)
        if is_vague.any():
            warnings.append(
                f"At times the data say almost nothing of {listing(np.array(space.design.names)[is_vague])}, so the "
                "filter's log-normal approximation overstates the mean and the upper bound. Hold it static "
                "(--static), drop it, or choose the mean-reverting evolution."
            )
        return posterior.remarking(notes=notes, warnings=warnings)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """Filter the new rows only, with the hyperparameters as they were; then smooth all rows again."""
        fresh = self._new_rows(panel)
        dynamics = fresh.states.dynamics(self.values, fresh.length, after=self.last)
        new = run_online(fresh, self.values, dynamics, self.state.discounted)
        space = self.state_space(panel)
        online = self._after_own_rows(new)
        filtered = Smoother(space, self.values, online.rows, FilterState(online.discounted)).solution.filtered
        passes = smoothed(space, self.values, online._replace(filtered=filtered))
        return self._carried_over(self.of(passes, self.cells_used + fresh.used.sum(axis=0), rng), new)

    def _smoother(self, space: StateSpace) -> Smoother:
        return Smoother(space, self.values, self.refined_rows, self.state)

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        space = self.state_space(self.panel)
        paths, effects = self._smoother(space).draw(count, rng)
        by_node = {name: (("draw", "node"), each) for name, each in zip(space.effects, effects, strict=True)}
        return xr.Dataset({"coefficients": (("draw", *storage.BY_ROW), space.coefficients(paths)), **by_node})

    def forecast_start(self, space: StateSpace, count: int, rng: np.random.Generator) -> ForecastStart:
        smoother = self._smoother(space)
        values = self.values.repeated(count)
        if space.effects:
            paths, effects = smoother.draw(count, rng)
            return ForecastStart(values._replace(effects=effects), StateDraws(paths[:, -1]), self.next_sd)
        mean, covariance = smoother.conditional
        return ForecastStart(values, gaussian_states(mean[-1], covariance[-1], count, rng), self.next_sd)

    def smoothed_table(self, level: float, rows: slice = slice(None)) -> xr.Dataset:
        return Marginals(self.smoothed.mean[rows], self.smoothed.sd[rows]).table(level, self.design.is_logged)

    def average_table(self, level: float) -> xr.Dataset:
        return summaries.of_draws(xr.DataArray(self.average_draws, dims=("sample", "coefficient")), level, ["sample"])

    def to_arrays(self) -> xr.Dataset:
        own = {
            **as_variables(self.smoothed, storage.BY_ROW, "smoothed_"),
            **storage.of_rows(self.refined_rows, "refined_"),
            **as_variables(self.last, ("state", "state_2"), "last_filtered_"),
            "average_draws": (("sample", "coefficient"), self.average_draws),
        }
        return super().to_arrays().assign(own)

    @classmethod
    def restore(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> Self:
        arrays = saved.arrays
        return cls(
            **storage.shared_fields(model, panel, saved, NOISES[model.noise].for_filter()),
            online_rows=from_variables(QuadraticLikelihood, arrays, "online_"),
            smoothed=from_variables(Marginals, arrays, "smoothed_"),
            refined_rows=from_variables(QuadraticLikelihood, arrays, "refined_"),
            average_draws=arrays["average_draws"].to_numpy(),
            last=from_variables(Moments, arrays, "last_filtered_"),
        )
