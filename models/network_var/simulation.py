"""Simulating the network VAR forward: coefficients, noise and cells together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spillover.data.errors import InputError, counted, listing
from spillover.data.panel import Panel
from spillover.filters.algebra import square_roots
from spillover.models import noises
from spillover.models.base import Estimate, Paths
from spillover.models.network_var import record, sampling
from spillover.models.network_var.filtering import smoother_of
from spillover.models.network_var.options import Options
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values, is_positive

# Counts cannot be drawn around a much larger mean, so a path that gets here stays here, with a warning.
_LARGEST_MEAN = 1e14
_LONGEST_CATCH_UP = 50
_LIKELY_UNSTABLE = 0.8


def _starting_draws(
    model: Options, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator
) -> tuple[Problem, Values, np.ndarray]:
    """`count` draws of the hyperparameters and of the last row's state."""
    if estimate.posterior is not None:
        problem = Problem(model, panel, record.scaling_of(estimate))
        last = record.flat_draws(estimate.posterior)["last_state"]
        chosen = np.resize(rng.permutation(len(last)), count)
        draws = sampling.hyperparameter_draws(problem, estimate.posterior)
        return problem, {name: values[chosen] for name, values in draws.items()}, last[chosen]
    smoother = smoother_of(model, estimate, panel)
    draws = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in smoother.values.items()}
    if smoother.problem.effects:
        paths, effects = smoother.draw(count, rng)
        return smoother.problem, draws | effects, paths[:, -1]
    mean, covariance = smoother.conditional
    return (
        smoother.problem,
        draws,
        mean[-1] + rng.standard_normal((count, mean.shape[1])) @ square_roots(covariance[-1:])[0].T,
    )


def _coefficient_steps(
    problem: Problem,
    draws: Values,
    states: np.ndarray,
    waiting: int,
    damping: float,
    rng: np.random.Generator,
) -> Iterator[list[np.ndarray]]:
    """Each row's coefficients, (draw, 1 or N) each: the last row's for `waiting` rows, then moving on."""
    layout, transition, step_sd = (
        problem.layout,
        problem.states.transition(draws),
        problem.states.step_sd(draws),
    )
    effects: list[Any] = [0.0] * len(layout.columns)
    for name, sizes in zip(problem.effects, problem.effect_loading @ problem.scaling.basis.T, strict=True):
        effects = [effect + size * draws[name] if size else effect for effect, size in zip(effects, sizes, strict=True)]
    step = -waiting
    while True:
        if (step := step + 1) > 0:
            states = transition * states + step_sd * rng.standard_normal(states.shape)
        linear, factor = problem.linear_coefficients(states), damping ** max(step, 0)
        columns = [linear[:, k, None] + effect for k, effect in enumerate(effects)]
        yield [
            column + np.log(factor) if logged else column if shock else factor * column
            for column, logged, shock in zip(columns, layout.is_logged, layout.is_shock, strict=True)
        ]


def _catch_up(problem: Problem) -> tuple[int, np.ndarray]:
    """The row to simulate from, and the rows just before it, complete.

    That is the latest row whose lags are all known. If there is none near the end, each series that is
    missing there is started from its last value, or from the panel's mean if it has none.
    """
    panel, reach = problem.panel, max(problem.layout.first_row, 1)
    end, earliest = len(panel.values), max(len(panel.values) - _LONGEST_CATCH_UP, reach)
    for start in range(end, earliest - 1, -1):
        if not np.isnan(panel.values[start - reach : start]).any():
            return start, panel.values[start - reach : start]
    filled = panel.to_frame(scale="modelled").iloc[:earliest].ffill().to_numpy()[-reach:]
    typical = np.nanmean(panel.values)
    return earliest, np.where(np.isnan(filled), typical, filled)


def _require_covariates(problem: Problem, horizon: int) -> None:
    times = problem.panel.future_times(horizon)
    for name in problem.layout.used_covariates:
        if (unknown := np.isnan(problem.panel.covariates[name].at(times)).any(axis=1)).any():
            raise InputError(
                f"A forecast of {counted(horizon, 'row')} needs {counted(horizon, 'future row')} of the covariate "
                f"'{name}', and {unknown.sum()} are missing or incomplete: {listing(times[unknown].astype(str))}. "
                "Give them with the covariates (--covariates), or shorten the horizon."
            )


