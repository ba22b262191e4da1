"""Terms of spatial econometrics, and covariates that modify transmission.

y_t = rho W y_t + (b + g z_t) W y_{t-1} + c W x_t + ...

SpatialLag          rho W y_t, the contemporaneous spatial lag (Yu, de Jong and Lee 2008)
NetworkRegressor    c W x_t, a spatial Durbin term (LeSage and Pace 2009)
Modifier            g z_t, which scales a lag by the receiving node's covariate
"""

from dataclasses import dataclass

import numpy as np

from spillover.models.parts.past import Past, StepInputs, spread
from spillover.models.parts.terms.basic import Lag, NodeTerm, Regressor, Term

_RHO_PRIOR_SD = 0.4  # as a share of the range of rho: nearly flat inside it, with 1% of the mass outside


@dataclass(frozen=True)
class SpatialLag(Lag):
    """The neighbours' values at the same time step. A simulation leaves it out of the predictor, and its observation
    model then solves for the values; see `parts.observation.spatial_lag`."""

    is_contemporaneous = True
    is_feedback = False

    order: int = 0
    radius: float = 1.0  # the spectral radius of W, whose inverse bounds rho

    @property
    def prior_sd(self) -> float:
        return _RHO_PRIOR_SD / self.radius

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        if inputs.observed is None:
            return np.zeros(1)
        return spread(inputs.networks[self.network or ""], inputs.observed)


@dataclass(frozen=True)
class NetworkRegressor(Regressor):
    """The neighbours' weighted sum of a covariate."""

    network: str

    @property
    def name(self) -> str:
        return f"{self.network}_{self.covariate}"

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return spread(inputs.networks[self.network], inputs.covariates[self.covariate])


@dataclass(frozen=True)
class Modifier(Term):
    """A covariate that scales the `parent` term. Its link says how: by an interaction, or by a factor exp(g z)."""

    kind = "modifiers"

    parent: NodeTerm
    covariate: str

    @property
    def name(self) -> str:
        return f"{self.parent.name}:{self.covariate}"

    @property
    def modifies(self) -> Term:
        return self.parent

    def acts_on(self, variable: int) -> bool:
        return self.parent.acts_on(variable)

    def unit(self, scales: np.ndarray, variable: int) -> float:
        return self.parent.unit(scales, variable)

    @property
    def selectors(self) -> set[str]:
        return {self.name, self.kind, "network" if self.parent.network else "own"}

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.covariate,)

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return inputs.covariates[self.covariate]
