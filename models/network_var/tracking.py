"""One pass of the filter at given hyperparameters, from any row of which a forecast can start."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from spillover.filters import laplace
from spillover.filters.algebra import square_roots
from spillover.filters.breaks import online as mixture
from spillover.filters.cells import PredictorMoments, predictor_moments
from spillover.filters.kalman import Moments
from spillover.models import noises
from spillover.models.network_var import breaking
from spillover.models.network_var.learning import afresh
from spillover.models.network_var.passes import run_online
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.rolling import LONGEST_CATCH_UP, Simulator, cap_for, catch_up, last_known
from spillover.models.origins import Origin, Pass, Simulated
from spillover.models.priors import Values
from spillover.models.terms import Past, Row, Spreader

type Future = Callable[[int, Past, int, np.random.Generator], Iterator[Spreader]]


def with_future(rows: Iterable[Row], waiting: int, networks: Iterator[Spreader]) -> Iterator[Row]:
    """Each is drawn only when its row is reached, so that it can depend on the rows simulated before."""
    for step, row in enumerate(rows):
        yield row if step < waiting else row._replace(networks=dict.fromkeys(row.networks, next(networks)))


class Timeline:
    """What a problem's terms know before each row. Filters with the same terms can share one."""

    def __init__(self, problem: Problem, hidden: np.ndarray | None = None) -> None:
        self.problem, self._pasts = problem, {0: problem.layout.past(0)}
        if hidden is not None:
            problem.cells.response[hidden[problem.start :]] = np.nan
            problem.__dict__.pop("used", None)

    @cached_property
    def rows(self) -> list[Row]:
        return list(self.problem.layout.rows(0, self.problem.panel.times))

    @cached_property
    def largest(self) -> np.ndarray:
        """The largest value before each row."""
        return np.fmax.accumulate(np.append(0.0, np.fmax.reduce(self.problem.panel.values, axis=1)))

    def past(self, before: int) -> Past:
        """Cheap as long as `before` mostly rises."""
        if not (self.problem.model.memory or self.problem.model.node_level):
            return self.problem.layout.past(before)
        position = max(each for each in self._pasts if each <= before)
        past, kept = self._pasts[position].copy(), LONGEST_CATCH_UP + self.problem.layout.first_row + 1
        for values in self.problem.panel.values[position:before]:
            past.push(values)
        self._pasts = {at: each for at, each in self._pasts.items() if at == 0 or at >= before - kept} | {before: past}
        return past.copy()

    def start(self, end: int, in_sample: bool) -> tuple[Past, int]:
        """The past to simulate from, and how many rows before `end` it stops."""
        if in_sample or end == 0:
            return self.past(end), 0
        start = catch_up(self.problem, end)
        return self.completed(start), end - start

    def completed(self, end: int) -> Past:
        """The past before `end`, with each missing lag at its series' last value."""
        lags = last_known(self.problem, end)
        past = self.past(end - len(lags))
        for values in lags:
            past.push(values)
        return past

    def changes_at(self, row: int) -> bool:
        now, before = self.rows[row].networks, self.rows[max(row - 1, 0)].networks
        return any(now[name] is not before[name] for name in now)


