"""Errors that are correlated along the network: the spatial error model (Anselin 1988).

    e_t = rho W_t e_t + noise_t,        so        noise_t = (I - rho W_t) e_t

W is the panel's first network with rows that sum to one, and the noise has the family's distribution. The likelihood is
that of the noise plus log det(I - rho W), which `filters.numerics.determinants` gives for every rho from the traces of
the powers of W. A missing value's error is left out of its neighbours' W e, so the determinant is that of W among the
observed nodes. With too many patterns of missing values it is approximated, and the fit says so.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import InputError
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.numerics import determinants, products
from spillover.filters.numerics.products import StackedNetworks
from spillover.models.parts.families import Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.base import ObservationModel, own_parameter
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive
from spillover.models.parts.observation.whitening import Whitening
from spillover.models.parts.past import StepInputs
from spillover.models.parts.priors import Prior

RHO = own_parameter("noise_rho", Prior("beta", a=1.0, b=1.0))
_NETWORK = " noise"  # a name that no network of the panel can have
_SERIES_TOLERANCE = 1e-6  # the power of rho at which the series for the inverse stops; far below simulation error
_MOST_INVERTED = 300  # nodes; a dense inverse is cubic in them, and the series linear
_MOST_EIGENVALUE_WORK = 5 * 10**7  # patterns of missing values x cubed nodes; it bounds the time of exact determinants


def correlate(noise: np.ndarray, weights: sparse.csr_array, rho: Any) -> np.ndarray:
    """(I - rho W)^-1 times each of the (draw, N) `noise`, with one `rho` or one for each draw."""
    size = noise.shape[1]
    rho = np.ravel(rho)
    if size <= _MOST_INVERTED and np.ptp(rho) == 0:
        return noise @ np.linalg.inv(np.eye(size) - rho[0] * weights.toarray()).T
    term = np.ascontiguousarray(noise.T)
    errors = term.copy()
    for _ in range(int(np.log(_SERIES_TOLERANCE) / np.log(max(rho.max(), _SERIES_TOLERANCE)))):
        term = rho * (weights @ term)
        errors += term
    return errors.T


def _own_multipliers(weights: sparse.csr_array, rho: float) -> np.ndarray:
    """The diagonal of (I - rho W)^-1; for a large network, to the fourth order in rho."""
    size = weights.shape[0]
    if size <= determinants.MOST_DENSE:
        return np.diag(np.linalg.inv(np.eye(size) - rho * weights.toarray()))
    once = rho * weights
    twice = once @ once
    return 1 + twice.diagonal() + twice.multiply((once + twice).T).sum(axis=1)


def _log_determinant(weights: sparse.csr_array, rho: float) -> float:
    if weights.shape[0] <= determinants.MOST_DENSE:
        return np.linalg.slogdet(np.eye(weights.shape[0]) - rho * weights.toarray())[1]
    return determinants.log_determinant(determinants.traces(weights), rho)


class NetworkNoisePredictive(NamedTuple):
    """At the draws' mean of rho. The filter's forecasts have only one value of it."""

    margins: IndependentPredictive  # as they would be if rho were zero
    weights: sparse.csr_array
    rho: Any
    noise: np.ndarray  # (draw, N)
    errors: np.ndarray  # (draw, N)

    @property
    def mean(self) -> np.ndarray:
        return self.margins.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins, rho = self.margins, float(np.mean(self.rho))
        # Given the other nodes' noise, an observation has the family's distribution.
        own = _own_multipliers(self.weights, rho)
        location = margins.predictor + self.errors - own * self.noise
        given_others = margins._replace(predictor=location, sd=margins.sd * own)
        errors = observed - margins.predictor
        seen = ~np.isnan(errors[0])
        among = self.weights[seen][:, seen]
        shift = np.zeros(errors.shape)
        shift[:, seen] = rho * (among @ errors[:, seen].T).T
        joint = margins._replace(predictor=margins.predictor + shift).log_density(observed)[1]
        return given_others.log_density(observed)[0], joint + _log_determinant(among, rho)


class NetworkWhitening(Whitening):
    """A = I - rho W. `networks` has each time step's W, or None before one is known."""

    parameters = (RHO,)

    def __init__(
        self, used: np.ndarray, widening: np.ndarray | None, networks: Sequence[sparse.csr_array | None]
    ) -> None:
        super().__init__(used, widening)
        self.networks = networks
        self._matrices, self._version = products.versions(networks, used.shape[1])
        self._edges = StackedNetworks.by_step(networks, used.shape[1])

    def _lagged(self, errors: np.ndarray) -> np.ndarray:
        """W e"""
        return products.gather(errors * self.used, *self._edges)

    def apply(self, errors: np.ndarray, values: Hyperparameters) -> np.ndarray:
        return self.scale * (errors - RHO.read(values) * self._lagged(errors))

    def transposed(self, noise: np.ndarray, values: Hyperparameters) -> np.ndarray:
        scaled = self.scale * noise
        return scaled - RHO.read(values) * self.used * products.scatter(scaled, *self._edges)

    def diagonal(self, weight: np.ndarray, values: Hyperparameters) -> np.ndarray:
        own = super().diagonal(weight, values)
        squared = self._edges._replace(weights=self._edges.weights**2)
        return own + RHO.read(values) ** 2 * self.used * products.scatter(own, *squared)

    def log_jacobian(self, values: Hyperparameters) -> np.ndarray:
        return self.log_scales + determinants.log_determinant(self._traces, RHO.read(values))

    def in_pymc(self, errors: Any, values: Hyperparameters) -> tuple[Any, Any]:
        import pytensor.tensor as pt

        from spillover.models.pymc import ops

        rho = RHO.read(values)
        errors = errors * ops.data(self.used)
        log_determinant = determinants.log_determinant(self._traces.sum(axis=0), rho, ops.data, pt)
        return errors - rho * ops.gather(errors, self._edges), log_determinant

    def grams(self, columns: Sequence[np.ndarray], weight: np.ndarray) -> Callable[[Hyperparameters], np.ndarray]:
        """They are quadratic in rho, so one pass over the data serves every value of it."""
        root = np.sqrt(weight) * self.scale
        own = np.stack([root * each for each in columns], axis=1)
        lagged = np.stack([root * self._lagged(each) for each in columns], axis=1)
        cross = own @ lagged.mT
        constant, linear, quadratic = own @ own.mT, -cross - cross.mT, lagged @ lagged.mT
        return lambda values: constant + RHO.read(values) * linear + RHO.read(values) ** 2 * quadratic

    @cached_property
    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The first time step with each pair of a network and a set of observed nodes, and each time step's pair."""
        keys = [(version, seen.tobytes()) for version, seen in zip(self._version, self.used, strict=True)]
        firsts = {key: keys.index(key) for key in dict.fromkeys(keys)}
        return np.unique([firsts[key] for key in keys], return_inverse=True)

    @property
    def _has_few_patterns(self) -> bool:
        return len(self._patterns[0]) * self.used.shape[1] ** 3 <= _MOST_EIGENVALUE_WORK

    @property
    def is_exact(self) -> bool:
        return self._has_few_patterns or (bool(self.used.all()) and self.used.shape[1] <= determinants.MOST_DENSE)

    @cached_property
    def _traces(self) -> np.ndarray:
        """(T, order), of the powers of W among the observed nodes. With many patterns of missing values, those of the
        whole W are scaled by the share of its weight that is left."""
        matrices, version = self._matrices, self._version
        if self._has_few_patterns:
            firsts, which = self._patterns
            among = (matrices[version[t]][self.used[t]][:, self.used[t]] for t in firsts)
            return np.array([determinants.traces(each) for each in among])[which]
        sizes = self._edges._replace(weights=np.abs(self._edges.weights))
        left = (products.gather(1.0 * self.used, *sizes) * self.used).sum(axis=1)
        whole = np.array([abs(each).sum() or 1.0 for each in matrices])[version]
        thinning = np.sqrt(left / whole)[:, None] ** determinants.ORDERS
        return np.array([determinants.traces(each) for each in matrices])[version] * thinning


