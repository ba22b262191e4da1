"""What a marginal likelihood owes for the means and scales that were read from the data.

They are parameters, and a density at their estimates is no marginal likelihood. So each set is integrated out under a
pooling prior: the series' means are normal about a common one with an unknown sd, and so are the logs of their scales.
Where the series are alike, the charge takes back what the estimates gained by chance. Where they differ, it is the
usual Occam factor. The likelihood in them is approximated as normal, with the information that a pooled
autoregression with a common shock has; see docs/evidence.md.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.special import logsumexp

from spillover.data.panel import Panel

RUNNING_MEANS = (
    "the series were centred on all their rows (standardize, or within), so a running mean of the earlier ones gives "
    "away the later ones"
)
_COMMON_MEAN_SD = 2.5  # sds of all the cells, as for a network VAR's intercept
_COMMON_LOG_SCALE_SD = 1.0
_COARSE_STEP, _FINE_POINTS = 0.25, 60  # of the quadrature over the log of the pooling sd
_ROWS_A_LAG = 4
_LEAST_SHARE = 1e-6


class PlugIns(NamedTuple):
    """What a model reads from the data beside any standardisation, and what it has priors for itself."""

    means: bool = False  # it reads each series' mean
    scales: bool = False
    own_lags: Sequence[int] = ()
    has_intercept: bool = True  # one for all series, by which it pays for their common mean
    learns_noise: bool = True  # likewise one sd, for their common scale
    ignores_means: bool = False  # as a model of differences does
    # The variances of priors that it centres on those estimates. The first is a share of the series' variance.
    mean_slack: float | np.ndarray = 0.0
    log_scale_slack: float | np.ndarray = 0.0
    log_jacobian: float = 0.0  # that its density lacks, where regressors were fitted to all the rows
    withheld: str = ""  # why no charge would make its evidence fair


@runtime_checkable
class HasPlugIns(Protocol):
    def plug_ins(self, panel: Panel) -> PlugIns:
        """What the model would read from this panel."""


@runtime_checkable
class Selects(Protocol):
    def selection_log_prior(self) -> float:
        """The log prior probability of the structure that the posterior selected on its own rows."""


def pooling_charge(estimates: np.ndarray, variances: np.ndarray, typical_sd: float) -> float:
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

    lowest = np.log(min(variances.min(), 1) / len(estimates)) / 2 - 6
    coarse = np.arange(lowest, np.log1p(np.ptp(estimates) + variances.max() ** 0.5) + 6, _COARSE_STEP)
    peak = coarse[np.argmax([log_integrand(each) for each in coarse])]
    grid = np.union1d(coarse, peak + _COARSE_STEP * np.linspace(-2, 2, _FINE_POINTS))  # many series make it narrow
    return -float(logsumexp([log_integrand(each) for each in grid], b=np.gradient(grid)))


def _common_charge(variances: np.ndarray, prior_sd: float) -> float:
    """The same for what the estimates share, under a normal prior about it."""
    return float(np.log1p(prior_sd**2 * (1 / variances).sum()) / 2)


class _Autoregression(NamedTuple):
    persistence: float  # the sum of the lags' coefficients
    variance: float  # of the errors
    own_share: float  # of that variance, which a row's errors do not have in common

    @classmethod
    def of(cls, centred: np.ndarray, own_lags: Sequence[int]) -> "_Autoregression":
        """One for all the series, by least squares on what each row's mean leaves. A missing lag is zero."""
        rows, size = centred.shape
        seen = ~np.isnan(centred)
        cells = np.nan_to_num(centred)
        orders = [order for order in own_lags[: rows // _ROWS_A_LAG] if order < rows]
        columns = [cells, *(np.pad(cells[:-order], ((order, 0), (0, 0))) * seen for order in orders)]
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
        return cls(min(float(slopes.sum()), 1 - 1 / rows), float(variance), float(own_share))


def moments_charge(plug_ins: PlugIns, panel: Panel) -> float:
    """For the means and the scales that the panel's standardisation or the model took, each once."""
    is_standardized = panel.transform.centre is not None
    takes_means = (plug_ins.means or is_standardized) and not plug_ins.ignores_means
    takes_scales = plug_ins.scales or is_standardized
    if not (takes_means or takes_scales):
        return 0.0
    counts = (~np.isnan(panel.values)).sum(axis=0)
    varies = (counts > 1) & ~panel.constant
    if not varies.any():
        return 0.0
    counts = counts[varies]
    cells = panel.transform.unstandardize(panel.values)[:, varies]
    means = np.nanmean(cells, axis=0)
    sds = np.nanstd(cells, axis=0)
    units = sds if takes_scales else np.full(len(sds), np.sqrt(np.mean(sds**2)))
    errors = _Autoregression.of((cells - means) / units, plug_ins.own_lags)

    def slack(variance: float | np.ndarray) -> np.ndarray:
        return np.broadcast_to(variance, varies.shape)[varies]

    charge = 0.0
    if takes_means:
        sampling = errors.variance / (1 - errors.persistence) ** 2 / counts
        variances = units**2 * (errors.own_share * sampling + slack(plug_ins.mean_slack))
        charge += pooling_charge(means, variances, float(np.median(sds)))
        shared = max(len(sds) - (len(sds) - 1) * errors.own_share, _LEAST_SHARE)
        variances = shared * sampling + slack(plug_ins.mean_slack)
        charge += _common_charge(units**2 * variances, _COMMON_MEAN_SD * float(np.nanstd(cells)))
        if plug_ins.has_intercept:  # which has paid this much, on the modelled scale
            charge -= _common_charge(variances, _COMMON_MEAN_SD)
    if takes_scales:
        variances = errors.own_share / (1 + errors.own_share) / counts + slack(plug_ins.log_scale_slack)
        charge += pooling_charge(np.log(sds), variances, 1.0)
        if not plug_ins.learns_noise:
            charge += _common_charge(0.5 / counts + slack(plug_ins.log_scale_slack), _COMMON_LOG_SCALE_SD)
    return charge
