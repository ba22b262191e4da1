"""The plug-in estimates of a network VAR, for the complexity penalty on its marginal likelihood.

Under `within`, each lag is net of a baseline that was fitted to all time steps, so it holds a little of the value that
it predicts. For one series y with own-lag matrix A, and M the projection that removes the baseline, the errors are

    e = (I - M A) y,    so that    p(y) = p(e) |det(I - M A)|

The filter's one-step densities give p(e) alone. The Jacobian is approximated by that of one pooled autoregression, with
a Newton step for its effect on the slopes' mode.
"""

import numpy as np
from scipy.linalg import lapack, orth

from spillover.data.panel import Panel
from spillover.filters.numerics.elementary import TINY
from spillover.models.core.model import Filterable
from spillover.models.core.penalties import RUNNING_MEANS, PlugIns
from spillover.models.core.posterior import Posterior
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.noises import NOISES
from spillover.models.parts.terms.basic import Lag, NodeTerm

_NUDGE = 1e-5  # the finite difference in a slope, for the Jacobian's gradient
_SHARES = 0.0, 0.25, 0.5, 1.0  # of the Newton step that are tried, since a whole one may overshoot
_LEAST_VARIANCE = 1e-12  # of the standardised errors, which an exact fit would make zero


def _log_determinant(basis: np.ndarray, slopes: dict[int, float]) -> float:
    """Of I - M A, where A is the autoregression and M projects out the orthonormal (T, k) `basis`."""
    bands = np.zeros((1 + max(slopes), len(basis)))
    bands[[0, *slopes]] = np.array([1, *(-slope for slope in slopes.values())])[:, None]
    response = lapack.dtbtrs(bands, basis, uplo="L")[0]
    return float(np.linalg.slogdet(basis.T @ response)[1])


def _own_slopes(fitted: Posterior, orders: list[int]) -> np.ndarray:
    """The own lags' coefficients, averaged over time and any groups."""
    means = fitted.tables(0.9, filtered=False)["coefficients"]["mean"].mean("time").to_numpy()
    terms = np.array([name.partition("[")[0] for name in fitted.labels["coefficient"]])
    return np.array([means[terms == Lag(None, order=order).name].mean() for order in orders])


def _within_log_jacobian(fitted: Posterior, design: Design, orders: list[int]) -> float:
    """The slopes are the fit's or those of least squares, whichever gives less. The fit's overstate a count's
    response."""
    panel, first = design.panel, design.first_step
    varies = ~panel._noiseless & ~np.isnan(panel.values[first:]).all(axis=0)
    if not (orders and varies.any()):
        return 0.0
    values = design.link.on_lag_scale(panel.values)[:, varies]
    seen = ~np.isnan(values[first:])
    values = np.nan_to_num(values - np.nanmean(values, axis=0))
    values /= values.std(axis=0)
    for members in panel._variables.members(len(varies))[:, varies] > 0:
        if members.sum() > 1:
            values[:, members] -= values[:, members].mean(axis=1, keepdims=True)
    common = design.term_columns([term for term in design.terms if term.is_baseline])[:, :, 0]
    columns = np.column_stack([np.ones(len(common)), np.nan_to_num(common)])
    basis = orth(columns / np.maximum(np.abs(columns).max(axis=0), TINY))
    lagged = [values[first - order : len(values) - order] for order in [0, *orders]]
    net = np.array([(seen * (each - basis @ (basis.T @ each))).ravel() for each in lagged])
    gram = net[1:] @ net[1:].T
    least_squares = np.linalg.lstsq(gram, net[1:] @ net[0])[0]
    errors = net[0] - least_squares @ net[1:]
    information = gram * seen.sum() / max(errors @ errors, _LEAST_VARIANCE * seen.sum())
    level = np.full((len(basis), 1), len(basis) ** -0.5)

    def log_jacobian(tried: np.ndarray) -> float:
        by_order = dict(zip(orders, tried / max(tried.sum(), 1), strict=True))
        total = _log_determinant(basis, by_order)
        if panel.transform.centre is not None:  # the penalty for the means includes the level's part
            total -= _log_determinant(level, by_order)
        return total * values.shape[1]

    own = _own_slopes(fitted, orders)  # each acts only where a value, or a value and the next, are observed
    slopes = min(least_squares, own * seen.mean(), own * seen.mean() ** 2, key=log_jacobian)
    # The Jacobian also moves the slopes' mode, by up to one step of Newton's method.
    at_fit = log_jacobian(slopes)
    gradient = np.array([(at_fit - log_jacobian(slopes - _NUDGE * unit)) / _NUDGE for unit in np.eye(len(orders))])
    move = np.linalg.lstsq(information, gradient)[0]
    return max(log_jacobian(slopes + step) - step @ information @ step / 2 for step in np.outer(_SHARES, move))


def plug_ins(model: NetworkOptions, panel: Panel, fitted: Posterior | None) -> PlugIns:
    """The filter is run if a fit is needed and there is none."""
    orders = model.orders("own_lags")
    log_jacobian = 0.0
    if model.within:
        assert isinstance(model, Filterable)
        fitted = fitted or model.filter(panel, "filter", np.random.default_rng(0), None)
        log_jacobian = _within_log_jacobian(fitted, Design(model, panel), orders)
    has_running_means = any(term.running_summary for term in model.terms(panel) if isinstance(term, NodeTerm))
    is_centred = model.within or panel.transform.centre is not None
    is_noise_fixed = model.noise_sd is not None or isinstance(model.priors.get("noise_sd"), int | float)
    return PlugIns(
        own_lags=orders,
        has_intercept=model.intercept,
        learns_noise=not (is_noise_fixed or NOISES[model.noise].is_given),
        log_jacobian=log_jacobian,
        withheld=RUNNING_MEANS if has_running_means and is_centred else "",
    )
