"""Rolling-origin evaluation of one model (Tashman 2000).

The model learns its hyperparameters from the time steps before the first origin. It then filters on, and simulates
paths from each origin. Each forecast is scored on the transformed scale by its log density, its CRPS, pinball losses
and a randomised PIT (Gneiting and Raftery 2007). Totals and groups are summed within each path, and scored on the
original scale; they have no density.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from spillover.data.alignment.sums import Aggregates
from spillover.data.errors import InputError, StatisticalWarning
from spillover.data.panel import Panel
from spillover.filters.numerics.smoothing import exponential_means
from spillover.inference import fitting
from spillover.inference.checking.residuals import randomised_rank
from spillover.inference.forecasting import EXPLOSIVE
from spillover.inference.forecasts.quantiles import HUB_LEVELS, quantile_ranks, ranks_of
from spillover.models.core.model import Model, Trainable
from spillover.models.core.origins import Forecaster, Origin, OriginRequest, Simulated

BY_OBSERVATION = ("mean", "median", "lower", "upper", "log_score", "crps", "pit", "scaled_pinball", "wis")
BY_SUM = ("observed", "mean", "median", "lower", "upper", "crps", "pit", "wis")
_DECILES = np.arange(1, 10) / 10
BY_TARGET = ("joint_log_score", "joint_draws", "explosion_probability")
CARRIED, REALIZED = "carried", "realized"  # the network of the future time steps


class Job(NamedTuple):
    """It learns from the time steps before the first of `origins`, each the position of one not yet seen."""

    name: str
    model: Trainable
    panel: Panel
    origins: range
    first_target: int
    horizons: tuple[int, ...]
    draws: int
    level: float
    seed: int
    future_networks: tuple[str, ...] = (CARRIED,)
    sums: Aggregates | None = None


class Outcome(NamedTuple):
    scores: dict[str, xr.Dataset]  # for each future network, by horizon, target and node; NaN for other jobs' targets
    warnings: list[str]


def trained(name: str, model: Trainable, panel: Panel, length: int, seed: int) -> tuple[Forecaster, Panel, list[str]]:
    """What it learns from the first `length` time steps alone, the panel standardised on them, and any warnings."""
    known = model.prepared(panel.head(length))
    panel = panel._omitting(known._omissions.cells)
    if known.transform.centre is not None and panel.transform.centre is None:
        panel = panel._standardized()
    elif known.transform.spread is not None and panel.transform.spread is None:
        panel = panel._scaled(known.transform.spread)
    panel = panel.standardized_on(length)
    known = panel.head(length)
    known = known.with_networks({key: each.until(known.times[-1]) for key, each in known.networks.items()})
    try:
        if (forecaster := model.train(known, np.random.default_rng([seed, length]))) is not None:
            return forecaster, panel, forecaster.warnings
        assert isinstance(model, Model)
        with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
            fit = fitting.fit(model, known, seed=seed, progress=False)
    except InputError as error:
        raise InputError(
            f"'{name}' cannot learn from the {length} time steps before its first forecast; a smaller `last` leaves it "
            f"more. On those: {error}"
        ) from error
    return fit._posterior, panel, fit.warnings


def _pinball(ordered: np.ndarray, observed: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The mean over the `levels`, for (N, draw) sorted draws."""
    errors = observed[:, None] - ordered[:, ranks_of(ordered.shape[1], levels)]
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)


def _mean_changes(panel: Panel) -> np.ndarray:
    """(T, N): each node's mean absolute change so far, on the transformed scale; NaN if it has had none."""
    changes = np.abs(np.diff(panel.transform.unstandardize(panel.values), axis=0, prepend=np.nan))
    means = exponential_means(changes, 1.0)
    return np.where(means > 0, means, np.nan)


