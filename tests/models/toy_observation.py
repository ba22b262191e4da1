"""An observation model that the library does not have, written as docs/development.md says.

Errors are exchangeable: e = rho mean(e) + noise, where the mean is over all N nodes and counts a missing one as zero.
"""

from dataclasses import dataclass

import numpy as np

import spillover as sp
from spillover.models.parts.observation.base import ObservationModel, own_parameter
from spillover.models.parts.observation.predictive import NormalPredictive
from spillover.models.parts.observation.whitening import Whitening

RHO = own_parameter("common_rho", sp.Prior("beta", a=1.0, b=1.0))


class MeanWhitening(Whitening):
    parameters = (RHO,)

    def _less_mean(self, errors, values):
        return errors - RHO.read(values) * errors.mean(axis=1, keepdims=True)

    def apply(self, errors, values):
        return self.scale * self._less_mean(errors * self.used, values)

    def transposed(self, noise, values):
        return self.used * self._less_mean(self.scale * noise, values)

    def diagonal(self, weight, values):
        own, share = super().diagonal(weight, values), RHO.read(values) / self.used.shape[1]
        return (1 - 2 * share) * own + share**2 * self.used * own.sum(axis=1, keepdims=True)

    def log_jacobian(self, values):
        return self.log_scales + np.log1p(-RHO.read(values) * self.used.mean(axis=1))

    def in_pymc(self, errors, values):
        log_determinant = (-RHO.read(values) * self.used.mean(axis=1)).log1p().sum()
        return self._less_mean(errors * self.used, values), log_determinant


def exchangeable(variance, rho, xp=np):
    """The errors' covariance, given the noise's (..., N) variances."""
    size = variance.shape[-1]
    root = (xp.eye(size) + rho / (1 - rho) / size) * variance[..., None, :] ** 0.5
    return root @ root.mT


class ExchangeableErrors(ObservationModel):
    correlations = (RHO,)

    def whitening(self, used, widening, times):
        return MeanWhitening(used, widening)

    def covariance(self, variance, values, inputs):
        return exchangeable(variance, RHO.read(values))

    def simulate(self, predictor, sd, values, inputs, rng):
        rho, sd = np.reshape(RHO.read(values), (-1, 1)), np.broadcast_to(sd, predictor.shape)
        noise = sd * rng.standard_normal(predictor.shape)
        errors = noise + rho / (1 - rho) * noise.mean(axis=1, keepdims=True)
        return predictor + errors, NormalPredictive(predictor, exchangeable(sd**2, rho[..., None]))

    def observe(self, response, predictor, sd, values, whitening):
        """For complete panels."""
        import pymc as pm
        import pytensor.tensor as pt

        covariance = exchangeable(sd**2 * pt.ones(response.shape[1]), RHO.read(values), pt)
        pm.MvNormal("y", predictor, covariance, observed=response, dims=("time", "node"))


@dataclass(frozen=True, kw_only=True, repr=False)
class ExchangeableVAR(sp.NetworkVAR):
    def make_observation_model(self, panel):
        return ExchangeableErrors(self.family_on(panel), panel)
