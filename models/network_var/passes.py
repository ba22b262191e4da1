"""The two passes over a problem for given hyperparameters: online, then smoothing."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.filters import discounting, effects, kalman, laplace, transport
from spillover.filters.cells import Rows
from spillover.filters.discounting import Tally
from spillover.filters.kalman import Dynamics, Moments
from spillover.models import noises
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values


class OnlinePass(NamedTuple):
    rows: Rows
    filtered: Moments
    row_evidence: np.ndarray
    values: Values  # as given, and with discounting also each cell's variance and the tally
    unsettled: int


def run_online(problem: Problem, values: Values, dynamics: Dynamics) -> OnlinePass:
    """Filter the problem's rows. Discounted variances carry on from the tally in `values`, if it has one."""
    column_of, discounted, unsettled = problem.states.column_of, "pooling" in values, 0
    if problem.is_gaussian and not discounted:
        rows = problem.expand(values)
    else:
        tally, variance = Tally(np.zeros(0), np.zeros(0)), noises.variances(values, problem.nodes)
        if discounted:
            tally, variance = (
                discounting.start(problem.nodes, values["noise_sd"] ** 2),
                np.empty(problem.used.shape),
            )
            if "tally" in values:
                tally = Tally(*values["tally"].copy())
        density, cells = problem.family.density(values), problem.cells_with(values)
        rows, unsettled = laplace.run(cells, density, variance, dynamics, column_of, noises.discounts(values), tally)
        if discounted:
            upcoming = np.empty(problem.nodes)
            discounting.predict(tally, noises.discounts(values), upcoming)
            values = values | {
                "cell_variance": variance,
                "tally": np.array(tally),
                "next_noise_sd": np.sqrt(upcoming),
            }
    solution = kalman.solve(*laplace.lift(rows, column_of), dynamics)
    evidence = solution.log_normaliser + rows.intercept + rows.normaliser
    if not np.isfinite(evidence).all():
        raise InputError(
            "The filter ran out of numerical precision. Bring state_sd, noise_sd and prior_sd nearer to the data's "
            "scale, or leave them to be learned."
        )
    return OnlinePass(rows, solution.filtered, evidence, values, unsettled)


def refine(problem: Problem, values: Values, rows: Rows, dynamics: Dynamics, **limit: int) -> laplace.Refined:
    if problem.is_gaussian:
        return laplace.Refined(rows, True)
    return laplace.refine(lambda path: problem.expand(values, path), rows, dynamics, problem.states.column_of, **limit)


@dataclass(frozen=True, eq=False)
class Smoother:
    """The Gaussian posterior of the path, and of any node effects, that these rows imply."""

    problem: Problem
    values: Values
    rows: Rows

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.problem.states.dynamics(self.values, len(self.rows.potential))

    @cached_property
    def lifted(self) -> tuple[np.ndarray, np.ndarray]:
        return laplace.lift(self.rows, self.problem.states.column_of)

    @cached_property
    def solution(self) -> kalman.Solution:
        return kalman.solve(*self.lifted, self.dynamics)

    @property
    def conditional(self) -> Moments:
        """The states given the node effects in `values`."""
        return self.solution.smoothed

    @cached_property
    def columns(self) -> Moments:
        """`conditional`, with the states of each column summed."""
        loading = laplace.loading(self.problem.states.column_of)
        return Moments(self.conditional.mean @ loading, loading.T @ self.conditional.covariance @ loading)

    @cached_property
    def coupling(self) -> effects.Coupling:
        return self.problem.coupling(self.values, self.columns.mean)

    @cached_property
    def marginal(self) -> effects.Marginal:
        lifted = self.coupling._replace(cross=self.coupling.cross.take(self.problem.states.column_of, axis=1))
        # The rows and the coupling must be expanded about one path, or their sum is no log density.
        rows = self.rows if self.problem.is_gaussian else self.problem.expand(self.values, self.columns.mean)
        information, potential = laplace.lift(rows, self.problem.states.column_of)
        without_effects = potential + lifted.cross @ self.problem.flat_effects(self.values)
        return effects.marginalise(lifted, information, without_effects, self.dynamics)

    @cached_property
    def effect_posterior(self) -> effects.Posterior:
        return effects.posterior(self.marginal, effect_sds(self.problem, self.values))

    def moments(self) -> Moments:
        """The states, with the uncertainty of the node effects included."""
        if not self.problem.effects:
            return self.conditional
        shift = self.effect_posterior.mean - self.problem.flat_effects(self.values)
        spread = self.marginal.response @ self.effect_posterior.root
        return Moments(
            self.conditional.mean + self.marginal.response @ shift,
            self.conditional.covariance + spread @ spread.swapaxes(1, 2),
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Values]:
        """(count, T, S) paths, and the node effects that go with them."""
        paths = transport.draw_paths(*self.lifted, self.dynamics, count, rng)
        if not self.problem.effects:
            return paths, {}
        mean, root = self.effect_posterior
        drawn = mean + rng.standard_normal((count, len(mean))) @ root.T
        paths += np.tensordot(drawn - self.problem.flat_effects(self.values), self.marginal.response, (1, 2))
        return paths, dict(zip(self.problem.effects, np.hsplit(drawn, len(self.problem.effects)), strict=True))


def effect_sds(problem: Problem, values: Values) -> np.ndarray:
    return np.array([values[f"{name}_sd"] for name in problem.effects])