class NetworkNoise(ObservationModel):
    correlations = (RHO,)

    def __init__(self, family: Family, panel: Panel) -> None:
        super().__init__(family, panel)
        if not panel.networks:
            raise InputError("Spatially correlated errors need a network. Give one, or drop `network_noise`.")

    @cached_property
    def networks(self) -> dict[str, Network]:
        return {_NETWORK: next(iter(self.panel.networks.values())).replaced(normalize=True)}

    def whitening(self, used: np.ndarray, widening: np.ndarray | None, times: pd.Index) -> Whitening:
        return NetworkWhitening(used, widening, self.networks[_NETWORK].at(times))

    def covariance(self, variance: np.ndarray, values: Hyperparameters, inputs: StepInputs) -> np.ndarray:
        if (weights := inputs.networks[_NETWORK]) is None:
            return np.diag(variance)
        return correlate(correlate(np.diag(variance), weights, RHO.read(values)).T, weights, RHO.read(values))

    def simulate(
        self, predictor: np.ndarray, sd: Any, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        independent, margins = super().simulate(predictor, sd, values, inputs, rng)
        if (weights := inputs.networks[_NETWORK]) is None:
            return independent, margins
        assert isinstance(margins, IndependentPredictive)
        noise = np.nan_to_num(independent - predictor)
        errors = correlate(noise, weights, RHO.read(values))
        return predictor + errors, NetworkNoisePredictive(margins, weights, RHO.read(values), noise, errors)

    def observe(self, response: np.ndarray, predictor: Any, sd: Any, values: Hyperparameters, whitening: Any) -> None:
        """One variable for all observations. The missing ones hold zeros, which its density skips."""
        import pymc as pm
        import pytensor.tensor as pt

        from spillover.models.pymc.ops import data

        def log_density(observed: Any, predictor: Any, sd: Any, shape: Any, rho: Any) -> Any:
            noise, log_determinant = whitening.in_pymc(observed - predictor, RHO.write(values, rho))
            name, arguments = self.family.in_pymc(0.0, sd, shape)
            return (pm.logp(getattr(pm, name).dist(**arguments), noise) * data(whitening.used)).sum() + log_determinant

        def draw(predictor: np.ndarray, sd: np.ndarray, shape: Any, rho: Any, rng: Any, size: Any) -> np.ndarray:
            noise = self.family.sample(np.zeros(predictor.shape), sd, shape, rng)
            for t, weights in enumerate(whitening.networks):
                if weights is not None:
                    noise[t] = correlate(noise[[t]], weights, rho)[0]
            return predictor + noise

        pm.CustomDist(
            "y",
            *map(pt.as_tensor, (predictor, pt.broadcast_to(sd, response.shape), values.shape, RHO.read(values))),
            logp=log_density,
            random=draw,
            signature="(t,n),(t,n),(),()->(t,n)",
            observed=data(np.nan_to_num(response)),
            dims=("time", "node"),
        )
