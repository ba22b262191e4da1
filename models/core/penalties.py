"""The complexity penalty on a marginal likelihood for plug-in estimates of the series' means and scales.

A density evaluated at estimates is not a marginal likelihood. So each set of estimates m_i is integrated out under a
pooling prior, with the likelihood in them approximated as normal:

    m_i ~ N(mu_i, v_i),    mu_i ~ N(mu, tau^2),    tau ~ half-Cauchy
    penalty = log p(y | mu_i = m_i) - log p(y)

This is done for the means, and for the logs of the scales. The variances v_i are those of a pooled autoregression with
a common shock, and tau is integrated by quadrature. Where the series are alike, the penalty takes back what the
estimates gained by chance. Where they differ, it is the usual Occam factor. See docs/evidence.md.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.special import logsumexp

from spillover.data.panel import Panel

RUNNING_MEANS = (
    "the series were centred on all their time steps (`standardize`, or `within`), so a running mean of the earlier "
    "ones gives away the later ones"
)
_COMMON_MEAN_SD = 2.5  # the common mean's prior sd, in sds of all observations, as for a network VAR's intercept
_COMMON_LOG_SCALE_SD = 1.0  # the common log scale's prior sd: a factor of e either way
_COARSE_STEP = 0.25  # of the quadrature over log tau
_FINE_POINTS = 60  # added about the integrand's peak, which many series make narrow
_MARGIN = 6  # in log tau beyond the data's scales; the integrand has fallen by about exp(-6) there
_STEPS_PER_LAG = 4  # time steps for each lag of the autoregression, so that a short panel is not overfitted
_LEAST_SHARE = 1e-6  # a floor on shares of variance, which an exact fit would make zero


class PlugIns(NamedTuple):
    """Which plug-in estimates a model uses beside any standardisation, and which quantities have priors of its own."""

    means: bool = False  # it plugs in each series' mean
    scales: bool = False
    own_lags: Sequence[int] = ()
    has_intercept: bool = True  # one for all series, whose prior already accounts for their common mean
    learns_noise: bool = True  # likewise one sd, for their common scale
    ignores_means: bool = False  # as a model of differences does
    # The variances of priors that it centres on those estimates. The first is a share of the series' variance.
    mean_prior_variance: float | np.ndarray = 0.0
    log_scale_prior_variance: float | np.ndarray = 0.0
    log_jacobian: float = 0.0  # missing from its density, where regressors were fitted to all time steps
    withheld: str = ""  # why no penalty would make its evidence fair


@runtime_checkable
class HasPlugIns(Protocol):
    def plug_ins(self, panel: Panel) -> PlugIns:
        """The plug-in estimates that the model would use on this panel."""


@runtime_checkable
class Selects(Protocol):
    def selection_log_prior(self) -> float:
        """The log prior probability of the structure that the posterior selected from its own data."""


def pooling_penalty(estimates: np.ndarray, variances: np.ndarray, typical_sd: float) -> float:
    """The log likelihood at the `estimates`, less the log of its integral over their contrasts.

    The likelihood is normal with these `variances`. The prior is normal too, and its sd is half-Cauchy with the scale
    `typical_sd`.
    """
    if len(estimates) < 2:
        return 0.0
    variances = variances / typical_sd**2
    estimates = (estimates - np.median(estimates)) / typical_sd

    def log_integrand(log_sd: float) -> float:
        precision = 1 / (variances + np.exp(2 * log_sd))
        errors = estimates - precision @ estimates / precision.sum()
        narrowing = np.log(variances * precision).sum() + np.log((1 / variances).sum() / precision.sum())
        log_prior = log_sd - np.logaddexp(0, 2 * log_sd) + np.log(2 / np.pi)
        return (narrowing - precision @ errors**2) / 2 + log_prior

    lowest = np.log(min(variances.min(), 1) / len(estimates)) / 2 - _MARGIN
    coarse = np.arange(lowest, np.log1p(np.ptp(estimates) + variances.max() ** 0.5) + _MARGIN, _COARSE_STEP)
    peak = coarse[np.argmax([log_integrand(each) for each in coarse])]
    grid = np.union1d(coarse, peak + _COARSE_STEP * np.linspace(-2, 2, _FINE_POINTS))
    return -float(logsumexp([log_integrand(each) for each in grid], b=np.gradient(grid)))


def _common_penalty(variances: np.ndarray, prior_sd: float) -> float:
    """The penalty for the estimates' common value, under a normal prior centred on it."""
    return float(np.log1p(prior_sd**2 * (1 / variances).sum()) / 2)


