"""Notes and warnings on the form of spillover: what the data cannot tell apart, and what a model counts twice."""

import numpy as np

from spillover.data.errors import listing
from spillover.filters.numerics import products
from spillover.filters.numerics.products import StackedNetworks
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.parts.observation.spatial_lag import LARGEST_RHO
from spillover.models.parts.terms.basic import Regressor
from spillover.models.parts.terms.decay import FARTHEST
from spillover.models.parts.terms.spatial import NetworkRegressor, SpatialLag

_UNEQUAL_EXPOSURES = 3.0  # the ratio of the largest to the smallest, from which lags of counts are visibly biased
_NOTABLE_GAPS = 0.02  # the missing share of a Durbin covariate that can shift rho by about 0.01
_SAME = 0.98  # a correlation of changes from which a covariate is taken for the neighbours' own values
_CLEAR = 3.0  # standard errors; a high bar, since several covariates may be tested
_CHECKED_NODES = 500  # for that correlation; it bounds the time
_NEGLIGIBLE = 1e-9  # a relative size that is put down to rounding
_CANNOT_TELL = (
    "These data cannot tell the contemporaneous lag from correlated errors (`network_noise=True`), which fit about as "
    "well and do not travel. So the lag is an assumption, and the impulse responses and the impacts rest on it. Only a "
    "covariate that differs by node, and has a clear effect, can tell the two apart."
)


def _spread(space: StateSpace, network: str, values: np.ndarray) -> np.ndarray:
    """W_t times (T, N) values of the modelled time steps."""
    matrices = space.panel.networks[network].at(space.panel.times[space.start :])
    return products.gather(np.array(values, order="C"), *StackedNetworks.by_step(matrices, space.nodes))


def _covariate(space: StateSpace, name: str) -> np.ndarray:
    return np.broadcast_to(space.panel.covariates[name].at(space.panel.times[space.start :]), space.used.shape)


def _by_node(space: StateSpace) -> list[str]:
    """The regressors that are covariates, and differ by node."""
    names = [term.covariate for term in space.design.terms if type(term) is Regressor]
    return [name for name in names if space.panel.covariates[name].values.shape[1] > 1]


def _common_factor_z(smoother: Smoother, lag: SpatialLag, covariate: str) -> float:
    """The Wald statistic of Burridge's (1981) common factor restriction, theta + rho beta = 0.

    Here beta is the covariate's coefficient and theta that of W x. Correlated errors imply the restriction, and a lag
    does not. If the model has no W x, one scoring step adds it. The coefficients are taken as constant."""
    space, design = smoother.space, smoother.space.design
    estimates = space.linear_coefficients(smoother.conditional.mean).mean(axis=0)
    information, basis = smoother.quadratic.information.sum(axis=0), space.scaling.basis
    durbin = design.where(lambda term: term == NetworkRegressor(covariate, lag.network or ""))
    if not durbin.any():
        column = np.nan_to_num(_spread(space, lag.network or "", _covariate(space, covariate))) * space.used
        if "node_intercept" in space.effects:
            column -= space.used * column.sum(axis=0) / np.maximum(space.used.sum(axis=0), 1)
        weighted = smoother.precision.weigh(column)
        cross = np.einsum("tkn,tn->k", space.data.design, weighted)
        information = np.block([[information, cross[:, None]], [cross, np.vdot(column, weighted)]])
        durbin = np.append(durbin, True)
        basis = np.pad(basis, (0, 1)) + np.diag(durbin)
        step = np.linalg.pinv(information)[-1] * np.vdot(column, smoother.precision.score)
        estimates = np.append(estimates, 0.0) + basis @ step
    rho = design.names.index(lag.name)
    beta = int(design.where(lambda term: term == Regressor(covariate)).argmax())
    gradient = np.zeros(len(estimates))
    theta = int(durbin.argmax())
    gradient[[theta, rho, beta]] = 1.0, estimates[beta], estimates[rho]
    variance = gradient @ basis @ np.linalg.pinv(information) @ basis.T @ gradient
    return float((estimates[theta] + estimates[rho] * estimates[beta]) / np.sqrt(variance))


def _lag_or_errors(smoother: Smoother, lag: SpatialLag) -> str:
    statistics = {name: abs(_common_factor_z(smoother, lag, name)) for name in _by_node(smoother.space)}
    if not (clear := [name for name, z in statistics.items() if z > _CLEAR]):
        return _CANNOT_TELL
    return (
        f"The effect of {listing(clear)} reaches the neighbours, as it would not under correlated errors alone (common "
        f"factor test, z = {max(statistics[name] for name in clear):.1f}). That supports the contemporaneous lag."
    )


