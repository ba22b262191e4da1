"""Forecasts of the network VAR from a fit's last time step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from spillover.data.errors import InputError, counted, listing
from spillover.models.core.posterior import EXPLOSIVE_REMEDY, Paths, explosive_harm
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.simulator import Damping, ForecastStart, Simulator, cap_for
from spillover.models.network_var.forecasting.timeline import Timeline
from spillover.models.parts.past import Past, StepInputs

_OFTEN_CAPPED = 0.01  # the share of capped paths from which they can sway the mean, so that a note becomes a warning
_LIKELY_UNSTABLE = 0.8  # the probability of explosive coefficients that earns a warning; a unit root gives about a half

# Puts drawn networks into the inputs, given the number of incomplete time steps and the simulated past.
type DrawnNetworks = Callable[[Iterable[StepInputs], int, Past, np.random.Generator], Iterator[StepInputs]]


class SimulatedPaths(NamedTuple):
    values: np.ndarray  # as in `Paths`
    is_capped: np.ndarray  # (draw,)
    is_unstable: np.ndarray  # (draw,)
    n_incomplete: int  # time steps whose missing values had to be drawn first
    cap: float
    log_weights: np.ndarray | float = 0.0  # as in `Paths`


def onward(
    space: StateSpace,
    start: ForecastStart,
    horizon: int,
    rng: np.random.Generator,
    networks: DrawnNetworks | None = None,
    /,
    *,
    damping: float = 1.0,
    cap: float | None = None,
    given: np.ndarray | None = None,
    **unknown: Any,
) -> SimulatedPaths:
    design, panel = space.design, space.panel
    if unknown:
        raise InputError(f"A forecast has no option {listing(unknown)}. Drop it; summary() and plot() take the level.")
    if not 0 < damping <= 1:
        raise InputError(f"damping must lie in (0, 1], such as 0.98, not {damping}.")
    if cap is not None and not (space.family.is_count and cap > 0):
        raise InputError("cap is a positive limit on the mean of counts. Drop it, or correct it.")
    design.require_covariates(panel.future_times(horizon), "A forecast", whole=True)
    past, n_incomplete = Timeline(design).start(len(panel.times), in_sample=False)
    first = len(panel.times) - n_incomplete
    steps = design.inputs(first, panel.times[first:].append(panel.future_times(horizon)))
    if networks:
        steps = networks(steps, n_incomplete, past, rng)
    simulator = Simulator(space, start.values, start.paths, rng, cap_for(np.nanmax(panel.values), cap))
    pull = Damping(_resting(space), damping) if damping < 1 else None
    # Only differences need the completed time steps afterwards, to find their levels.
    kept = horizon + n_incomplete * panel.transform.steps_lost
    paths = np.empty((start.paths, kept, space.nodes))
    log_weights: np.ndarray | float = 0.0
    for step, simulated in enumerate(simulator.onward(start, past, steps, n_incomplete, horizon, pull, given)):
        log_weights = log_weights + simulated.log_weights
        paths[:, max(step - (n_incomplete + horizon - kept), 0)] = simulated.values
    is_capped = np.broadcast_to(simulator.is_capped, start.paths)
    is_unstable = _is_unstable(space, start.position.states, damping)
    return SimulatedPaths(paths, is_capped, is_unstable, n_incomplete, simulator.cap, log_weights)


def _resting(space: StateSpace) -> np.ndarray:
    """Each node's mean on the link's scale, or the panel's if it was never seen."""
    values = space.panel.values
    seen = ~np.isnan(values)
    samples = (series[at] if at.any() else values[seen] for series, at in zip(values.T, seen.T, strict=True))
    return np.array([space.family.centre(each) for each in samples])


def _is_unstable(space: StateSpace, states: np.ndarray, damping: float) -> np.ndarray:
    """With rows of W that sum to one, lag coefficients that sum past one amplify any common movement."""
    is_normalised = all(each.normalize for each in space.panel.networks.values())
    is_split = space.model.by_group or space.panel.variables
    if is_split or space.model.raw_lags or space.family.is_bounded or not is_normalised:
        return np.zeros(len(states), dtype=bool)
    design, last = space.design, len(space.panel.times) - 1
    linear = space.linear_coefficients(states).T[..., None]
    by_term = design.by_term(list(linear), next(design.inputs_from(last)))
    lags = [
        (np.exp(each) if design.link.is_logged(term) else each).mean(axis=1) * (damping if term.is_feedback else 1)
        for term, each in by_term.items()
        if term.is_feedback or term.is_contemporaneous
    ]
    # log(1 + y) flattens small counts, so its slope is taken at the largest.
    gain = 1 - 1 / (1 + np.nanmax(space.panel.values)) if space.design.link.log_lags else 1.0
    return gain * sum(lags, np.zeros(len(states))) > 1


def joined(parts: list[SimulatedPaths]) -> SimulatedPaths:
    return parts[0]._replace(
        values=np.concatenate([each.values for each in parts]),
        is_capped=np.concatenate([each.is_capped for each in parts]),
        is_unstable=np.concatenate([each.is_unstable for each in parts]),
    )


def with_diagnostics(paths: SimulatedPaths, remedy: str = EXPLOSIVE_REMEDY) -> Paths:
    """With their notes and warnings. The `remedy` is for explosive paths."""
    capped, unstable = paths.is_capped.mean(), paths.is_unstable.mean()
    notes, warnings = [], []
    if n_incomplete := paths.n_incomplete:
        notes.append(
            f"Missing values in the last {counted(n_incomplete, 'time step')} were drawn from the model, with the "
            "latest coefficients, to start the forecast. This is an approximation."
        )
    held = f"{capped:.1%} of the paths exploded in some node, and were held at a mean of {paths.cap:g} (`cap`)."
    if capped >= _OFTEN_CAPPED:
        warnings.append(f"{held} {explosive_harm(capped)} {remedy}")
    elif capped:
        notes.append(held)
    if unstable >= _LIKELY_UNSTABLE:
        warnings.append(
            f"The lag coefficients sum to more than 1 with probability {unstable:.2f}, so the forecast is "
            f"explosive: it grows without limit. {remedy}"
        )
    return Paths(paths.values, notes, warnings, remedy, paths.log_weights)