def _of_draws(job: Job, ordered: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """The scores that need only the (N, draw) sorted draws."""
    from scoringrules import crps_ensemble

    return {
        **dict(zip(("median", "lower", "upper"), ordered[:, quantile_ranks(job.draws, job.level)].T, strict=True)),
        "crps": crps_ensemble(observed, ordered, sorted_ensemble=True, estimator="pwm"),
        "wis": 2 * _pinball(ordered, observed, np.array(HUB_LEVELS)),
        "pit": randomised_rank(ordered.T, observed, rng),
    }


def _of_sums(job: Job, drawn: np.ndarray, outcome: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """From original values. A member that is missing is left out of the draws and of the outcome alike."""
    assert job.sums
    is_seen = ~np.isnan(outcome)
    observed = np.where(job.sums.of(is_seen) > 0, job.sums.of(np.where(is_seen, outcome, 0)), np.nan)
    ordered = np.sort(job.sums.of(np.where(is_seen, drawn, 0)).T)
    found = {"observed": observed, "mean": ordered.mean(axis=1), **_of_draws(job, ordered, observed, rng)}
    return {f"sum_{name}": np.where(np.isnan(observed), np.nan, each) for name, each in found.items()}


def _scored(job: Job, panel: Panel, row: Simulated, target: int, rng: np.random.Generator) -> dict[str, Any]:
    """On the transformed scale."""
    transform, modelled = panel.transform, panel.values[target]
    observed, ordered = transform.unstandardize(modelled), np.sort(transform.unstandardize(row.values).T.copy())
    marginal, joints = row.distribution.log_density(modelled)
    log_spread = 0.0 if transform.spread is None else np.log(transform.spread)
    total, weights = logsumexp(joints), np.exp(joints - joints.max())
    return {
        "mean": transform.unstandardize(row.distribution.mean.mean(axis=0)),
        **_of_draws(job, ordered, observed, rng),
        "log_score": marginal - log_spread,
        "pinball": _pinball(ordered, observed, _DECILES),
        "joint_log_score": total - np.log(len(joints)) + transform.log_jacobian(~np.isnan(marginal)),
        "joint_draws": weights.sum() ** 2 / (weights @ weights),
    }


def _from_origin(
    job: Job, panel: Panel, origin: Origin, end: int, is_whole: bool, change: np.ndarray, out: xr.Dataset
) -> None:
    wanted = [h for h in job.horizons if job.first_target <= end + h - 1 < len(panel.times)]
    if not wanted:
        return
    # Each origin has its own stream, and scoring another, so no forecast depends on which others are made.
    rng, ties, ties_of_sums = np.random.default_rng([job.seed, end]).spawn(3)
    transform = panel.transform
    original = panel.original[None, None, end - 1 + transform.steps_lost]
    limit = EXPLOSIVE * (np.nanmax(np.abs(panel.values[:end])) or 1.0)
    for ahead, row in enumerate(origin.roll(max(wanted), job.draws, rng), 1):
        if job.sums:
            original = transform.undone(transform.unstandardize(row.values)[:, None], original)
        if ahead in wanted:
            target = end + ahead - 1
            found = _scored(job, panel, row, target, ties)
            found["scaled_pinball"] = found.pop("pinball") / change
            found["explosion_probability"] = np.mean((np.abs(row.values) > limit).any(axis=1) | row.is_capped)
            if job.sums:
                found |= _of_sums(job, original[:, 0], panel.original[target + transform.steps_lost], ties_of_sums)
            if ahead == 1 and is_whole and np.isfinite(origin.log_density):
                log_jacobian = panel.transform.log_jacobian(~np.isnan(found["log_score"]))
                found["joint_log_score"] = origin.log_density + log_jacobian
                found["joint_draws"] = np.array(np.inf)
            for name, values in found.items():
                out[name].to_numpy()[job.horizons.index(ahead), target - job.first_target] = values


def _scores(job: Job, forecaster: Forecaster, panel: Panel, request: OriginRequest) -> xr.Dataset:
    dims = "horizon", "time", "node"
    shape = len(job.horizons), len(panel.times) - job.first_target, len(panel.nodes)
    out = xr.Dataset(
        {name: (dims, np.full(shape, np.nan)) for name in BY_OBSERVATION}
        | {name: (dims[:2], np.full(shape[:2], np.nan)) for name in BY_TARGET}
    )
    if job.sums:
        for name in BY_SUM:
            out[f"sum_{name}"] = ("horizon", "time", "group"), np.full((*shape[:2], len(job.sums.names)), np.nan)
    origins = forecaster.origins(panel, request, np.random.default_rng([job.seed]))
    # The filter's own joint density leaves out any observation that lacks a lag.
    is_whole = np.ones(len(panel.times), bool)
    if np.isnan(panel.values).any():
        is_whole = (forecaster.modelled(panel) | np.isnan(panel.values)).all(axis=1)
    changes = _mean_changes(panel)
    with np.errstate(all="ignore"):
        for end, origin in zip(job.origins, origins, strict=False):
            _from_origin(job, panel, origin, end, is_whole[end], changes[end - 1], out)
    return out


def run(job: Job) -> Outcome:
    """One fit serves each future network. A model that cannot take the realised one carries the last known."""
    forecaster, panel, cautions = trained(job.name, job.model, job.panel, job.origins[0], job.seed)
    scores = {
        kind: _scores(job, forecaster, panel, OriginRequest(job.origins[0], realized_networks=kind == REALIZED))
        for kind in (job.future_networks if forecaster.takes_realized_networks else (CARRIED,))
    }
    return Outcome(scores, cautions)
