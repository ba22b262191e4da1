"""The network VAR's operator at each time step, and simulated impulse responses for discrete observations.

For continuous data the model is linear in its lags, so its coefficients are the operator of `core.propagation`.

For counts and binary data, the operator is a linearisation about the nodes' means, and the response is the generalised
impulse response of Koop, Pesaran and Potter (1996):

    r_h = E[y_{t+h} | the past, with the shock] - E[y_{t+h} | the past]

It is simulated for each posterior draw, from pairs of paths with common random numbers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.models.core.propagation import (
    Matrix,
    NonlinearPropagation,
    Operator,
    OperatorTerm,
    Propagation,
    hopped,
    thinned,
)
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.predictive import PathDraws
from spillover.models.network_var.forecasting.simulator import cap_for
from spillover.models.parts.families import DiscreteFamily
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.links import StepRegressors
from spillover.models.parts.past import StepInputs
from spillover.models.parts.terms.basic import Regressor, Route, Term
from spillover.models.parts.terms.spatial import NetworkRegressor

_BUDGET = 2 * 10**7  # draws x paths x time steps x nodes; it trades simulation noise against time
_FEWEST_PATHS = 10  # for each draw, however large the panel
_MOST_PATHS = 2000  # however small
_LEAST_VARIANCE = 1e-12  # keeps the noise covariance positive definite where a node is always zero
_MOST_DENSE_NOISE = 300  # nodes, up to which the errors' covariance is quicker to form than to apply by iteration
_SOLVER_TOLERANCE = 1e-10  # of that iteration, far below the error of the estimates in it
_SIMULATED = (
    "For this family, responses are simulated, and their bands include some simulation noise. The other "
    "results take the model as linear about the nodes' means, which is an approximation."
)

type LearnedNetworks = Callable[[int], dict[str, Matrix]]  # each modelled time step's, if they are drawn


def propagation(
    space: StateSpace,
    draws: PathDraws,
    values: Hyperparameters,
    variance: np.ndarray,
    learned: LearnedNetworks | None = None,
) -> Propagation:
    """The noise is taken at the estimated `values`, which give the observations this (T or 1, N) `variance`."""
    if space.family.is_continuous:
        notes = {term.propagation_note: None for term in space.design.node_terms if term.propagation_note}
        return LinearPropagation(space, draws, values, variance, learned, notes=tuple(notes))
    held = {
        term.propagation_note: None for term in space.design.node_terms if term.is_baseline and term.propagation_note
    }
    return DiscretePropagation(space, draws, values, variance, learned, notes=(_SIMULATED, *held))


@dataclass(frozen=True, eq=False)
class LinearPropagation(Propagation):
    space: StateSpace
    draws: PathDraws
    values: Hyperparameters
    variance: np.ndarray
    learned: LearnedNetworks | None

    def _inputs(self, position: int) -> StepInputs:
        return next(self.space.design.inputs(position, self.space.panel.times[[position]]))

    def _slope(self, coefficient: np.ndarray) -> np.ndarray:
        """The derivative of a transformed observation's mean in a transformed lag."""
        return coefficient

    def _by_node(self, t: int) -> list[np.ndarray]:
        return self.space.by_node(self.space.design.linear(self.draws.coefficients[:, t]), self.draws.values)

    def _terms(self, t: int) -> Iterator[OperatorTerm]:
        design = self.space.design
        for term, coefficient in design.by_term(self._by_node(t), self._inputs(t + self.space.start)).items():
            if np.isnan(coefficient).any():
                time = self.space.panel.times.astype(str)[t + self.space.start]
                raise InputError(
                    f"A modifier of {term.name} is missing in {time}, so the dynamics are unknown. Fill it in."
                )
            slope = self._slope(coefficient)
            for route in self._routes[term]:
                stage = route.distance or design.stage_of(route.network)
                for order, weight in term.lag_weights(design.first_step).items():
                    scale = weight * slope * route.by_target
                    yield OperatorTerm(
                        order, scale, route.network, term.hops, stage, route.by_source, self._gatherings[term]
                    )

    @cached_property
    def _routes(self) -> dict[Term, list[Route]]:
        decay = np.broadcast_to(self.draws.values.decay, len(self.draws.coefficients))
        return {term: term.routes(decay) for term in self.space.design.node_terms}

    @cached_property
    def _gatherings(self) -> dict[Term, sparse.csr_array | None]:
        return {term: term.gathering(self.space.nodes) for term in self.space.design.node_terms}

    def _covariates(self, t: int) -> dict[str, list[OperatorTerm]]:
        found: dict[str, list[OperatorTerm]] = {}
        for column, coefficient in zip(self.space.design.columns, self._by_node(t), strict=True):
            if isinstance(term := column.term, Regressor) and term.covariate not in self.nonlinear_covariates:
                network = term.network if isinstance(term, NetworkRegressor) else None
                scale = column.within_group(self._slope(coefficient))
                found.setdefault(term.covariate, []).append(OperatorTerm(0, scale, network))
        return found

    @property
    def nonlinear_covariates(self) -> Mapping[str, str]:
        design = self.space.design
        found: dict[str, str] = {}
        for term in design.terms:
            if not design.link.is_linear:
                found |= dict.fromkeys(term.covariates, f"the {design.link.name} link makes it a multiplier")
            elif not isinstance(term, Regressor):
                found |= dict.fromkeys(term.covariates, f"it enters the term {term.name}")
        return found

    def _noise(self, t: int) -> np.ndarray:
        variance = self.variance[t % len(self.variance)]
        own = self.space.observation.covariance(variance, self.values, self._inputs(t + self.space.start))
        return own + self._shock_sds(t).T @ self._shock_sds(t)

    def _noise_times(self, t: int, vector: np.ndarray) -> np.ndarray:
        """With A the whitening and D the variances, the errors' own covariance is A^-1 D A^-T."""
        from scipy.sparse.linalg import LinearOperator, gmres

        space = self.space
        if space.nodes <= _MOST_DENSE_NOISE or space.panel.noise_covariance is not None:
            return self._noise(t) @ vector
        used = np.ones((1, space.nodes), dtype=bool)
        whitening = space.observation.whitening(used, None, space.panel.times[[t + space.start]])

        def undone(whiten: Callable[[np.ndarray, Hyperparameters], np.ndarray], given: np.ndarray) -> np.ndarray:
            # Of a copy, since the identity returns its argument, and GMRES overwrites what it gets.
            system = LinearOperator(
                (space.nodes,) * 2, lambda each: whiten(each[None].copy(), self.values)[0], dtype=float
            )
            solution, has_failed = gmres(system, given, rtol=_SOLVER_TOLERANCE)
            if has_failed:
                raise InputError("The errors' correlation is too near 1 to follow a shock through it.")
            return solution

        own = undone(whitening.apply, self.variance[t % len(self.variance)] * undone(whitening.transposed, vector))
        return own + (self._shock_sds(t) @ vector) @ self._shock_sds(t)

    def _shock_sds(self, t: int) -> np.ndarray:
        """(V or 0, N): the sd that each variable's common shock gives each series."""
        space = self.space
        sizes = space.data.design[t, space.design.is_shock].max(axis=1, keepdims=True, initial=0)
        sizes = np.where((sizes > 0) & bool(space.model.volatile_shock), sizes, 1.0)
        return self.values.shock_sd * sizes * space.shock_loadings(self.values)

    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        size = self.space.nodes
        empty = sparse.csr_array((size, size))
        for position in positions:
            t = position - self.space.start
            if self.learned:
                networks = self.learned(t)
            else:
                known = self._inputs(position).networks
                networks = {name: empty if each is None else each for name, each in known.items()}
            routes = (route for each in self._routes.values() for route in each if route.matrix is not None)
            yield Operator(
                size,
                len(self.draws.coefficients),
                list(self._terms(t)),
                networks | {route.network or "": route.matrix for route in routes},
                partial(self._noise, t),
                covariates=self._covariates(t),
                noise_product=partial(self._noise_times, t),
            )


