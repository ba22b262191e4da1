"""What a user should know about fitted spatial weights."""

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.models.parts.noises import unequal_scales
from spillover.models.spatial.filter import SamplerDiagnostics, is_sparse
from spillover.models.spatial.options import SAMPLED
from spillover.models.spatial.state_space import SpatialStateSpace

FEWEST_FOUNDERS = 30  # first particles with descendants, below which their spread says little of the posterior's
_PERSISTENT = 0.5  # the lag-one autocorrelation from which shared trends are likely to pass for links
_ALIKE = 0.999  # the correlation from which two series count as copies
_FEWEST_PAIRED = 5  # observations of a pair, since fewer can correlate so highly by chance
_MEMBERS_PER_WEIGHT = 15  # a smaller ensemble estimates the covariance so poorly that it collapses


def notes(space: SpatialStateSpace, method: str) -> list[str]:
    model, panel = space.model, space.panel
    missing = int(np.isnan(panel.values).sum())
    unused = [name for name in panel.networks if name not in (*model.basis, model.candidates)] + list(panel.covariates)
    has_sparse_prior = is_sparse(space, method)
    conditions = {
        "Series that move together contemporaneously hardly show which drives which. Read an edge together with its "
        "reverse: the probability is that their sum has the sign of its mean.": not (model.symmetric or model.basis),
        "The intervals are approximate, and take the hyperparameters as known.": True,
        "The sparse prior shapes the weights and rho, but not the mean row sum or the forecasts.": has_sparse_prior,
        "Checks, comparisons and backtests use the Gaussian filter of the same model.": method in SAMPLED,
        "At this size each row of W has a covariance of its own, which is an approximation.": space.is_doubled,
        "The regression form (M1) has the data on both sides. Its weights are biased, their intervals miss too "
        "often, and its forecasts use only the own lags and the covariance of past errors.": model.order is not None,
        "Each weight was smoothed on its own, which is an approximation.": method in SAMPLED,
        "Variational SMC is tuned on all the data, so its filtered weights have seen them too.": method
        == "variational",
        f"{counted(missing, 'missing value')} left unscored. As a regressor or a lag, each is its nowcast, or its "
        "series' centre at the first time step.": missing and (model.own_lag or model.order is not None),
        f"Not used by this model: {listing(unused)}.": unused,
    }
    return [note for note, applies in conditions.items() if applies]


def data_warnings(space: SpatialStateSpace) -> list[str]:
    frame = pd.DataFrame(space.panel.values, columns=space.panel.nodes)
    found = unequal_scales(space.panel.values, space.panel.nodes)
    standard = (frame - frame.mean()) / frame.std()
    if not space.model.own_lag and (memory := (standard * standard.shift()).mean().median()) > _PERSISTENT:
        found.append(
            f"The typical series has an autocorrelation of {memory:.2f}, so shared trends will pass for links, and "
            "the intervals are too narrow. Difference the series (`transform`), or add `own_lag`."
        )
    overlap = np.where(space.layout.allowed, space.overlap, np.inf)
    if overlap.min() < len(space.observed) / 2 and not space.layout.mixed:
        first, second = np.unravel_index(overlap.argmin(), overlap.shape)
        found.append(
            f"'{frame.columns[first]}' and '{frame.columns[second]}' are observed together at {overlap.min():.0f} of "
            f"{len(space.observed)} time steps. Weights that the data leave free make up for the shared noise "
            "variance, and can pass for links. Exclude the short series, or fit the period that all share."
        )
    for first, second in np.argwhere(np.triu(frame.corr(min_periods=_FEWEST_PAIRED).abs().to_numpy() > _ALIKE, 1))[:1]:
        found.append(
            f"'{frame.columns[first]}' and '{frame.columns[second]}' nearly repeat each other, which makes I - W "
            "all but singular. Exclude one."
        )
    return found


def filter_warnings(
    space: SpatialStateSpace, method: str, last_weights: np.ndarray, sampler: SamplerDiagnostics, converged: bool
) -> list[str]:
    found = []
    weights = np.zeros(space.layout.allowed.shape)
    weights[space.layout.allowed] = last_weights
    if (radius := np.linalg.eigvals(weights).real.max()) >= 1:
        remedy = (
            "Difference the series. If they grow calmer or wilder over time, the weights take that up: fix a small "
            "`state_sd`, or fit a steadier period. If it is only just past 1, try `sparse=False`."
        )
        found.append(
            f"The last W has an eigenvalue of {radius:.3f}, so I - W is past being singular, and W cannot be read as "
            f"spillovers that die out. {remedy if method == 'likelihood' else 'Use the likelihood filter.'}"
        )
    if sampler.founders is not None and sampler.founders < FEWEST_FOUNDERS:
        found.append(
            f"The particles collapsed: all descend from about {sampler.founders:.0f} of the first "
            f"{space.model.particles:,}. The sds are far too small and the evidence is only a lower bound. Use the "
            "likelihood filter, or far fewer weights (`basis`)."
        )
    slots = space.layout.shape[1]
    if method == "ensemble" and space.model.particles < _MEMBERS_PER_WEIGHT * slots:
        found.append(
            f"An ensemble of {space.model.particles:,} is too small for {slots:,} weights, and its "
            f"sds will collapse. Take {_MEMBERS_PER_WEIGHT} members a weight (`particles`), or the extended filter."
        )
    if not converged:
        found.append(
            "The search for the hyperparameters did not converge, so the model may not suit these data. Difference "
            "and standardise the series, or fix `state_sd` and `noise_sd`."
        )
    return found


def of_sampler(sampler: SamplerDiagnostics) -> dict[str, str]:
    found = {}
    if sampler.effective_share is not None and sampler.founders is not None:
        found["Smallest effective share of the particles"] = f"{sampler.effective_share.min():.1%}"
        found["First particles with descendants, in effect"] = f"{sampler.founders:,.0f}"
    if sampler.bound is not None:
        found["Variational bound, first and last"] = f"{sampler.bound[0]:,.1f} and {sampler.bound[-1]:,.1f}"
    return found
