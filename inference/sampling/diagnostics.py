"""Whether a sampler's draws can be trusted, and what to do when they cannot."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtri

from spillover.data.errors import counted

MOST_RHAT = 1.01  # as Vehtari and others (2021) recommend
LEAST_ESS = 400  # likewise, for four chains
LEAST_WEIGHT_SHARE = 0.1  # of the draws; below it the importance weights' own variance is poorly estimated
_BY_CHANCE = 0.01  # the probability that converged chains pass the limit on the largest R-hat
_EFFECTIVE_SHARE = 0.35  # of NUTS's draws, for their distances from the median, which mix the most slowly
_LOOSEST_RHAT = 1.03  # however many the parameters
_SHORTLIST = 50  # columns by each quick measure, for which ArviZ then computes the diagnostics
_BATCHES = 10  # in each chain, whose means give a quick effective sample size


def _distinct_columns(posterior: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """(column, chain, draw) values that vary; and whether each is one of many by time step, node or the like."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
    # The indicators of breaks are judged through the paths and their number.
    numbers = [array.to_numpy().reshape(shape) for array in posterior.values() if array.dtype != bool]
    columns = np.concatenate(numbers, axis=2)
    is_indexed = np.concatenate([np.full(each.shape[2], each.shape[2] > _BATCHES) for each in numbers])
    # Two random contrasts tell apart all but the copies of a static coefficient, which need checking once.
    contrasts = np.random.default_rng(0).standard_normal((2, *shape[:2]))
    contrasts -= contrasts.mean(axis=(1, 2), keepdims=True)
    varying = np.flatnonzero(np.ptp(columns, axis=(0, 1)) > 0)
    keys = np.tensordot(contrasts, columns)[:, varying].astype(np.float32)
    _, firsts, copies = np.unique(keys, axis=1, return_index=True, return_counts=True)
    distinct = varying[firsts]
    return np.moveaxis(columns[..., distinct], 2, 0), is_indexed[distinct] & (copies < _BATCHES)


def _shortlist(columns: np.ndarray, is_indexed: np.ndarray) -> np.ndarray:
    """Ranking the draws of thousands of columns would take longer than sampling them. So plain R-hats, of the values
    and of their distances from the mean, and batch means, pick those that could be the worst."""
    if is_indexed.sum() <= 4 * _SHORTLIST or columns.shape[2] < 2 * _BATCHES:
        return np.arange(len(columns))
    length = columns.shape[2] // _BATCHES * _BATCHES
    centred = columns[..., :length] - columns.mean(axis=(1, 2), keepdims=True)
    measures = []
    for values in (centred, np.abs(centred)):
        batches = values.reshape(len(values), -1, length // _BATCHES).mean(axis=2)
        halves = batches.reshape(len(values), -1, _BATCHES // 2).mean(axis=2)
        variances = values.var(axis=(1, 2)) + 1e-300
        measures += [halves.var(axis=1) / variances, batches.var(axis=1) / variances]
    worst = np.argsort(measures, axis=1)[:, -_SHORTLIST:]
    return np.union1d(np.flatnonzero(~is_indexed), worst)


def _largest_rhat_by_chance(count: int, chains: int, draws: int) -> float:
    """Of so many parameters. Between m half chains with an effective sample size of n in all, R-hat is about
    1 + (chi-squared(m - 1) / (m - 1) - 1) m / 2n."""
    halves, effective = 2 * chains, max(_EFFECTIVE_SHARE * chains * draws, LEAST_ESS)
    excess = (chdtri(halves - 1, _BY_CHANCE / max(count, 1)) / (halves - 1) - 1) * halves / (2 * effective)
    return float(np.clip(1 + excess, MOST_RHAT, _LOOSEST_RHAT)) if count else MOST_RHAT


@dataclass(frozen=True)
class Diagnostics:
    """Over all hyperparameters and paths. `saturated` counts the draws that NUTS cut short at its largest tree depth.
    `weight_share` is the effective share of the draws that updates since sampling have left; `min_ess` includes it.
    `rhat_limit` is above 1.01 where the largest R-hat of many time steps or nodes would pass that by chance."""

    max_rhat: float
    min_ess: float
    divergences: int
    saturated: int = 0
    weight_share: float = 1.0
    rhat_limit: float = MOST_RHAT

    @classmethod
    def of(cls, posterior: xr.Dataset, sample_stats: xr.Dataset) -> "Diagnostics":
        from arviz_stats.base import array_stats

        divergences, saturated = [
            int(np.sum(sample_stats.get(name, 0))) for name in ("diverging", "reached_max_treedepth")
        ]
        columns, is_indexed = _distinct_columns(posterior)
        if not len(columns):
            return cls(np.nan, 1.0, divergences, saturated)
        shortlist = _shortlist(columns, is_indexed)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            ess = array_stats.ess(columns[shortlist], method="bulk")
            rhat = array_stats.rhat(columns[shortlist]) if columns.shape[1] > 1 else np.full(len(ess), np.nan)
        by_chance = _largest_rhat_by_chance(int(is_indexed.sum()), *columns.shape[1:])
        # The draws of a hyperparameter get no allowance.
        is_strict = not (rhat[~is_indexed[shortlist]] < MOST_RHAT).all()
        limit = MOST_RHAT if is_strict else by_chance
        return cls(float(rhat.max()), float(ess.min()), divergences, saturated, rhat_limit=limit)

    @property
    def has_converged(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return self.max_rhat < self.rhat_limit and self.min_ess >= LEAST_ESS

    @property
    def refit_due(self) -> bool:
        """Whether updates have left too few effective draws."""
        return self.weight_share < LEAST_WEIGHT_SHARE

    def warnings(self) -> list[str]:
        """What is wrong with the sampling, and what to do about it.

        Returns
        -------
        list of str
        """
        found = []
        if self.divergences:
            found.append(
                f"{counted(self.divergences, 'draw')} diverged, so part of the posterior may have been missed. Raise "
                "`target_accept` towards 0.99, or simplify the model."
            )
        if self.saturated:
            found.append(
                f"{self.saturated} draws were cut short at the largest tree depth, so the sampler explored slowly. "
                "Warm up for longer (`tune`), or simplify the model."
            )
        if np.isnan(self.max_rhat):
            found.append("R-hat could not be computed. Sample at least two `chains` of some length.")
        elif self.max_rhat >= self.rhat_limit:
            found.append(
                f"The chains disagree (R-hat {self.max_rhat:.3f}; it should be below {self.rhat_limit:.4g}). Take more "
                "`draws`, or hold more coefficients static."
            )
        if self.refit_due:
            found.append(
                f"A refit is due: the data added since sampling leave {self.weight_share:.1%} of the draws "
                "effective, so the intervals cannot be trusted. Fit again on all the data."
            )
        elif not self.min_ess >= LEAST_ESS:
            remedy = "Take more `draws`" if self.weight_share == 1 else "Fit again on all the data"
            found.append(f"Only {self.min_ess:.0f} effective draws, and intervals need about {LEAST_ESS}. {remedy}.")
        return found