def simulate(
    model: Options,
    estimate: Estimate,
    panel: Panel,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    *,
    damping: float = 1.0,
    cap: float | None = None,
) -> Paths:
    sampling.require_no_extra_term(estimate, "forecast")
    problem, draws, states = _starting_draws(model, estimate, panel, count, rng)
    layout, family, end = problem.layout, problem.family, len(panel.values)
    if not 0 < damping <= 1:
        raise InputError(f"damping multiplies the coefficients at each step, and must be in (0, 1], not {damping}.")
    if cap is not None and not (family.is_count and is_positive(cap)):
        raise InputError("cap is a positive limit on the mean of counts. Drop it, or correct it.")
    _require_covariates(problem, horizon)
    start, lags = _catch_up(problem)
    past, waiting = layout.past(start - len(lags)), end - start
    for values in lags:
        past.push(values)
    rows = layout.rows(start, panel.times[start:].append(panel.future_times(horizon)))
    steps, scales = (
        _coefficient_steps(problem, draws, states, waiting, damping, rng),
        noises.future_sd(draws, horizon, rng),
    )
    root = np.linalg.cholesky(problem.correlated.covariance) if problem.noise.is_given else None
    limit = np.log(min(cap or np.inf, _LARGEST_MEAN)) if family.is_count else np.inf
    paths, capped = np.empty((count, waiting + horizon, problem.nodes)), np.zeros(count, dtype=bool)
    for step, (row, coefficients) in enumerate(zip(rows, steps, strict=False)):
        predictor = np.broadcast_to(layout.predictor(layout.design(past, row), coefficients), paths[:, 0].shape)
        capped |= (predictor > limit).any(axis=1)
        unknown, predictor = np.isnan(predictor), np.minimum(np.nan_to_num(predictor), limit)
        if root is None:
            cells = family.sample(predictor, scales[max(step - waiting, 0)] * draws.get("node_noise", 1.0), draws, rng)
        else:
            cells = predictor + rng.standard_normal(predictor.shape) @ root.T
        if step < waiting:  # a cell whose covariate or network is unknown too keeps its last value
            cells, seen = np.where(unknown, past.recent[0], cells), panel.values[row.position]
            cells = np.where(np.isnan(seen), cells, seen)
        else:
            cells[unknown] = np.nan
        paths[:, step] = cells
        past.push(cells)
    notes, warnings = _remarks(waiting, capped.mean(), cap)
    return Paths(paths, notes, warnings + _instability(problem, damping * problem.coefficients(states)))


def _instability(problem: Problem, coefficients: np.ndarray) -> list[str]:
    """With rows of W that sum to one, lag coefficients that sum past one amplify any common movement."""
    model, networks = problem.model, problem.panel.networks.values()
    if model.by_group or model.raw_lags or model.family == "bernoulli" or not all(each.normalize for each in networks):
        return []
    chance = (coefficients[:, problem.layout.is_feedback].sum(axis=1) > 1).mean()
    if chance < _LIKELY_UNSTABLE:
        return []
    return [
        f"The lag coefficients sum to more than 1 with probability {chance:.2f}, so the forecast is explosive: it "
        "grows without settling. If that is not expected, difference the data or use damping."
    ]


def _remarks(waiting: int, capped: float, cap: float | None) -> tuple[list[str], list[str]]:
    notes, warnings = [], []
    if waiting:
        notes.append(
            f"Missing cells in the last {counted(waiting, 'row')} were drawn from the model, with the last row's "
            "coefficients, to start the forecast. This is an approximation."
        )
    if capped and cap is not None and cap <= _LARGEST_MEAN:
        notes.append(f"{capped:.1%} of the paths were held at the cap of {cap:g}.")
    elif capped:
        warnings.append(
            f"{capped:.1%} of the paths reached a mean of {_LARGEST_MEAN:g}, the largest that can be simulated, "
            "and were held there. Use the medians, not the means."
        )
    return notes, warnings