def _near_the_bound(smoother: Smoother, lag: SpatialLag) -> list[str]:
    space = smoother.space
    mean, sd = (each[:, space.design.names.index(lag.name)] for each in space.marginals(smoother.conditional))
    if ((np.abs(mean) + 2 * sd) * lag.radius < LARGEST_RHO).all():
        return []
    return [
        f"{lag.name} comes close to its bound of {1 / lag.radius:.3g}, where the system has no solution, so its "
        "intervals and forecasts are unreliable. Something probably moves all nodes at once: add `common_shock=True`, "
        "or take differences."
    ]


def _changes(values: np.ndarray) -> np.ndarray:
    """Net of their means by node and by time step, so that shared trends and shocks do not correlate."""
    changes = np.diff(values[:, :_CHECKED_NODES], axis=0)
    is_known = ~np.isnan(changes)
    changes = np.nan_to_num(changes)
    for axis in (0, 1):
        changes -= is_known * changes.sum(axis, keepdims=True) / np.maximum(is_known.sum(axis, keepdims=True), 1)
    return changes


def _endogenous_covariates(space: StateSpace) -> list[str]:
    """Each node's correlation is taken apart, since a user's W y may be a sum where ours is a mean."""
    found: dict[str, None] = {}
    observed = space.panel.values[space.start :]
    names = _by_node(space)
    for network in space.panel.networks if names else ():
        neighbours = _spread(space, network, observed)
        for name in names:
            given = _covariate(space, name)
            one, other = _changes(neighbours + 0 * given), _changes(given + 0 * neighbours)
            sizes = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)
            varies = sizes > _NEGLIGIBLE * sizes.max()
            if varies.any() and np.median(np.abs((one * other).sum(axis=0)[varies]) / sizes[varies]) > _SAME:
                found[name] = None
    remedy = "fit a contemporaneous lag (`network_lags=(0, 1)`)" if space.family.is_continuous else "use its lag"
    return [
        f"The covariate '{name}' is the neighbours' value at the same time step, W y. That depends on the series "
        f"itself, so its coefficient is biased and the evidence is too high. Drop it, and {remedy}."
        for name in found
    ]


def _gaps_in_durbin_terms(space: StateSpace, lag: SpatialLag) -> list[str]:
    """W x then has an error, which W y knows of, since each neighbour's value holds its own covariate."""
    is_observed = ~np.isnan(space.panel.values[space.start :])
    is_observed &= space.used.any(axis=1, keepdims=True)
    shares = {name: np.isnan(_covariate(space, name))[is_observed].mean() for name in space.model.network_covariates}
    return [
        f"The covariate '{name}' is missing for {share:.0%} of the observations, and other neighbours' values stand "
        f"in for it. That biases its Durbin term towards zero, and {lag.name} takes up the rest. Fill in the gaps."
        for name, share in shares.items()
        if share >= _NOTABLE_GAPS
    ]


def _size_counted_twice(space: StateSpace) -> list[str]:
    """Node intercepts take up the nodes' sizes, and the additive link has the exposure only in its endemic part."""
    model, design = space.model, space.design
    has_lags = design.link.is_linear and design.is_feedback.any() and space.family.is_count
    if not (model.offset and has_lags) or model.rate_lags or "node_intercept" in space.effects:
        return []
    exposures = space.panel.covariates[model.offset].values
    if (ratio := np.nanmax(exposures) / np.nanmin(exposures)) < _UNEQUAL_EXPOSURES:
        return []
    return [
        f"The exposure '{model.offset}' differs {ratio:,.0f}-fold, and the lags are counts, so size enters the mean "
        "twice. That biases the lags' coefficients towards zero and spoils the forecasts. Take the lags per unit of "
        "exposure (`rate_lags=True`)."
    ]


def _of_decay(space: StateSpace) -> list[str]:
    notes = []
    for name, weights in {term.network or "": term.weights for term in space.design.decaying}.items():
        if np.ptp(space.panel.networks[name].matrices[0].data):
            notes.append(f"The decay uses only the graph distances in '{name}', and not its edges' weights.")
        if weights.is_cut_short:
            notes.append(
                f"The decay in '{name}' reaches {len(weights.rings)} edges and not {FARTHEST}, since the pairs further "
                "apart are too many."
            )
    return notes


def notes_and_warnings(smoother: Smoother) -> tuple[list[str], list[str]]:
    space = smoother.space
    notes = _of_decay(space)
    warnings = _endogenous_covariates(space) + _size_counted_twice(space)
    for lag in (term for term in space.design.terms if isinstance(term, SpatialLag)):
        notes.append(_lag_or_errors(smoother, lag))
        warnings += _near_the_bound(smoother, lag) + _gaps_in_durbin_terms(space, lag)
        if not space.used.all():
            notes.append("With missing values, the likelihood of the contemporaneous lag is an approximation.")
    return notes, warnings