class _Autoregression(NamedTuple):
    persistence: float  # the sum of the lags' coefficients
    variance: float  # of the errors
    own_share: float  # of that variance, which is not common to the series

    @classmethod
    def of(cls, centred: np.ndarray, own_lags: Sequence[int]) -> "_Autoregression":
        """Pooled least squares on the deviations from each time step's mean. A missing lag is zero."""
        n_steps, size = centred.shape
        seen = ~np.isnan(centred)
        values = np.nan_to_num(centred)
        orders = [order for order in own_lags[: n_steps // _STEPS_PER_LAG] if order < n_steps]
        columns = [values, *(np.pad(values[:-order], ((order, 0), (0, 0))) * seen for order in orders)]
        counts = seen.sum(axis=1)
        sums = np.array([each.sum(axis=1) for each in columns])
        whole = np.array([[np.vdot(one, other) for other in columns] for one in columns])
        apart = whole - sums / np.maximum(counts, 1) @ sums.T
        free = counts.sum() - (counts > 0).sum()
        if free < size:  # too few series are seen together to tell
            apart, free = whole, counts.sum()
        slopes = np.linalg.lstsq(apart[1:, 1:], apart[1:, 0])[0] if orders else np.zeros(0)
        residual = np.append(1, -slopes)
        variance = max(residual @ whole @ residual, _LEAST_SHARE * whole[0, 0]) / counts.sum()
        own_share = max(residual @ apart @ residual / free / variance, _LEAST_SHARE)
        return cls(min(float(slopes.sum()), 1 - 1 / n_steps), float(variance), float(own_share))


def moments_penalty(plug_ins: PlugIns, panel: Panel) -> float:
    """The penalty for the means and scales that the panel's standardisation or the model plugged in, each once."""
    return sum(_moments_penalty(plug_ins, panel, each > 0) for each in panel._variables.members(len(panel.nodes)))


def _moments_penalty(plug_ins: PlugIns, panel: Panel, members: np.ndarray) -> float:
    """Of one variable's series."""
    is_standardized = panel.transform.centre is not None
    takes_means = (plug_ins.means or is_standardized) and not plug_ins.ignores_means
    takes_scales = plug_ins.scales or is_standardized
    if not (takes_means or takes_scales):
        return 0.0
    counts = (~np.isnan(panel.values)).sum(axis=0)
    varies = (counts > 1) & ~panel.constant & members
    if not varies.any():
        return 0.0
    counts = counts[varies]
    values = panel.transform.unstandardize(panel.values)[:, varies]
    means = np.nanmean(values, axis=0)
    sds = np.nanstd(values, axis=0)
    units = sds if takes_scales else np.full(len(sds), np.sqrt(np.mean(sds**2)))
    errors = _Autoregression.of((values - means) / units, plug_ins.own_lags)

    def prior(variance: float | np.ndarray) -> np.ndarray:
        return np.broadcast_to(variance, varies.shape)[varies]

    penalty = 0.0
    if takes_means:
        sampling = errors.variance / (1 - errors.persistence) ** 2 / counts
        variances = units**2 * (errors.own_share * sampling + prior(plug_ins.mean_prior_variance))
        penalty += pooling_penalty(means, variances, float(np.median(sds)))
        shared = max(len(sds) - (len(sds) - 1) * errors.own_share, _LEAST_SHARE)
        variances = shared * sampling + prior(plug_ins.mean_prior_variance)
        penalty += _common_penalty(units**2 * variances, _COMMON_MEAN_SD * float(np.nanstd(values)))
        if plug_ins.has_intercept:  # its prior already accounts for this much, on the modelled scale
            penalty -= _common_penalty(variances, _COMMON_MEAN_SD)
    if takes_scales:
        variances = errors.own_share / (1 + errors.own_share) / counts + prior(plug_ins.log_scale_prior_variance)
        penalty += pooling_penalty(np.log(sds), variances, 1.0)
        if not plug_ins.learns_noise:
            penalty += _common_penalty(0.5 / counts + prior(plug_ins.log_scale_prior_variance), _COMMON_LOG_SCALE_SD)
    return penalty
