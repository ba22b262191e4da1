"""Errors that are correlated along the network: the spatial error model (Anselin 1988).

    e_t = rho W_t e_t + noise_t,        so        noise_t = (I - rho W_t) e_t

W has rows that sum to one, and the noise has the family's distribution. The likelihood is that of the noise plus
log det(I - rho W), which `filters.numerics.determinants` gives for every rho from the traces of the powers of W. A
missing value's error is left out of its neighbours' W e, so the determinant is that of W among the observed nodes. With
too many patterns of missing values it is approximated, and the fit says so.

Several networks share rho out, and each has a factor I - rho_m W_m. They are multiplied in the order of their names,
so that the order in which they were given does not matter.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import require_within
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.numerics import determinants, products
from spillover.filters.numerics.products import StackedNetworks
from spillover.models.parts.families import Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation import simultaneous
from spillover.models.parts.observation.base import own_parameter
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive
from spillover.models.parts.observation.simultaneous import Factor, SimultaneousObservations, SimultaneousPredictive
from spillover.models.parts.observation.whitening import Whitening
from spillover.models.parts.past import StepInputs
from spillover.models.parts.priors import Parameter, Prior

RHO = own_parameter("noise_rho", Prior("beta", a=1.0, b=1.0))
_PREFIX = " noise "  # of its networks' names, which no network of the panel can have
_MOST_EIGENVALUE_WORK = 5 * 10**7  # patterns of missing values x cubed nodes; it bounds the time of exact determinants
_MOST_NETWORKS = 4  # the filter's cost doubles with each


def _rhos(parameters: Sequence[Parameter], values: Hyperparameters) -> list[Any]:
    """Each network's. Each but the last takes its share of what those before it left, as in stick breaking."""
    left, *shares = (each.read(values) for each in parameters)
    found = []
    for share in shares:
        found.append(left * share)
        left = left * (1 - share)
    return [*found, left]


class ObservedNetwork:
    """One network among the `used` observations. `networks` has each time step's W, or None before one is known."""

    def __init__(self, used: np.ndarray, networks: Sequence[sparse.csr_array | None]) -> None:
        self.used = used
        self.networks = networks
        self._matrices, self._version = products.versions(networks, used.shape[1])
        self.edges = StackedNetworks.by_step(networks, used.shape[1])

    def lagged(self, errors: np.ndarray) -> np.ndarray:
        """W e"""
        return products.gather(errors * self.used, *self.edges)

    def transposed(self, noise: np.ndarray, power: int = 1) -> np.ndarray:
        """W' times it, with each weight raised to this power."""
        return self.used * products.scatter(noise, *self.edges._replace(weights=self.edges.weights**power))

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
    def traces(self) -> np.ndarray:
        """(T, order), of the powers of W among the observed nodes. With many patterns of missing values, those of the
        whole W are scaled by the share of its weight that is left."""
        matrices, version = self._matrices, self._version
        if self._has_few_patterns:
            firsts, which = self._patterns
            among = (matrices[version[t]][self.used[t]][:, self.used[t]] for t in firsts)
            return np.array([determinants.traces(each) for each in among])[which]
        sizes = self.edges._replace(weights=np.abs(self.edges.weights))
        left = (products.gather(1.0 * self.used, *sizes) * self.used).sum(axis=1)
        whole = np.array([abs(each).sum() or 1.0 for each in matrices])[version]
        thinning = np.sqrt(left / whole)[:, None] ** determinants.ORDERS
        return np.array([determinants.traces(each) for each in matrices])[version] * thinning


class NetworkWhitening(Whitening):
    """A is the product of the networks' I - rho W."""

    def __init__(
        self,
        used: np.ndarray,
        widening: np.ndarray | None,
        networks: Sequence[ObservedNetwork],
        parameters: tuple[Parameter, ...],
    ) -> None:
        self.parameters = parameters
        self.networks = networks
        super().__init__(used, widening)

    def _factors(self, values: Hyperparameters) -> list[tuple[ObservedNetwork, Any]]:
        return list(zip(self.networks, _rhos(self.parameters, values), strict=True))

    def apply(self, errors: np.ndarray, values: Hyperparameters) -> np.ndarray:
        for network, rho in self._factors(values):
            errors = errors - rho * network.lagged(errors)
        return self.scale * errors

    def transposed(self, noise: np.ndarray, values: Hyperparameters) -> np.ndarray:
        noise = self.scale * noise
        for network, rho in reversed(self._factors(values)):
            noise = noise - rho * network.transposed(noise)
        return noise

    def diagonal(self, weight: np.ndarray, values: Hyperparameters) -> np.ndarray:
        """For several networks, as if they shared no edge."""
        weight = super().diagonal(weight, values)
        for network, rho in reversed(self._factors(values)):
            weight = weight + rho**2 * network.transposed(weight, power=2)
        return weight

    def log_jacobian(self, values: Hyperparameters) -> np.ndarray:
        factors = self._factors(values)
        return self.log_scales + sum(determinants.log_determinant(each.traces, rho) for each, rho in factors)

    def _log_determinant_in_pymc(self, values: Hyperparameters) -> Any:
        import pytensor.tensor as pt

        from spillover.models.pymc.ops import data

        factors = self._factors(values)
        return sum(determinants.log_determinant(each.traces.sum(axis=0), rho, data, pt) for each, rho in factors)

    def in_pymc(self, errors: Any, values: Hyperparameters) -> tuple[Any, Any]:
        from spillover.models.pymc import ops

        for network, rho in self._factors(values):
            errors = errors * ops.data(self.used)
            errors = errors - rho * ops.gather(errors, network.edges)
        return errors, self._log_determinant_in_pymc(values)

    def for_kernel(self, values: Hyperparameters) -> tuple[Any, Any]:
        from spillover.models.pymc.ops import Whitened

        whitened = Whitened(self.scale, _rhos(self.parameters, values), [each.networks for each in self.networks])
        return whitened, self._log_determinant_in_pymc(values)

    def grams(self, columns: Sequence[np.ndarray], weight: np.ndarray) -> Callable[[Hyperparameters], np.ndarray]:
        """They are polynomials in the rhos, so one pass over the data serves every value of those."""
        lagged = list(columns)
        for network in self.networks:
            lagged += [network.lagged(each) for each in lagged]
        root = np.sqrt(weight) * self.scale
        stacked = np.stack([root * each for each in lagged], axis=1)
        shape = len(lagged) // len(columns), len(columns)
        blocks = (stacked @ stacked.mT).reshape(-1, *shape, *shape).transpose(1, 3, 0, 2, 4).reshape(shape[0] ** 2, -1)

        def at(values: Hyperparameters) -> np.ndarray:
            factors = [1.0]
            for rho in _rhos(self.parameters, values):
                factors += [-rho * each for each in factors]
            return (np.outer(factors, factors).ravel() @ blocks).reshape(-1, len(columns), len(columns))

        return at

    @property
    def is_exact(self) -> bool:
        return all(each.is_exact for each in self.networks)


