"""Gaussian errors with a known covariance matrix R, the panel's `noise_covariance`.

    y_t ~ N(X_t b_t, R),        J_t = X_t' R^-1 X_t,    h_t = X_t' R^-1 y_t

This is generalised least squares. Where values are missing, R is restricted to the observed nodes and then inverted,
once for each pattern of missing values.
"""

from typing import Any

import numpy as np
import pandas as pd

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.likelihoods.densities import Density
from spillover.filters.likelihoods.expansion import QuadraticLikelihood, RegressionData, residuals
from spillover.models.parts.families import Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.predictive import NormalPredictive, Predictive
from spillover.models.parts.observation.whitening import Curvature, Whitening
from spillover.models.parts.past import StepInputs


class PrecisionWeighting(Whitening):
    """It leaves the errors correlated, and weighs them by R^-1 in the likelihood."""

    def __init__(self, used: np.ndarray, widening: np.ndarray | None, covariance: np.ndarray) -> None:
        super().__init__(used, widening)
        masks, which = np.unique(used, axis=0, return_inverse=True)
        self.patterns = [(np.flatnonzero(which == index), seen) for index, seen in enumerate(masks)]
        self._normaliser = np.zeros(len(used))
        self._diagonal = np.empty(used.shape)
        self._precisions = []
        for steps, seen in self.patterns:
            block = np.ix_(seen, seen)
            precision = np.zeros(covariance.shape)
            precision[block] = np.linalg.inv(covariance[block])
            self._normaliser[steps] = -np.linalg.slogdet(2 * np.pi * covariance[block])[1] / 2
            self._diagonal[steps] = np.diag(precision)
            self._precisions.append(precision)

    def _weigh(self, values: np.ndarray) -> np.ndarray:
        """R^-1 times (T, ..., N) values."""
        weighted = np.empty(values.shape)
        for (steps, _), precision in zip(self.patterns, self._precisions, strict=True):
            weighted[steps] = values[steps] @ precision
        return weighted

    def expand(
        self, white: RegressionData, density: Density, variance: np.ndarray, path: np.ndarray
    ) -> QuadraticLikelihood:
        weighted = self._weigh(white.design)
        errors = residuals(white)
        return QuadraticLikelihood(
            weighted @ white.design.mT,
            np.einsum("tkn,tn->tk", weighted, errors),
            -(errors * self._weigh(errors)).sum(axis=1) / 2,
            self._normaliser,
        )

    def curvature(self, response: np.ndarray, predictor: np.ndarray, density: Density, variance: Any) -> Curvature:
        return Curvature(self._weigh(np.nan_to_num(response - predictor)), self._weigh, self._diagonal)


class GivenCovariance(ObservationModel):
    fused_kernel = None

    def __init__(self, family: Family, panel: Panel) -> None:
        super().__init__(family, panel)
        if panel.noise_covariance is None:
            raise InputError("The noise is 'given', but the panel has no noise covariance. Give one.")
        self.matrix = panel.noise_covariance

    def whitening(self, used: np.ndarray, widening: np.ndarray | None, times: pd.Index) -> Whitening:
        return PrecisionWeighting(used, widening, self.matrix)

    def covariance(self, variance: np.ndarray, values: Hyperparameters, inputs: StepInputs) -> np.ndarray:
        return self.matrix

    def simulate(
        self, predictor: np.ndarray, sd: Any, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        noise = rng.standard_normal(predictor.shape) @ np.linalg.cholesky(self.matrix).T
        return predictor + noise, NormalPredictive(predictor, self.matrix)

    def conditioned(
        self, simulated: np.ndarray, distribution: Predictive, position: int, rng: np.random.Generator
    ) -> np.ndarray:
        errors = self.panel.values[position] - simulated
        seen = ~np.isnan(errors).any(axis=0)
        slopes = np.linalg.solve(self.matrix[np.ix_(seen, seen)], self.matrix[seen])
        return super().conditioned(simulated + errors[:, seen] @ slopes, distribution, position, rng)

    def can_integrate_path(self, has_node_effects: bool) -> bool:
        return not has_node_effects

    def observe(self, response: np.ndarray, predictor: Any, sd: Any, values: Hyperparameters, whitening: Any) -> None:
        """One variable for each pattern of missing values."""
        import pymc as pm

        from spillover.models.parts.pymc_variables import observed
        from spillover.models.pymc.ops import data

        if not whitening.is_identity:  # then the variables are the observations divided by their widening
            predictor = predictor * data(whitening.scale)
            response = response * whitening.scale
            pm.Potential("widening", data(whitening.log_scales).sum())  # PyMC cannot print a bare constant
        for index, (steps, seen) in enumerate(each for each in whitening.patterns if each[1].any()):
            block = np.ix_(steps, seen)
            covariance = self.matrix[np.ix_(seen, seen)]
            name, model = f"y{index or ''}", pm.modelcontext(None)
            dims: tuple[str, ...] = "time", "node"
            if not whitening.used.all():
                dims = f"{name}_time", f"{name}_node"
                labels = np.array(model.coords["time"])[steps], np.array(model.coords["node"])[seen]
                model.add_coords(dict(zip(dims, labels, strict=True)))
            pm.MvNormal(name, mu=predictor[block], cov=covariance, **observed(response[block], name, dims))
