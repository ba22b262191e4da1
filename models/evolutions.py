"""How coefficients move from row to row, and the state vector that this makes of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from spillover.filters.kalman import Dynamics
from spillover.models.priors import DoubleGamma, Parameter, Prior, Values

MOVING = "moving_coefficient"


def drift_prior(unit: np.ndarray) -> Prior:
    """The default for a step's sd when it is not shrunk. `unit` moves the predictor by one noise sd."""
    return Prior("half-cauchy", scale=0.1 * unit)


class Evolution:
    """Static coefficients; the subclasses let them move."""

    title: ClassVar[str] = "static coefficients"
    moves: ClassVar[bool] = False
    reverts: ClassVar[bool] = False

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return []


class RandomWalk(Evolution):
    title, moves = "random-walk coefficients", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [Parameter("state_sd", drift_prior(unit), MOVING, len(unit))]


class Shrinkage(Evolution):
    """Random walks whose steps are shrunk towards zero, so that a constant coefficient stays constant."""

    title, moves = "time-varying coefficients under shrinkage", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [
            Parameter("shrinkage_scale", Prior("log-normal", median=0.1, sigma=1.5)),
            Parameter("state_sd", DoubleGamma(shrinkage_shape, unit), MOVING, len(unit)),
        ]


class MeanReverting(RandomWalk):
    """A static long-run mean plus a stationary first-order autoregression."""

    title, reverts = "mean-reverting coefficients", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        persistence = Parameter("persistence", Prior("beta", a=6.0, b=2.0), MOVING, len(unit), is_fraction=True)
        return [*super().parameters(unit, shrinkage_shape), persistence]


EVOLUTIONS: dict[str, Evolution] = {
    "shrinkage": Shrinkage(),
    "random-walk": RandomWalk(),
    "mean-reverting": MeanReverting(),
    "static": Evolution(),
}


@dataclass(frozen=True, eq=False)
class States:
    """One state for each of K coefficients, then one more for each that reverts to its mean.

    The methods use operators only, so `values` may hold arrays, batches of draws, or PyTensor tensors.
    """

    moves: np.ndarray  # (K,) whether the coefficient follows the evolution
    is_shock: np.ndarray  # (K,) whether it lasts for one row
    reverts: bool
    scale: np.ndarray  # (K,) a state's size for one unit of its coefficient
    covariance: np.ndarray  # (K, K) before the first row

    @cached_property
    def column_of(self) -> np.ndarray:
        return np.concatenate([np.arange(len(self.moves)), np.flatnonzero(self.moves & self.reverts)])

    @cached_property
    def driven(self) -> np.ndarray:
        """(S, M): which state each moving coefficient's steps go to."""
        states = np.eye(len(self.column_of))
        return states[:, len(self.moves) :] if self.reverts else states[:, np.flatnonzero(self.moves)]

    @cached_property
    def _shock(self) -> np.ndarray:
        return self.is_shock[self.column_of].astype(np.float64)

    @cached_property
    def initial_covariance(self) -> np.ndarray:
        return np.pad(self.covariance, (0, len(self.column_of) - len(self.moves)))

    def transition(self, values: Values) -> Any:
        lasting = 1 - self._shock
        if "persistence" not in values:
            return lasting
        return ((values["persistence"][..., None, :] - 1) * self.driven).sum(axis=-1) + lasting

    def step_sd(self, values: Values, wrap: Any = np.asarray) -> Any:
        sd = values["shock_sd"][..., None] * self._shock if "shock_sd" in values else 0 * self._shock
        if "state_sd" not in values:
            return sd
        return (values["state_sd"][..., None, :] * wrap(self.driven * self.scale[self.moves])).sum(axis=-1) + sd

    def steps(self, values: Values, is_first: Any, wrap: Any = np.asarray) -> Any:
        """(T, S) step sds. The row marked in the (T, 1) `is_first` starts a reverting state from its
        stationary law."""
        boost = np.zeros(len(self.column_of))
        if "persistence" in values:
            boost = (((1 - values["persistence"] ** 2) ** -0.5 - 1) * self.driven).sum(axis=-1)
        return self.step_sd(values, wrap) * (boost * is_first + 1)

    def dynamics(self, values: Values, rows: int, after: tuple[np.ndarray, np.ndarray] | None = None) -> Dynamics:
        """For the first `rows` rows, or for those `after` a state with this mean and covariance."""
        is_first = np.zeros((rows, 1))
        is_first[0] = after is None
        mean, covariance = after or (np.zeros(len(self.column_of)), self.initial_covariance)
        return Dynamics(self.transition(values), self.steps(values, is_first), mean.copy(), covariance.copy())
