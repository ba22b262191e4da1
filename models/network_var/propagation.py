"""The network VAR's operator at each row, and by simulation the responses of counts and binary cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from spillover.data.errors import InputError
from spillover.models import noises
from spillover.models.base import Estimate
from spillover.models.network_var import record
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.rolling import Simulator, cap_for
from spillover.models.network_var.tracking import Timeline
from spillover.models.priors import Values
from spillover.models.propagation import Link, Matrix, Operator, Propagation, hopped, thinned
from spillover.models.terms import MEMORY_FADE, Lag, NodeTerm, Row

_MEMORY_LAGS = 30  # by then the faded mean has given all but 2e-7 of its weight
_BUDGET, _FEWEST_PATHS, _MOST_PATHS = 2 * 10**7, 10, 2000  # the budget is in draws x paths x rows x nodes


@dataclass(eq=False)
class NetworkPropagation(Propagation):
    problem: Problem
    estimate: Estimate
    draws: Values
    learned: Callable[[int], dict[str, Matrix]] | None = None  # each modelled row's networks, if they are drawn

    def __post_init__(self) -> None:
        problem, self.count = self.problem, len(self.draws["coefficients"])
        self.values, self.is_linear = record.values_of(self.estimate), problem.family.is_continuous
        self.units = 1 + self._means if problem.layout.past(0).log_lags else 1.0
        if not self.is_linear:
            self.notes.append(
                "For this family, responses are simulated, and their bands include some simulation noise. The other "
                "results take the model as linear about the nodes' means, which is an approximation."
            )
        elif problem.model.node_level:
            self.notes.append("The nodes' slowly faded levels are held fixed.")

    @cached_property
    def _means(self) -> np.ndarray:
        values = self.problem.panel.values
        return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values) if self.problem.layout.past(0).log_lags else values

    def _row(self, position: int) -> Row:
        return next(self.problem.layout.rows(position, self.problem.panel.times[[position]]))

    def _by_node(self, t: int, draws: Values) -> list[np.ndarray]:
        linear, is_logged = draws["coefficients"][:, t].copy(), self.problem.layout.is_logged
        linear[:, is_logged] = np.log(linear[:, is_logged])
        return Simulator(self.problem, draws, len(linear), np.random.default_rng(0), np.inf).by_node(linear)

    def _slope(self, coefficient: np.ndarray) -> np.ndarray:
        """Of a transformed cell's mean in a transformed lag, about the nodes' means."""
        problem, means = self.problem, self._means
        if self.is_linear:
            return coefficient
        if problem.layout.additive:
            return np.exp(coefficient) * (1 - self.values.get("zero_share", 0.0))
        if problem.family.is_count:
            return coefficient * means / self.units
        centre = logit(means)  # a lag of 0 or 1 takes a whole step, not a small one
        return expit(centre + coefficient * (1 - means)) - expit(centre - coefficient * means)

    def _links(self, t: int) -> Iterator[Link]:
        layout = self.problem.layout
        for column, each in zip(layout.columns, self._by_node(t, self.draws), strict=True):
            if isinstance(term := column.term, NodeTerm) and term.is_feedback:
                scale = self._slope(each) * (1 if column.nodes is None else column.nodes)
                older = {layout.first_row + 1 + k: (1 - MEMORY_FADE) * MEMORY_FADE**k for k in range(_MEMORY_LAGS)}
                for order, weight in ({term.order: 1.0} if isinstance(term, Lag) else older).items():
                    yield Link(order, weight * scale, term.network, term.hops, layout.stage_of(term.network))

    def _noise(self, t: int) -> np.ndarray:
        problem, values, means = self.problem, self.values, self._means
        if problem.noise.is_given:
            covariance = problem.correlated.covariance
        elif self.is_linear:
            variances = noises.variances(values, problem.nodes)
            covariance = np.diag(variances[t % len(variances)])
        else:
            variance = means + means**2 * (1 / values.get("dispersion", np.inf) - (not problem.family.is_count))
            covariance = np.diag(np.fmax(variance, 1e-12) / self.units**2)
        loading = np.ones(problem.nodes) if self.is_linear else means / self.units
        return covariance + values.get("shock_sd", 0.0) ** 2 * np.outer(loading, loading)

    def at(self, rows: Sequence[int]) -> Iterator[Operator]:
        size = self.problem.nodes
        for position in rows:
            t, known = position - self.problem.start, self._row(position).networks
            networks = {name: sparse.csr_array((size, size)) if each is None else each for name, each in known.items()}
            networks = self.learned(t) if self.learned else networks
            yield Operator(size, self.count, list(self._links(t)), networks, partial(self._noise, t))

    def simulate(
        self, rows: Sequence[int], operators: Sequence[Operator], shock: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        count = operators[0].count
        paths = int(np.clip(_BUDGET // (count * len(rows) * self.problem.nodes), _FEWEST_PATHS, _MOST_PATHS))
        known, found = [self._row(position) for position in rows], np.empty((len(rows), count, *shock.shape))
        for index, (drawn, stream) in enumerate(zip(thinned(self.count, count), rng.spawn(count), strict=True)):
            one = [each.mapped(itemgetter([index])) for each in operators]
            draws = {name: each[[drawn]] for name, each in self.draws.items()}
            found[:, index] = [shock, *self._pair(known, one, self.values | draws, shock, paths, stream)]
        if np.isnan(found).any():
            raise InputError("Some covariate is missing on these rows, so the response is unknown. Choose another row.")
        return found

    def _pair(
        self,
        rows: list[Row],
        operators: list[Operator],
        draws: Values,
        shock: np.ndarray,
        paths: int,
        rng: np.random.Generator,
    ) -> Iterator[np.ndarray]:
        """Paths with and without the shock, which share their randomness. The gap in their means is split among
        the hops as the gap in their predictors is."""
        problem, layout, family = self.problem, self.problem.layout, self.problem.family
        calm = Timeline(problem).completed(rows[0].position + 1)
        shocked, cap = calm.copy(), cap_for(np.nanmax(problem.panel.values))
        shocked.amend(shock.sum(axis=-1))
        gaps = [((shocked.lag(1) - calm.lag(1))[:, None] * (shock != 0))[None]]
        for ahead, (row, operator) in enumerate(zip(rows[1:], operators[1:], strict=True), 1):
            networks = {
                name: sparse.csr_array(each[0]) if each.ndim == 3 else each for name, each in operator.networks.items()
            }
            coefficients = self._by_node(row.position - problem.start, draws)
            row = row._replace(position=rows[0].position + ahead, networks=networks)
            means = [
                np.broadcast_to(
                    np.minimum(family.mean(layout.predictor(layout.design(past, row), coefficients)), cap),
                    (paths, problem.nodes),
                )
                for past in (calm, shocked)
            ]
            parts = np.zeros((paths, *shock.shape))
            for link in (each for each in operator.links if each.order <= ahead):
                parts += hopped(operator.along(link, gaps[-link.order]), link.hops)
            parts[..., 0] += parts.sum(axis=-1) == 0  # what no lag explains came through the nodes' levels
            shares = parts / parts.sum(axis=-1, keepdims=True)
            yield np.mean(shares * (means[1] - means[0])[..., None], axis=0) * (1 - draws.get("zero_share", 0.0))
            for past, cells in zip((calm, shocked), family.coupled(np.nan_to_num(means), draws, rng), strict=True):
                past.push(cells)
            gaps.append(shares * (shocked.lag(1) - calm.lag(1))[..., None])