class NetworkNoise(SimultaneousObservations):
    """Along the panel's networks of these `names`."""

    @cached_property
    def note(self) -> str:  # type: ignore[override]
        note = "Neighbours' dependence within a time step is taken to be correlated errors, which do not travel."
        if self.panel.variables:  # a contemporaneous lag takes one variable
            return note
        return (
            f"{note} If it is spillover, fit a contemporaneous lag (`network_lags=(0, 1)`). Without covariates the "
            "data can hardly tell the two apart, yet the choice decides the impulse responses."
        )

    def __init__(self, family: Family, panel: Panel, names: Sequence[str]) -> None:
        super().__init__(family, panel)
        limits = {"networks": (len(names), _MOST_NETWORKS)}
        require_within("Spatially correlated noise", limits, "Name one of them (`noise_network`).")
        self._names = sorted(names)
        # A priori, every split of rho among the networks is equally likely.
        shares = [
            own_parameter(f"noise_share_{name}", Prior("beta", a=1.0, b=float(len(names) - index)), index)
            for index, name in enumerate(self._names[:-1], 1)
        ]
        self.correlations = (RHO, *shares)

    @cached_property
    def networks(self) -> dict[str, Network]:
        return {_PREFIX + name: self.panel.networks[name].replaced(normalize=True) for name in self._names}

    def whitening(self, used: np.ndarray, widening: np.ndarray | None, times: pd.Index) -> Whitening:
        networks = [ObservedNetwork(used, each.at(times)) for each in self.networks.values()]
        return NetworkWhitening(used, widening, networks, self.correlations)

    def _factors(self, matrices: Sequence[Any], values: Hyperparameters) -> list[Factor]:
        """Of those among one time step's `matrices` that are known."""
        pairs = zip(matrices, _rhos(self.correlations, values), strict=True)
        return [Factor(weights, np.ravel(rho)) for weights, rho in pairs if weights is not None]

    def covariance(self, variance: np.ndarray, values: Hyperparameters, inputs: StepInputs) -> np.ndarray:
        factors = self._factors([inputs.networks[name] for name in self.networks], values)
        return simultaneous.covariance(factors, variance)

    def simulate(
        self, predictor: np.ndarray, sd: Any, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        independent, margins = super().simulate(predictor, sd, values, inputs, rng)
        if not (factors := self._factors([inputs.networks[name] for name in self.networks], values)):
            return independent, margins
        assert isinstance(margins, IndependentPredictive)
        noise = np.nan_to_num(independent - predictor)
        errors = simultaneous.solved(factors, noise)
        return predictor + errors, SimultaneousPredictive(margins, factors, noise, errors)

    def observe(self, response: np.ndarray, predictor: Any, sd: Any, values: Hyperparameters, whitening: Any) -> None:
        """One variable for all observations. The missing ones hold zeros, which its density skips."""
        import pymc as pm
        import pytensor.tensor as pt

        from spillover.models.parts import pymc_variables
        from spillover.models.pymc.ops import data

        def log_density(observed: Any, predictor: Any, sd: Any, shape: Any, *own: Any) -> Any:
            noise, log_determinant = whitening.in_pymc(observed - predictor, values._replace(observation=own))
            name, arguments = self.family.in_pymc(0.0, sd, shape)
            return (pm.logp(getattr(pm, name).dist(**arguments), noise) * data(whitening.used)).sum() + log_determinant

        def draw(predictor: np.ndarray, sd: np.ndarray, shape: Any, *own: Any, rng: Any, size: Any) -> np.ndarray:
            noise = self.family.sample(np.zeros(predictor.shape), sd, shape, rng)
            for t, matrices in enumerate(zip(*(each.networks for each in whitening.networks), strict=True)):
                noise[t] = simultaneous.solved(self._factors(matrices, values._replace(observation=own)), noise[[t]])[0]
            return predictor + noise

        pm.CustomDist(
            "y",
            *map(pt.as_tensor, (predictor, pt.broadcast_to(sd, response.shape), values.shape, *values.observation)),
            logp=log_density,
            random=draw,
            signature=f"(t,n),(t,n),(){',()' * len(self.correlations)}->(t,n)",
            class_name="NetworkNoise",
            **pymc_variables.observed(np.nan_to_num(response)),
        )