class Tracker:
    """`future(end, past, count, rng)` gives the networks of the rows from `end`, if they are to be simulated."""

    def __init__(
        self, timeline: Timeline, values: Values, rng: np.random.Generator, future: Future | None = None
    ) -> None:
        self.timeline, self.problem, self.rng, self.future = timeline, timeline.problem, rng, future
        self.dynamics = self.problem.states.dynamics(afresh(values), self.problem.length)
        if self.problem.evolution.breaks:
            self.online = breaking.run_online(self.problem, afresh(values), rng)[0]
        else:
            self.online = run_online(self.problem, afresh(values), self.dynamics)
        self.variance = noises.variances(self.online.values, self.problem.nodes)

    @cached_property
    def before(self) -> Moments:
        """The state before each row, and after the last."""
        mean, covariance = self.online.filtered
        first, persistence = self.dynamics.covariance, self.dynamics.transition
        if self.problem.evolution.reverts:  # such a state starts from its stationary law
            extra = self.dynamics.step_sd[0] ** 2 - self.dynamics.step_sd[-1] ** 2
            first = first + np.diag(extra / np.where(persistence > 0, persistence**2, 1))
        return Moments(np.vstack([self.dynamics.mean, mean]), np.concatenate([first[None], covariance]))

    def predicted(self) -> PredictorMoments:
        """Each cell's predictor, given the rows before it."""
        transition, to_columns = self.dynamics.transition, laplace.loading(self.problem.states.column_of)
        mean, covariance = (each[:-1] for each in self.before)
        steps = self.dynamics.step_sd[-1:] if self.problem.evolution.reverts else self.dynamics.step_sd
        covariance = covariance * np.outer(transition, transition) + steps[..., None] ** 2 * np.eye(len(transition))
        cells = self.problem.cells_with(self.online.values)
        mean, covariance = (mean * transition) @ to_columns, to_columns.T @ covariance @ to_columns
        linear = predictor_moments(cells, mean, covariance)
        if not self.problem.layout.additive:
            return linear
        # Each summand is log-normal, and simulation gives it that mean, which the first order can be far below.
        total = np.zeros(cells.response.shape)
        for members, base in zip(cells.member, cells.base.swapaxes(0, 1), strict=True):
            own = np.flatnonzero(members)
            part = cells._replace(
                design=cells.design.take(own, 1), deviation=cells.deviation[own], member=cells.member[:0]
            )
            exponent = predictor_moments(part, mean.take(own, 1), covariance.take(own, 1).take(own, 2))
            total += base * np.exp(np.minimum(exponent.mean + exponent.variance / 2, 100))
        return linear._replace(mean=np.log(total) - linear.variance / 2)

    def draws(self, end: int) -> Values:
        """The hyperparameters as a simulation from before row `end` takes them."""
        values, t = self.online.values, end - self.problem.start
        draws = {name: np.asarray(each)[None] for name, each in afresh(values).items()}
        if self.problem.noise.by_time and t < self.problem.length:
            draws = {name: each for name, each in draws.items() if name != "node_noise"}
            draws["next_noise_sd"] = np.sqrt(self.variance[t : t + 1])
        return draws

    def states(self, end: int, count: int, rng: np.random.Generator) -> np.ndarray:
        mean, covariance = (each[end - self.problem.start] for each in self.before)
        return mean + rng.standard_normal((count, len(mean))) @ square_roots(covariance[None].copy())[0].T

    def roll(
        self,
        end: int,
        in_sample: bool,
        histories: mixture.Histories | None,
        extra: Values,
        horizon: int,
        count: int,
        rng: np.random.Generator,
    ) -> Iterator[Simulated]:
        """Nothing from row `end` on is used but the covariates, and in sample the networks."""
        timeline, draws = self.timeline, self.draws(end) | extra
        if histories is None:
            states = self.states(end, count, rng)
        else:
            chosen = rng.choice(len(histories.weight), count, p=histories.weight)
            noise = rng.standard_normal((count, histories.mean.shape[1]))
            states = histories.mean[chosen] + np.matvec(square_roots(histories.covariance[chosen]), noise)
            draws["last_step"] = np.where(histories.age[chosen][:, self.problem.layout.moves] == 0, np.inf, 0.0)
        past, waiting = timeline.start(end, in_sample)
        rows = timeline.rows[end - waiting : end + horizon]
        if not in_sample:
            rows[waiting:] = [row._replace(networks=timeline.rows[end - 1].networks) for row in rows[waiting:]]
        simulator = Simulator(self.problem, draws, count, rng, cap_for(timeline.largest[end]))
        drawn = (
            with_future(rows, waiting, self.future(end, past, count, rng)) if self.future and not in_sample else rows
        )
        return islice(simulator.onward(states, past, drawn, waiting, horizon), waiting, None)

    def log_density(self, row: int, in_sample: bool) -> float:
        """Out of sample, it is under the network that was known before the row."""
        problem, t = self.problem, row - self.problem.start
        if self.future and not in_sample:
            return np.nan
        if in_sample or not self.timeline.changes_at(row):
            return float(self.online.row_evidence[t])
        panel = problem.panel.head(row + 1)
        panel = panel.with_networks({name: each.until(panel.times[row - 1]) for name, each in panel.networks.items()})
        fresh, values = Problem(problem.model, panel, problem.scaling, row), afresh(self.online.values)
        if problem.noise.by_time:
            values = {name: each for name, each in values.items() if name != "pooling"} | {
                "cell_variance": self.variance[t : t + 1]
            }
        after = self.before.mean[t], self.before.covariance[t]
        return float(run_online(fresh, values, fresh.states.dynamics(values, 1, after)).row_evidence[0])

    def _histories(self) -> Iterator[mixture.Histories | None]:
        problem, histories = self.problem, mixture.start(self.dynamics)
        information, potential = laplace.lift(self.online.rows, problem.states.column_of)
        for t in range(problem.length):
            yield histories if problem.evolution.breaks else None
            if problem.evolution.breaks:
                row, law = (information[t : t + 1], potential[t : t + 1]), problem.states.law(self.online.values, t > 0)
                histories = mixture.run(
                    *row, self.dynamics.transition, law, histories, breaking.HISTORIES, self.rng
                ).last

    def origins(self, wanted: Pass) -> Iterator[Origin]:
        for row, histories in enumerate(self._histories(), self.problem.start):
            if row >= wanted.start:
                yield Origin(
                    partial(self.roll, row, wanted.in_sample, histories, {}), self.log_density(row, wanted.in_sample)
                )
