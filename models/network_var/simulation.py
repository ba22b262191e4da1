"""Forecasts of the network VAR from a fit's last row."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from spillover.data.errors import InputError, counted, listing
from spillover.data.panel import Panel
from spillover.filters.algebra import square_roots
from spillover.models.base import Estimate, Paths
from spillover.models.network_var import record, sampling
from spillover.models.network_var.filtering import smoother_of
from spillover.models.network_var.learning import afresh
from spillover.models.network_var.options import Options
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.rolling import Simulator, cap_for
from spillover.models.network_var.tracking import Timeline
from spillover.models.priors import Values
from spillover.models.terms import Past, Row

_OFTEN_CAPPED = 0.01
_CARRIED = ("last_step", "log_weights", "edge_drift_sd")  # where breaks and latent networks go on from
_LIKELY_UNSTABLE = 0.8

# Puts drawn networks into the rows, from the draws, the number of rows to catch up on, and the simulated past.
type Networks = Callable[[Iterator[Row], Values, int, Past, np.random.Generator], Iterator[Row]]


class Part(NamedTuple):
    values: np.ndarray  # as in `Paths`
    is_capped: np.ndarray  # (draw,)
    is_unstable: np.ndarray  # (draw,)
    waiting: int  # rows that had to be completed first
    cap: float


def starting_draws(
    model: Options, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator
) -> tuple[Problem, Values, np.ndarray]:
    """`count` draws of the hyperparameters and of the last row's state."""
    if (drawn := record.draws_of(estimate)) is not None:
        problem, flat = Problem(model, panel, record.scaling_of(estimate)), record.flat_draws(drawn)
        total = len(flat["last_state"])
        if estimate.posterior is None:
            values = afresh(record.values_of(estimate))
            draws = {name: flat.get(name, np.broadcast_to(each, (total, *each.shape))) for name, each in values.items()}
        else:
            draws = sampling.hyperparameter_draws(problem, drawn)
        draws |= {name: flat[name] for name in _CARRIED if name in flat}
        if model.copula:
            draws["copula"] = np.full(total, record.values_of(estimate)["copula"])
        chosen = np.resize(rng.permutation(total), count)
        return problem, {name: values[chosen] for name, values in draws.items()}, flat["last_state"][chosen]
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


def _resting_predictor(problem: Problem) -> np.ndarray:
    """Each node's predictor at its own mean, or at the panel's if it was never seen."""
    values, seen = problem.panel.values, ~np.isnan(problem.panel.values)
    return np.array(
        [
            problem.family.centre(series[at] if at.any() else values[seen])
            for series, at in zip(values.T, seen.T, strict=True)
        ]
    )


def simulate(
    model: Options,
    estimate: Estimate,
    panel: Panel,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    networks: Networks | None = None,
    /,
    **options: Any,
) -> Paths:
    sampling.require_no_extra_term(estimate, "forecast")
    problem, draws, states = starting_draws(model, estimate, panel, count, rng)
    return concluded([onward(problem, draws, states, horizon, rng, networks, **options)])


def onward(
    problem: Problem,
    draws: Values,
    states: np.ndarray,
    horizon: int,
    rng: np.random.Generator,
    networks: Networks | None = None,
    /,
    *,
    damping: float = 1.0,
    cap: float | None = None,
    **unknown: Any,
) -> Part:
    layout, panel = problem.layout, problem.panel
    if unknown:
        raise InputError(f"A forecast has no option {listing(unknown)}. Drop it; summary() and plot() take the level.")
    if not 0 < damping <= 1:
        raise InputError(f"damping must lie in (0, 1], such as 0.98, not {damping}.")
    if cap is not None and not (problem.family.is_count and cap > 0):
        raise InputError("cap is a positive limit on the mean of counts. Drop it, or correct it.")
    layout.require_covariates(panel.future_times(horizon), "A forecast", whole=True)
    past, waiting = Timeline(problem).start(len(panel.times), in_sample=False)
    start = len(panel.times) - waiting
    rows = layout.rows(start, panel.times[start:].append(panel.future_times(horizon)))
    rows = networks(rows, draws, waiting, past, rng) if networks else rows
    simulator = Simulator(problem, draws, len(states), rng, cap_for(np.nanmax(panel.values), cap))
    resting = _resting_predictor(problem) if damping < 1 else 0.0

    def damped(predictor: np.ndarray, ahead: int) -> np.ndarray:
        return resting + damping**ahead * (predictor - resting)

    # Only differences need the completed rows afterwards, to find their levels.
    kept = horizon + waiting * panel.transform.rows_lost
    paths = np.empty((len(states), kept, problem.nodes))
    for step, row in enumerate(simulator.onward(states, past, rows, waiting, horizon, damped if damping < 1 else None)):
        paths[:, max(step - (waiting + horizon - kept), 0)] = row.cells
    capped = np.broadcast_to(simulator.capped, len(states))
    return Part(paths, capped, _is_unstable(problem, damping * problem.coefficients(states)), waiting, simulator.cap)


def concluded(parts: list[Part]) -> Paths:
    """The parts' paths together, with what the user should know of them."""
    values, capped, unstable = (
        np.concatenate(each) if len(parts) > 1 else each[0] for each in list(zip(*parts, strict=True))[:3]
    )
    notes, warnings = _remarks(parts[0].waiting, capped.mean(), parts[0].cap)
    if unstable.mean() >= _LIKELY_UNSTABLE:
        warnings.append(
            f"The lag coefficients sum to more than 1 with probability {unstable.mean():.2f}, so the forecast is "
            "explosive: it grows without settling. If that is not expected, difference the data or use damping."
        )
    return Paths(values, notes, warnings)


def _is_unstable(problem: Problem, coefficients: np.ndarray) -> np.ndarray:
    """With rows of W that sum to one, lag coefficients that sum past one amplify any common movement."""
    model, networks = problem.model, problem.panel.networks.values()
    if model.by_group or model.raw_lags or model.family == "bernoulli" or not all(each.normalize for each in networks):
        return np.zeros(len(coefficients), dtype=bool)
    # log(1 + y) flattens small counts, so its slope is taken at the largest.
    gain = 1 - 1 / (1 + np.nanmax(problem.panel.values)) if problem.layout.past(0).log_lags else 1.0
    return gain * coefficients[:, problem.layout.is_feedback].sum(axis=1) > 1


def _remarks(waiting: int, capped: float, cap: float) -> tuple[list[str], list[str]]:
    notes, warnings = [], []
    if waiting:
        notes.append(
            f"Missing cells in the last {counted(waiting, 'row')} were drawn from the model, with the last row's "
            "coefficients, to start the forecast. This is an approximation."
        )
    if capped:
        held = f"{capped:.1%} of the paths ran away in some node, and were held at a mean of {cap:g} (--cap)."
        if capped < _OFTEN_CAPPED:
            notes.append(held)
        else:
            warnings.append(
                f"{held} The means depend on that cap, so prefer the medians. A common shock, a season or "
                "mean-reverting coefficients usually steady the forecast."
            )
    return notes, warnings
