"""The default observation model, and the interface that the others override.

    y_ti ~ family(predictor_ti, sd_ti, shape),    independently over the nodes i

An observation model owns four things, and no engine asks which one it holds:

    sampling    `sample`, `simulate`, `coupled` and `conditioned`, for forecasts and predictive draws
    density     `density` and `covariance`, and the `Predictive` that `simulate` returns
    whitening   `whitening`, which makes the errors independent for the filters
    PyMC form   `in_pymc` and `observe`

Its own hyperparameters are the entries of `Hyperparameters.observation`. docs/development.md shows how to add one.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.likelihoods.densities import Density
from spillover.filters.numerics.determinants import NO_DETERMINANTS, LogDeterminants
from spillover.models.parts.families import DiscreteFamily, Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive
from spillover.models.parts.observation.whitening import Whitening
from spillover.models.parts.past import StepInputs
from spillover.models.parts.priors import Parameter


def own_parameter(name: str, prior: Any = None, index: int = 0) -> Parameter:
    """A hyperparameter of an observation model. Its prior, if it has one, is on the interval from 0 to 1."""
    return Parameter(name, prior, is_fraction=True, field="observation", index=index)


class ObservationModel:
    """Bound to a family and a panel. A subclass refuses an unsuitable panel when it is made."""

    # Its hyperparameters, by how the filter learns them.
    shapes: ClassVar[tuple[Parameter, ...]] = ()  # of `density`, with the family's shape
    correlations: tuple[Parameter, ...] = ()  # of the whitening, with the coefficients' drift
    estimates: ClassVar[tuple[Parameter, ...]] = ()  # by `estimated`, after all else and without a prior

    is_quadratic: ClassVar[bool] = True  # whether Gaussian noise makes the log likelihood quadratic in the coefficients
    fills_gaps: ClassVar[bool] = False  # whether `fill_gaps` does anything, which costs a second pass over the data
    note: str = ""  # an assumption that users should know of

    def __init__(self, family: Family, panel: Panel) -> None:
        self.family = family
        self.panel = panel

    @property
    def neutral(self) -> tuple[float, ...]:
        """The values of its hyperparameters under which observations are independent draws from the family."""
        return (0.0,) * len((*self.shapes, *self.correlations, *self.estimates))

    @property
    def networks(self) -> dict[str, Network]:
        """Any that it needs among each time step's inputs, beside the panel's own."""
        return {}

    def given(self, coefficients: Mapping[str, np.ndarray]) -> Self:
        """Itself, for simulating a time step with these draws of the coefficients, by name."""
        return self

    def log_determinants(self, used: np.ndarray, start: int) -> LogDeterminants:
        """What a contemporaneous term adds to the log likelihood of the time steps from `start`, as a function of its
        coefficient."""
        return NO_DETERMINANTS

    def at_scale(self, noise_sd: float) -> Self:
        """Itself, once a rough estimate of the noise sd is known."""
        return self

    def zero_share(self, values: Hyperparameters) -> Any:
        """The probability that a count is replaced by zero."""
        return 0.0

    def density(self, values: Hyperparameters) -> Density:
        """The compiled log density of one whitened observation."""
        return self.family.observation_density.at(values.shape, self.zero_share(values))

    def whitening(self, used: np.ndarray, widening: np.ndarray | None, times: pd.Index) -> Whitening:
        return Whitening(used, widening)

    def covariance(self, variance: np.ndarray, values: Hyperparameters, inputs: StepInputs) -> np.ndarray:
        """The (N, N) covariance of continuous errors, given the noise's (N,) variances."""
        return np.diag(variance)

    def fill_gaps(self, position: int, response: np.ndarray, design: np.ndarray, offset: np.ndarray) -> None:
        """Write pseudo-observations in place of missing ones, into a time step's (N,) and (K, N) arrays."""

    def estimated(
        self,
        values: Hyperparameters,
        response: np.ndarray,
        predictor: Callable[[], np.ndarray],
        inputs: Iterable[StepInputs],
    ) -> Hyperparameters:
        """The `values` with its `estimates`, from the (T, N) observations and their fitted predictors."""
        return values

    def sample(
        self, margins: IndependentPredictive, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> np.ndarray:
        """(draw, N) observations, from finite predictors."""
        return self.family.sample(margins.predictor, margins.sd, margins.shape, rng)

    def sample_given(
        self,
        simulated: np.ndarray,
        margins: Predictive,
        given: np.ndarray,
        values: Hyperparameters,
        inputs: StepInputs,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Discrete observations like those `simulated`, given the (N,) values that are not NaN; and how far each draw's
        log probability of those lies above that of independent ones."""
        return simulated, 0.0

    def predictor_of(self, means: np.ndarray, inputs: StepInputs) -> np.ndarray:
        """The predictor from which `simulate` gives these (N,) `means`, on the link's scale."""
        return means

    def simulate(
        self, predictor: np.ndarray, sd: Any, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        """(draw, N) observations, which are NaN where the predictor is, and the distribution that they came from."""
        margins = self.margins(predictor, sd, values)
        is_unknown = np.isnan(predictor)
        simulated = self.sample(margins._replace(predictor=np.where(is_unknown, 0.0, predictor)), values, inputs, rng)
        simulated[is_unknown] = np.nan
        return simulated, margins

    def margins(self, predictor: np.ndarray, sd: Any, values: Hyperparameters) -> IndependentPredictive:
        shape = np.atleast_1d(values.shape)
        zero_share = np.reshape(self.zero_share(values), (-1, 1))
        return IndependentPredictive(self.family, predictor, sd, shape.reshape(len(shape), -1), zero_share)

    def coupled(self, means: np.ndarray, values: Hyperparameters, rng: np.random.Generator) -> np.ndarray:
        """Discrete observations at two (2, draw, N) means, with common random numbers, for impulse responses."""
        assert isinstance(self.family, DiscreteFamily)
        return self.family.coupled(means, values.shape, rng)

    def conditioned(
        self, simulated: np.ndarray, distribution: Predictive, position: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(draw, N) values from this `distribution`, given all that the panel observed at their time step."""
        observed = self.panel.values[position]
        return np.where(np.isnan(observed), simulated, observed)

    @property
    def fused_kernel(self) -> int | None:
        """The compiled log likelihood that NUTS may use in place of `observe`, on whitened data."""
        return self.family.fused_kernel

    def can_integrate_path(self, has_node_effects: bool) -> bool:
        """Whether NUTS can integrate the coefficients out without a pass over the observations at each gradient."""
        return self.family.is_gaussian and self.is_quadratic and not self.correlations

    def in_pymc(self, predictor: Any, sd: Any, values: Hyperparameters) -> tuple[str, dict[str, Any]]:
        """The name and the arguments of one observation's PyMC distribution."""
        return self.family.in_pymc(predictor, sd, values.shape)

    def observe(self, response: np.ndarray, predictor: Any, sd: Any, values: Hyperparameters, whitening: Any) -> None:
        """Add the observed variable ``y`` to the model in context: (time, node), or a vector if any is missing."""
        import pymc as pm
        import pytensor.tensor as pt

        from spillover.models.parts.pymc_variables import observed

        used = whitening.used
        if not used.all():
            kept = np.flatnonzero(used)
            sd = pt.broadcast_to(sd, used.shape).ravel()[kept]
            predictor = predictor.ravel()[kept]
            response = response[used]
        name, arguments = self.in_pymc(predictor, sd, values)
        getattr(pm, name)("y", **arguments, **observed(response))
