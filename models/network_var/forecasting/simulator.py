"""Simulating the network VAR one time step at a time: coefficients, noise and observations together."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from spillover.filters.numerics.algebra import square_roots
from spillover.models.core.origins import Simulated
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.states import StateDraws

_LARGEST_MEAN = 1e14  # counts cannot be drawn around a much larger one
# Under a log link, drifting coefficients give the forecast no finite mean: a few paths in a thousand would
# decide it. So unless told otherwise, means stop at this multiple of the largest count, and the user is told.
_DEFAULT_CAP = 10
_LEAST_LARGEST = 10  # the largest count is taken as at least this, so that a panel of rare events can still grow


def cap_for(largest: float, cap: float | None = None) -> float:
    return min(cap or _DEFAULT_CAP * max(largest, _LEAST_LARGEST), _LARGEST_MEAN)


def gaussian_states(mean: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator) -> StateDraws:
    root = square_roots(covariance[None].copy())[0]
    return StateDraws(mean + rng.standard_normal((count, len(mean))) @ root.T)


class ForecastStart(NamedTuple):
    """Draws of everything that a simulation starts from."""

    values: Hyperparameters  # one draw for each path, or one for all
    position: StateDraws
    known_sd: np.ndarray | None = None  # (1, N) for future time steps, if the filter has estimated it

    @property
    def paths(self) -> int:
        return len(self.position.states)

    def noise_sd(self, space: StateSpace, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """For each future time step, before `node_noise`."""
        if self.known_sd is None:
            return space.noise.future_sd(self.values, horizon, rng)
        return np.broadcast_to(self.known_sd, (horizon, *self.known_sd.shape))


class Damping(NamedTuple):
    """Pulls each node's predictor towards that at its `resting` level."""

    resting: np.ndarray  # (N,) on the link's scale
    kept: float  # the share of the distance from there

    def after(self, steps: int) -> "Damping":
        return self._replace(kept=self.kept**steps)


class Simulator:
    """`count` paths, under one draw of the `values` for each or one for all. No count's mean passes the `cap`."""

    def __init__(
        self, space: StateSpace, values: Hyperparameters, count: int, rng: np.random.Generator, cap: float
    ) -> None:
        self.space = space
        self.values = values
        self.count = count
        self.rng = rng
        self.cap = cap
        self.is_capped: Any = False  # for each path, whether it has met the cap

    def _predictor(self, past: Past, inputs: StepInputs, linear: np.ndarray) -> np.ndarray:
        space, design = self.space, self.space.design
        known = design.regressors(past, inputs._replace(decay=self.values.decay))
        if not design.link.is_linear or any(np.ndim(each) > 1 for each in known.columns):
            predictor = design.predictor(known, space.by_node(linear, self.values))
        else:  # all paths share the regressors, as they do one step ahead
            columns = np.array([np.broadcast_to(each, space.nodes) for each in known.columns])
            predictor = space.shared_predictor(linear, self.values, columns) + known.offset
        return np.broadcast_to(predictor, (self.count, space.nodes))

    def step(
        self,
        past: Past,
        inputs: StepInputs,
        linear: np.ndarray,
        noise_sd: Any,
        damping: Damping | None = None,
    ) -> Simulated:
        """Under (draw, K) linear coefficients."""
        space, values, rng = self.space, self.values, self.rng
        observation = space.observation.given(dict(zip(space.design.names, linear.T, strict=True)))
        predictor = self._predictor(past, inputs, linear)
        if damping:
            resting = observation.predictor_of(damping.resting, inputs)
            predictor = resting + damping.kept * (predictor - resting)
        if space.family.is_count:
            self.is_capped = self.is_capped | (predictor > np.log(self.cap)).any(axis=1)
            predictor = np.minimum(predictor, np.log(self.cap))
        simulated = observation.simulate(predictor, noise_sd * values.node_noise, values, inputs, rng)
        return Simulated(*simulated, self.is_capped)

    def onward(
        self,
        start: ForecastStart,
        past: Past,
        steps: Iterable[StepInputs],
        n_incomplete: int,
        horizon: int,
        damping: Damping | None = None,
        given: np.ndarray | None = None,
    ) -> Iterator[Simulated]:
        """First the missing values of `n_incomplete` observed time steps, under the last states; then `horizon` new
        ones, over which the `damping` compounds, and on which the (horizon, N) `given` values are imposed."""
        space, position = self.space, start.position
        noise_sd = start.noise_sd(space, horizon, self.rng)
        for ahead, inputs in zip(range(1 - n_incomplete, horizon + 1), steps, strict=False):
            if ahead > 0:
                position = space.states.moved(position, self.values, inputs.gap, self.rng)
                linear = space.linear_coefficients(position.states)
                found = self.step(past, inputs, linear, noise_sd[ahead - 1], damping.after(ahead) if damping else None)
                found = found if given is None else self._given(found, given[ahead - 1], inputs)
            else:
                found = self._completed(past, inputs, space.linear_coefficients(position.states), noise_sd[0])
            yield found
            if ahead < horizon:
                past.push(found.values)

    def _given(self, found: Simulated, given: np.ndarray, inputs: StepInputs) -> Simulated:
        if np.isnan(given).all():
            return found
        observation = self.space.observation
        values, excess = observation.sample_given(
            found.values, found.distribution, given, self.values, inputs, self.rng
        )
        found = found._replace(values=values).imposed(given)
        return found._replace(log_weights=found.log_weights + excess)

    def _completed(self, past: Past, inputs: StepInputs, linear: np.ndarray, noise_sd: Any) -> Simulated:
        """An observed time step with its missing values drawn. A node whose covariate or network is unknown too keeps
        its last value."""
        found = self.step(past, inputs, linear, noise_sd)
        drawn = np.where(np.isnan(found.values), past.last, found.values)
        return found._replace(
            values=self.space.observation.conditioned(drawn, found.distribution, inputs.position, self.rng)
        )
