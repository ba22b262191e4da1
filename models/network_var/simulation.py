"""Simulating the network VAR forward: coefficients, noise and cells together."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spillover.data.errors import InputError, counted
from spillover.data.panel import Panel
from spillover.filters.algebra import square_roots
from spillover.models import noises
from spillover.models.base import Estimate, Paths
from spillover.models.evolutions import Mixture
from spillover.models.network_var import record, sampling
from spillover.models.network_var.filtering import smoother_of
from spillover.models.network_var.learning import afresh
from spillover.models.network_var.options import Options
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values
from spillover.models.terms import Spreader

_LARGEST_MEAN = 1e14  # counts cannot be drawn around a much larger one
# Under a log link, drifting coefficients give the forecast no finite mean: a few paths in a thousand would
# decide it. So unless told otherwise, means stop at this multiple of the largest count, and the user is told.
_DEFAULT_CAP, _OFTEN_CAPPED = 10, 0.01
_LONGEST_CATCH_UP = 10
_CARRIED = ("last_step", "log_weights", "edge_drift_sd")  # where breaks and latent networks go on from
_LIKELY_UNSTABLE = 0.8


def _starting_draws(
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


def _coefficient_steps(
    problem: Problem, draws: Values, states: np.ndarray, waiting: int, rng: np.random.Generator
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
    step, last_step = -waiting, draws.get("last_step", np.zeros(0))
    while True:
        if (step := step + 1) > 0:
            steps = step_sd * rng.standard_normal(states.shape)
            if isinstance(problem.evolution, Mixture):
                last_step = problem.evolution.next_step(draws, last_step, rng)
                steps[:, layout.moves] = last_step * problem.scaling.scale[layout.moves]
            states = transition * states + steps
        linear = problem.linear_coefficients(states)
        yield [linear[:, k, None] + effect for k, effect in enumerate(effects)]


def _catch_up(problem: Problem) -> tuple[int, np.ndarray]:
    """The row to simulate from, and the rows just before it, complete.

    It goes back until the series that lack the last lags have them, but not far. A series that is missing
    there starts from its last value, or from the panel's mean if it has none.
    """
    panel, reach = problem.panel, max(problem.layout.first_row, 1)
    start = end = len(panel.values)
    lacking = np.isnan(panel.values[end - reach :]).any(axis=0)
    while start > max(end - _LONGEST_CATCH_UP, reach) and np.isnan(panel.values[start - reach : start, lacking]).any():
        start -= 1
    lags = panel.values[start - reach : start]
    if np.isnan(lags).any():
        lags = (
            panel.to_frame(scale="modelled").iloc[:start].ffill().fillna(np.nanmean(panel.values)).to_numpy()[-reach:]
        )
    return start, lags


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
    networks: Callable[[Values, int, np.random.Generator], Iterator[Spreader]] | None = None,
    /,
    *,
    damping: float = 1.0,
    cap: float | None = None,
) -> Paths:
    """A latent network comes as `networks`, which gives each row's from the draws and the rows to catch up on."""
    sampling.require_no_extra_term(estimate, "forecast")
    problem, draws, states = _starting_draws(model, estimate, panel, count, rng)
    layout, family, end = problem.layout, problem.family, len(panel.values)
    if not 0 < damping <= 1:
        raise InputError(f"damping must lie in (0, 1], such as 0.98, not {damping}.")
    if cap is not None and not (family.is_count and cap > 0):
        raise InputError("cap is a positive limit on the mean of counts. Drop it, or correct it.")
    layout.require_covariates(panel.future_times(horizon), "A forecast", whole=True)
    start, lags = _catch_up(problem)
    past, waiting = layout.past(start - len(lags)), end - start
    for values in lags:
        past.push(values)
    rows = layout.rows(start, panel.times[start:].append(panel.future_times(horizon)))
    if networks:
        drawn = zip(rows, networks(draws, waiting, rng), strict=False)
        rows = (row._replace(networks={"network": weights}) for row, weights in drawn)
    steps, scales = (
        _coefficient_steps(problem, draws, states, waiting, rng),
        noises.future_sd(draws, horizon, rng),
    )
    root = np.linalg.cholesky(problem.correlated.covariance) if problem.noise.is_given else None
    cap = min(cap or _DEFAULT_CAP * max(np.nanmax(panel.values), 10), _LARGEST_MEAN)
    limit = np.log(cap) if family.is_count else np.inf
    # Only differences need the completed rows afterwards, to find their levels.
    kept, resting = horizon + waiting * panel.transform.rows_lost, _resting_predictor(problem) if damping < 1 else 0.0
    paths, capped = np.empty((count, kept, problem.nodes)), np.zeros(count, dtype=bool)
    for step, (row, coefficients) in enumerate(zip(rows, steps, strict=False)):
        predictor = np.broadcast_to(layout.predictor(layout.design(past, row), coefficients), paths[:, 0].shape)
        if damping < 1 and step >= waiting:
            predictor = resting + damping ** (step - waiting + 1) * (predictor - resting)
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
        paths[:, max(step - (waiting + horizon - kept), 0)] = cells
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
