"""One pass of the filter at given hyperparameters, from any time step of which a forecast can start."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import ClassVar, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.gaussian import laplace
from spillover.filters.gaussian.kalman import Moments
from spillover.filters.likelihoods.expansion import PredictorMoments
from spillover.models.core.origins import Forecaster, Origin, OriginRequest, Simulated
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.scaling import Scaling
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import OnlinePass, Smoother, run_online, run_with_variances
from spillover.models.network_var.forecasting.simulator import ForecastStart, Simulator, cap_for, gaussian_states
from spillover.models.network_var.forecasting.timeline import Timeline
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.noises import Noise
from spillover.models.parts.past import Past, Spreader, StepInputs
from spillover.models.parts.states import StateDraws

# The networks of the time steps from `end` on, for (end, past, count, rng), if they are to be simulated.
type FutureNetworks = Callable[[int, Past, int, np.random.Generator], Iterator[Spreader]]
type StateSampler = Callable[[int, np.random.Generator], StateDraws]


def with_future(steps: Iterable[StepInputs], n_incomplete: int, networks: Iterator[Spreader]) -> Iterator[StepInputs]:
    """The inputs with simulated networks. Each is drawn when it is reached, so it can depend on the path so far."""
    for t, inputs in enumerate(steps):
        yield inputs if t < n_incomplete else inputs._replace(networks=dict.fromkeys(inputs.networks, next(networks)))


class OriginFilter:
    """Time steps are positions in the panel, and `end` is the first that a forecast has not seen."""

    def __init__(
        self,
        space: StateSpace,
        values: Hyperparameters,
        rng: np.random.Generator,
        timeline: Timeline | None = None,
        future: FutureNetworks | None = None,
    ) -> None:
        self.space = space
        self.values = values
        self.rng = rng
        self.timeline = timeline or Timeline(space.design)
        self.future = future
        self.dynamics = space.states.dynamics(values, space.length)
        self.online = self._run()
        self.variance = space.variances(values, self.online.discounted)

    def _run(self) -> OnlinePass:
        return run_online(self.space, self.values, self.dynamics)

    @cached_property
    def before(self) -> Moments:
        """The state before each time step, and after the last."""
        mean, covariance = self.online.filtered
        first = self.dynamics.covariance
        if self.space.design.evolution.reverts:  # such a state starts from its stationary distribution
            persistence = self.dynamics.transition
            extra = self.dynamics.step_sd[0] ** 2 - self.dynamics.step_sd[-1] ** 2
            first = first + np.diag(extra / np.where(persistence > 0, persistence**2, 1))
        return Moments(np.vstack([self.dynamics.mean, mean]), np.concatenate([first[None], covariance]))

    def predicted(self) -> PredictorMoments:
        """The moments of each observation's linear predictor, given the earlier time steps."""
        space, transition = self.space, self.dynamics.transition
        to_columns = laplace.loading(space.states.column_of)
        steps = self.dynamics.step_sd[-1:] if space.design.evolution.reverts else self.dynamics.step_sd
        carried = self.before.covariance[:-1] * np.outer(transition, transition)
        covariance = to_columns.T @ (carried + steps[..., None] ** 2 * np.eye(len(transition))) @ to_columns
        mean = (self.before.mean[:-1] * transition) @ to_columns
        return space.design.link.predictor_moments(space.data_with(self.values), mean, covariance)

    def states(self, end: int, count: int, rng: np.random.Generator) -> StateDraws:
        t = end - self.space.start
        return gaussian_states(self.before.mean[t], self.before.covariance[t], count, rng)

    def start(self, end: int, position: StateDraws) -> ForecastStart:
        """Noise that varies by time is held at what the filter expects at `end`."""
        t = end - self.space.start
        values = self.values.repeated(1)
        if self.space.noise.by_time and t < self.space.length:
            return ForecastStart(values._replace(node_noise=1.0), position, np.sqrt(self.variance[t : t + 1]))
        discounted = self.online.discounted
        return ForecastStart(values, position, None if discounted is None else discounted.next_sd[None])

    def roll(
        self,
        start: ForecastStart,
        end: int,
        in_sample: bool,
        horizon: int,
        rng: np.random.Generator,
        realized_networks: bool = False,
    ) -> Iterator[Simulated]:
        """Nothing from `end` on is used but the covariates, and in sample or on request the networks."""
        timeline = self.timeline
        past, n_incomplete = timeline.start(end, in_sample)
        known = timeline.inputs[end - n_incomplete : end + horizon]
        steps: Iterable[StepInputs] = known
        if not (in_sample or realized_networks):
            known[n_incomplete:] = [
                inputs._replace(networks=timeline.inputs[end - 1].networks) for inputs in known[n_incomplete:]
            ]
            if self.future:
                steps = with_future(known, n_incomplete, self.future(end, past, start.paths, rng))
        values = start.values
        if in_sample and (widening := self.space.design.lags.widening) is not None:
            values = values._replace(node_noise=values.node_noise * widening[end])
        simulator = Simulator(self.space, values, start.paths, rng, cap_for(timeline.largest[end]))
        return islice(simulator.onward(start, past, steps, n_incomplete, horizon), n_incomplete, None)

    def log_density(self, end: int, knows_network: bool) -> float:
        """Of the time step `end`: under its own network, or else under the one that was known before it."""
        space = self.space
        t = end - space.start
        if self.future and not knows_network:
            return np.nan
        if knows_network or not self.timeline.network_changes_at(end):
            return float(self.online.step_evidence[t])
        panel = space.panel.head(end + 1)
        panel = panel.with_networks({name: each.until(panel.times[end - 1]) for name, each in panel.networks.items()})
        fresh = StateSpace(space.model, Observations.as_fitted(space.model, panel, space.scaling, end), space.noise)
        dynamics = fresh.states.dynamics(self.values, 1, (self.before.mean[t], self.before.covariance[t]))
        variance = self.variance[[t % len(self.variance)]]
        return float(run_with_variances(fresh, self.values, dynamics, variance).step_evidence[0])

    def _samplers(self) -> Iterator[StateSampler]:
        """For each time step in turn, a sampler of the state before it."""
        return (partial(self.states, end) for end in range(self.space.start, len(self.space.panel.times)))

    def origins(self, request: OriginRequest) -> Iterator[Origin]:
        def roll(
            sampler: StateSampler, end: int, horizon: int, count: int, rng: np.random.Generator
        ) -> Iterator[Simulated]:
            start = self.start(end, sampler(count, rng))
            return self.roll(start, end, request.in_sample, horizon, rng, request.realized_networks)

        knows_network = request.in_sample or request.realized_networks
        for end, sampler in enumerate(self._samplers(), self.space.start):
            if end >= request.start:
                yield Origin(partial(roll, sampler, end), self.log_density(end, knows_network))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlugInFilter(Forecaster):
    """The filter with all that was learned plugged in, for the panel that it was learned on or a longer one."""

    origin_filter: ClassVar[type[OriginFilter]] = OriginFilter

    model: NetworkOptions
    scaling: Scaling
    noise: Noise
    values: Hyperparameters

    @classmethod
    def of_smoother(cls, smoother: Smoother, warnings: list[str]) -> Self:
        space = smoother.space
        return cls(
            model=space.model,
            scaling=space.scaling,
            noise=space.noise,
            values=smoother.all_values(),
            first_step=space.start,
            warnings=warnings,
        )

    @property
    def takes_realized_networks(self) -> bool:
        return True

    def state_space(self, panel: Panel, start: int | None = None, hidden: np.ndarray | None = None) -> StateSpace:
        return StateSpace(
            self.model, Observations.as_fitted(self.model, panel, self.scaling, start, hidden), self.noise
        )

    def origins(
        self, panel: Panel, request: OriginRequest, rng: np.random.Generator, future: FutureNetworks | None = None
    ) -> Iterator[Origin]:
        space = self.state_space(panel, hidden=request.hidden)
        return self.origin_filter(space, self.values, rng, future=future).origins(request)

    def modelled(self, panel: Panel) -> np.ndarray:
        return np.pad(self.state_space(panel).used, ((self.first_step, 0), (0, 0)))
