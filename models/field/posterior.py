"""A dynamic field by the filter: normal in the unconstrained hyperparameters, and in the state at their mode."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from spillover.data.panel import Panel
from spillover.filters.field.kalman import Moments, Sites, State
from spillover.models.core.arrays import as_variables, from_variables
from spillover.models.core.evidence import Correction, Evidence
from spillover.models.core.posterior import FilteredPosterior, Saved
from spillover.models.field import findings
from spillover.models.field.base import FieldPosterior
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters
from spillover.models.field.empirical_bayes import Mode, learn
from spillover.models.field.filter import one_thread
from spillover.models.field.forecast import FieldDraws

_QUANTILES = 4000  # evenly spaced ones stand for each marginal, which gives its interval to three digits
_LAPLACE_ERROR = 0.5  # of the log evidence: the root mean square against bridge sampling in benchmarks/field.py
_NOTE = (
    "The filter is an approximation: the hyperparameters are normal on the log or logit scale, and the rates and the "
    "regression's coefficients are given the hyperparameters' mode."
)
_UNSETTLED = (
    "The search for the field's hyperparameters did not converge, so the estimates and the evidence may be off. Fix "
    "one that the data cannot determine (`priors`), choose another `family`, or fit by NUTS."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FilteredFieldPosterior(FieldPosterior, FilteredPosterior):
    mode: Mode

    @classmethod
    def of(cls, design: FieldDesign, earlier: Mode | None = None) -> Self:
        with one_thread():
            mode = learn(design, earlier)
        counts = (~np.isnan(design.observations.response)).sum(axis=0)
        method = "the Kalman filter" if design.family.is_gaussian else "expectation propagation"
        method += ", with Laplace's approximation over the hyperparameters" if design.free else ""
        return cls(
            model=design.model,
            panel=design.panel,
            first_step=0,
            labels=design.labels,
            evidence=Evidence(mode.log_evidence + design.panel.transform.log_jacobian(counts), 0.0, method),
            notes=[*([_NOTE] if design.free else []), *findings.notes(design)],
            warnings=[*([] if mode.has_converged else [_UNSETTLED]), *findings.warnings(design)],
            design=design,
            mode=mode,
        )

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The search goes on from the last mode, so no refit is ever due."""
        return self.of(self.design.updated(panel), self.mode)

    def evidence_correction(self) -> Correction:
        return Correction(0.0, 0.0 if self.family.is_gaussian and not self.design.free else _LAPLACE_ERROR)

    @property
    def point(self) -> np.ndarray:
        return self.mode.point

    def hyperparameter_draws(self, count: int, rng: np.random.Generator) -> FieldHyperparameters:
        noise = rng.standard_normal((count, len(self.point)))
        return self.design.values_at(self.point + noise @ np.linalg.cholesky(self.mode.covariance).T).as_columns(count)

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        mean, covariance = self._regression_moments(self.mode.last)
        regression = mean + rng.standard_normal((count, len(mean))) @ np.linalg.cholesky(covariance).T
        return self.named(self.hyperparameter_draws(count, rng), regression)

    def marginal_draws(self) -> xr.Dataset:
        scores = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, None]
        matrix = self.design.unscaling[0]
        mean, covariance = self._regression_moments(self.mode.last)
        apart = scores * np.sqrt(np.diag(matrix.T @ covariance @ matrix))  # in the user's units
        values = self.design.values_at(self.point + scores * np.sqrt(np.diag(self.mode.covariance)))
        return self.named(values, mean + apart @ np.linalg.inv(matrix))

    def last_draws(self, count: int, rng: np.random.Generator) -> FieldDraws:
        return FieldDraws.of(self.hyperparameter_draws(count, rng), self.mode.last, len(self.panel.nodes), count, rng)

    def signal_draws(self, index: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        mean, variance = (each[index] for each in self.mode.signal)
        return mean + np.sqrt(variance) * rng.standard_normal((count, *mean.shape))

    def _smoothed_rates(self, level: float) -> np.ndarray:
        return self._normal_rates(self.mode.signal, level)

    def to_arrays(self) -> xr.Dataset:
        mode, by_observation = self.mode, ("time", "node")
        return xr.Dataset(
            {
                **as_variables(self.design.scaling, ("regressor",), "scaling_"),
                **as_variables(mode.sites, by_observation, "site_"),
                **as_variables(mode.signal, by_observation, "signal_"),
                **as_variables(mode.last, ("slot", "other_slot"), "last_"),
                "point": ("free", mode.point),
                "covariance": (("free", "other_free"), mode.covariance),
                "log_evidence": mode.log_evidence,
                "has_converged": int(mode.has_converged),
            }
        )

    @classmethod
    def restore(cls, design: FieldDesign, saved: Saved) -> Self:
        arrays = saved.arrays
        mode = Mode(
            arrays["point"].to_numpy(),
            arrays["covariance"].to_numpy(),
            from_variables(Sites, arrays, "site_"),
            from_variables(Moments, arrays, "signal_"),
            from_variables(State, arrays, "last_"),
            arrays["log_evidence"].item(),
            bool(arrays["has_converged"]),
        )
        return cls(model=design.model, panel=design.panel, first_step=0, labels=saved.labels, design=design, mode=mode)
