"""The fitted mean, split into what each source of lags accounts for and an endemic rest (Held, Höhle and Hofmann 2005).

    mean = endemic + own + one part for each network

The endemic part is the mean if the node's and its neighbours' lags had all been zero. The link divides the remainder
among the lags; see `Link.split`. The lags are the observed ones, so this describes one step of transmission: a case
that came from a neighbour counts as the node's own when it is passed on.
"""

from collections.abc import Iterator

import numpy as np

from spillover.models.core.posterior import Components
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.predictive import PathDraws
from spillover.models.parts.links import LagEffect
from spillover.models.parts.past import Past, StepInputs
from spillover.models.selection.variables import scales_by_series

_ATTRIBUTED = (
    "Under this link the mean is not a sum, so the split is an attribution. The endemic part is the mean at lags of "
    "zero, and the rest is divided in proportion to what each lag adds to the linear predictor."
)
_SIGNED = "The data have negative values, so the parts can cancel, and their shares mean little."
_STANDARDISED = "The parts are standardised, so they cancel and their shares mean little. Fit without `standardize`."


def _pasts_of_zeros(space: StateSpace) -> Iterator[Past]:
    """For each modelled time step. Under `rate_lags`, their regressors are not zero."""
    past = space.design.empty_past()
    for position in range(len(space.panel.times)):
        if position >= space.start:
            yield past
        past.push(np.zeros(space.nodes))


def _parts(
    space: StateSpace, draws: PathDraws, linear: np.ndarray, past: Past, zeros: Past, inputs: StepInputs
) -> dict:
    """(draw, N) means by component, at one time step."""
    design = space.design
    inputs = inputs._replace(decay=draws.values.decay)
    coefficients = space.by_node(linear, draws.values)
    predictor = design.predictor(design.regressors(past, inputs), coefficients)
    unobserved = inputs._replace(observed=None)
    lags = {
        term: LagEffect(coefficient, term.regressor(term.column(past, inputs) - term.column(zeros, unobserved), inputs))
        for term, coefficient in design.by_term(coefficients, inputs).items()
        if term.is_feedback or term.is_contemporaneous
    }
    shock = sum(design.columns[k].within_group(coefficients[k]) for k in np.flatnonzero(design.is_shock))
    split = design.link.split(predictor, list(lags.values()), shock, design.sizes_at(inputs.position))
    parts = {"endemic": space.family.mean(predictor) - sum(split), "own": 0.0}
    for term, part in zip(lags, split, strict=True):
        name = design.source_of(term.network) or "own"
        parts[name] = parts.get(name, 0.0) + part
    return parts


def components(space: StateSpace, draws: PathDraws) -> Components:
    design, count, variables = space.design, len(draws.coefficients), space.panel._variables
    linear = design.linear(draws.coefficients)
    reported = 1 - np.reshape(space.observation.zero_share(draws.values), (-1, 1, 1))
    used = space.used & ~np.isnan(space.panel.values[space.start :])
    scales = scales_by_series(space.panel)[:, None]
    by_node, by_time, means = np.zeros(()), [], []
    for t, ((past, inputs), zeros) in enumerate(zip(design.walk(space.start), _pasts_of_zeros(space), strict=True)):
        with np.errstate(divide="ignore", invalid="ignore"):  # where an observation is not modelled
            parts = _parts(space, draws, linear[:, t], past, zeros, inputs)
        stacked = np.stack([np.broadcast_to(each, (count, space.nodes)) for each in parts.values()], axis=-1)
        stacked = np.where(used[t, :, None], stacked * reported * scales, 0.0)
        by_node = by_node + stacked
        by_time.append(np.stack([stacked[:, each].sum(axis=1) for each in variables.blocks(space.nodes)], axis=1))
        means.append(np.where(used[t, :, None], stacked.mean(axis=0), np.nan))
    notes = [_ATTRIBUTED] if design.link.is_linear and not space.family.is_continuous else []
    if space.panel.transform.centre is not None:
        notes.append(_STANDARDISED)
    elif (space.panel.values < 0).any():
        notes.append(_SIGNED)
    return Components(list(parts), by_node, np.stack(by_time, axis=1), np.array(means), notes)
