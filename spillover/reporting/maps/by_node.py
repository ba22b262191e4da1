"""What a fit says of each node, for the report's maps and for the chart of one node."""

import warnings
from collections import deque
from collections.abc import Callable
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from spillover.data.errors import StatisticalWarning
from spillover.data.variables import Variables
from spillover.inference.checking.checks import burn_in
from spillover.inference.checking.residuals import randomised_rank
from spillover.inference.forecasting import Forecast
from spillover.inference.forecasts.quantiles import quantile_ranks
from spillover.inference.results.base import Stage
from spillover.inference.results.fit import Fit
from spillover.models.core.learned import LearnsNetwork
from spillover.models.core.origins import OriginRequest
from spillover.models.core.posterior import HasParents, Propagates
from spillover.models.core.propagation import Operator, responses

STEPS_FOLLOWED = 10  # after a shock, as in `Spillovers.effects` by default
HOPS = 3  # that get a map of their own; later ones are too faint to see
# Few draws are enough for a colour or a chart's band, and keep the report quick.
_OPERATOR_DRAWS = 20
_ONE_STEP_DRAWS = 200
_FORECAST_DRAWS = 400
_LONGEST = 8  # the horizon of the chart's forecast, which would otherwise crowd out the data


def edges_of(fit: Fit) -> tuple[sparse.csr_array, str]:
    """At the last time step, by target and source; and what they are."""
    posterior, size = fit._posterior, len(fit.panel.nodes)
    if isinstance(posterior, LearnsNetwork):
        found = posterior.learned_network()
        kept = (found.probability[-1] >= found.threshold) & (found.source != found.target)
        pairs = found.target[kept], found.source[kept]
        return sparse.csr_array((found.mean[-1, kept], pairs), (size, size)), "the selected learned edges"
    if isinstance(posterior, HasParents):
        parents, gamma, *_ = posterior.simultaneous()
        is_held = parents[-1] >= 0
        pairs = np.nonzero(is_held)[0], parents[-1][is_held]
        return sparse.csr_array((gamma[-1][is_held], pairs), (size, size)), "each series' parents"
    known = (each.at(fit.times[-1:])[0] for each in fit.panel.networks.values())
    return sum((abs(each) for each in known if each is not None), sparse.csr_array((size, size))), "the network's edges"


def mean_operator(fit: Fit) -> Operator | None:
    """The last time step's dynamics, at the mean of a few draws."""
    if not isinstance(fit._posterior, Propagates):
        return None
    propagation = fit._posterior.propagation(_OPERATOR_DRAWS, fit._rng(Stage.ANALYSING))
    return next(propagation.at([len(fit.panel.times) - 1])).mapped(lambda each: each.mean(axis=0, keepdims=True))


def _summed(step: Callable[[int, np.ndarray], np.ndarray], first: np.ndarray, reach: int) -> np.ndarray:
    recent, total = deque([first], maxlen=max(reach, 1)), first
    for _ in range(STEPS_FOLLOWED if reach else 0):
        recent.appendleft(np.sum([step(order, each) for order, each in enumerate(recent, 1)], axis=0))
        total = total + recent[0]
    return total


def flows(operator: Operator, variables: Variables | None = None) -> tuple[np.ndarray, np.ndarray]:
    """What each node gives and receives along edges: the summed response of all nodes to a unit shock to it, and its
    own to unit shocks to all, each less what its own lags make of its shock. No (N, N) matrix is formed.
    The shocks and the responses are of the same variable."""
    ones, reach = (variables or Variables()).members(operator.size).T[None], operator.reach
    alone = Operator(operator.size, 1, [each for each in operator.terms if not each.network], {}, operator.noise)
    own = _summed(alone.apply, ones, reach)
    received = _summed(lambda order, each: operator.solve(operator.apply(order, each)), operator.solve(ones), reach)
    given = operator.solve(_summed(operator.apply_transpose, ones, reach), transpose=True)
    return ((given - own) * ones).sum(axis=(0, 2)), ((received - own) * ones).sum(axis=(0, 2))


def spread(operator: Operator, node: int) -> np.ndarray:
    """(hop, N): the summed response to a unit shock to the node, by the number of edges that it has crossed."""
    shock = np.zeros((1, operator.size, HOPS + 2))
    shock[0, node, 0] = 1
    return np.sum(list(responses(repeat(operator, STEPS_FOLLOWED + 1), shock, by_hop=True)), axis=0)[0].T[1:-1]


class OneStep(NamedTuple):
    bands: np.ndarray  # (3, time, node): the median, the lower and the upper end, on the transformed scale
    misfit: np.ndarray  # (node,) the root mean square of the normal scores, which is 1 under the model


def one_step(fit: Fit, length: int, level: float) -> OneStep:
    """The last so many time steps, each predicted from those before it. Those of the burn-in are NaN."""
    panel, rng = fit.panel, fit._rng(Stage.ANALYSING)
    start = max(len(panel.times) - length, fit._posterior.first_step + burn_in(len(fit.times)))
    bands, scores = np.full((3, length, len(panel.nodes)), np.nan), np.full((length, len(panel.nodes)), np.nan)
    origins = fit._posterior.origins(panel, OriginRequest(start, in_sample=True), rng)
    for t, origin in enumerate(origins, start - len(panel.times)):
        draws = next(origin.roll(1, _ONE_STEP_DRAWS, rng)).values
        scores[t] = ndtri(randomised_rank(draws, panel.values[t], rng))
        bands[:, t] = np.sort(draws, axis=0)[quantile_ranks(len(draws), level)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty series
        return OneStep(panel.transform.unstandardize(bands), np.sqrt(np.nanmean(scores**2, axis=0)))


def short_forecast(fit: Fit) -> Forecast:
    with warnings.catch_warnings(action="ignore", category=StatisticalWarning):  # the page shows them
        return fit.forecast(int(np.clip(len(fit.times) // 12, 1, _LONGEST)), draws=_FORECAST_DRAWS)


def forecast_bands(forecast: Forecast, level: float) -> np.ndarray:
    """(3, time, node), as in `OneStep`."""
    return np.sort(forecast.values, axis=0)[quantile_ranks(len(forecast.values), level)]


def exposure_of(forecast: Forecast) -> tuple[str, np.ndarray] | None:
    """The name and the (time, node) values of a count model's offset."""
    name = forecast._fit and getattr(forecast._fit.model, "offset", None)
    if name is None or not forecast._fit._posterior.family.is_count:
        return None
    sizes = forecast._anchor.panel.covariates[name].at(forecast.times)
    return (name, np.broadcast_to(sizes, forecast.values.shape[1:])) if (sizes > 0).all() else None