class DiscretePropagation(LinearPropagation, NonlinearPropagation):
    """Its operators are linear about the nodes' means."""

    @property
    def _family(self) -> DiscreteFamily:
        assert isinstance(self.space.family, DiscreteFamily)
        return self.space.family

    @cached_property
    def _means(self) -> np.ndarray:
        values = self.space.panel.values
        return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)

    @cached_property
    def _sizes(self) -> Any:
        return self.space.design.sizes_at(len(self.space.panel.times) - 1)

    @cached_property
    def _held_design(self) -> Design:
        """A response holds the last covariates past the panel's end, and so must hold the exposures too."""
        return self.space.design.with_sizes_held()

    @property
    def units(self) -> np.ndarray | float:
        return 1 + self._means if self.space.design.link.log_lags else self._sizes

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return self.space.design.empty_past(len(self.space.panel.times)).transformed(values / self._sizes)

    def _slope(self, coefficient: np.ndarray) -> np.ndarray:
        zero_share = self.space.observation.zero_share(self.values)
        return self.space.design.link.lag_effect(coefficient, self._means, zero_share, self._sizes) / self.units

    def _noise(self, t: int) -> np.ndarray:
        variance = np.fmax(self._family.variance(self._means, self.values.shape), _LEAST_VARIANCE)
        shock_sds = self._shock_sds(t) * self._means / self.units
        return np.diag(variance / self.units**2) + shock_sds.T @ shock_sds

    def _noise_times(self, t: int, vector: np.ndarray) -> np.ndarray:
        return self._noise(t) @ vector

    def simulate(
        self, positions: Sequence[int], operators: Sequence[Operator], shock: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        count = operators[0].count
        paths = int(np.clip(_BUDGET // (count * len(positions) * self.space.nodes), _FEWEST_PATHS, _MOST_PATHS))
        known = [self._inputs(position) for position in positions]
        found = np.empty((len(positions), count, *shock.shape))
        kept = thinned(len(self.draws.coefficients), count)
        for index, (drawn, stream) in enumerate(zip(kept, rng.spawn(count), strict=True)):
            own = [each.mapped(itemgetter([index])) for each in operators]
            found[:, index] = [shock, *self._paired_responses(known, own, drawn, shock, paths, stream)]
        if np.isnan(found).any():
            raise InputError("A covariate is missing at these times, so the response is unknown. Choose another time.")
        return found

    def _mean(self, known: StepRegressors, coefficients: list[np.ndarray], paths: int, cap: float) -> np.ndarray:
        mean = self._family.mean(self.space.design.predictor(known, coefficients))
        return np.broadcast_to(np.minimum(mean, cap), (paths, self.space.nodes))

    def _paired_responses(
        self,
        steps: list[StepInputs],
        operators: list[Operator],
        drawn: int,
        shock: np.ndarray,
        paths: int,
        rng: np.random.Generator,
    ) -> Iterator[np.ndarray]:
        """Under one posterior draw, paths with and without the shock, which share their randomness. The gap in their
        means is split among the hops as the gap in their predictors is."""
        space, design = self.space, self._held_design
        values = self.draws.values.take([drawn])
        linear = space.design.linear(self.draws.coefficients[[drawn]])
        reported = 1 - space.observation.zero_share(values)
        cap = cap_for(np.nanmax(space.panel.values))
        calm = design.past(steps[0].position + 1)
        shocked = calm.copy()
        shocked.shift_last(shock.sum(axis=-1))
        gaps = [((shocked.lag(1) - calm.lag(1))[:, None] * (shock != 0))[None]]
        for ahead, (inputs, operator) in enumerate(zip(steps[1:], operators[1:], strict=True), 1):
            networks = {
                name: sparse.csr_array(each[0]) if each.ndim == 3 else each for name, each in operator.networks.items()
            }
            coefficients = space.by_node(linear[:, inputs.position - space.start], values)
            inputs = inputs._replace(position=steps[0].position + ahead, networks=networks, decay=values.decay)
            known = [design.regressors(past, inputs, common_past=calm) for past in (calm, shocked)]
            means = np.array([self._mean(each, coefficients, paths, cap) for each in known])
            parts = np.zeros((paths, *shock.shape))
            for term in (each for each in operator.terms if each.order <= ahead):
                parts += hopped(operator.along(term, gaps[-term.order]), term.hops)
            parts[..., 0] += parts.sum(axis=-1) == 0  # what no lag explains came through the nodes' levels
            shares = parts / parts.sum(axis=-1, keepdims=True)
            yield np.mean(shares * (means[1] - means[0])[..., None], axis=0) * reported
            simulated = space.observation.coupled(np.nan_to_num(means), values, rng)
            calm.push(simulated[0])
            shocked.push(simulated[1])
            gaps.append(shares * (shocked.lag(1) - calm.lag(1))[..., None])
