"""Whether a sampler's draws can be trusted, and what to do when they cannot."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spillover.data.errors import counted

MOST_RHAT = 1.01  # as Vehtari and others (2021) recommend
LEAST_ESS = 400  # likewise, for four chains
LEAST_WEIGHT_SHARE = 0.1  # of the draws; below it the importance weights' own variance is poorly estimated


@dataclass(frozen=True)
class Diagnostics:
    """Over all hyperparameters and paths. `saturated` counts the draws that NUTS cut short at its largest tree depth.
    `weight_share` is the effective share of the draws that updates since sampling have left; `min_ess` includes it."""

    max_rhat: float
    min_ess: float
    divergences: int
    saturated: int = 0
    weight_share: float = 1.0

    @classmethod
    def of(cls, posterior: xr.Dataset, sample_stats: xr.Dataset) -> "Diagnostics":
        from arviz_stats.base import array_stats

        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        # The indicators of breaks are judged through the paths and their number.
        numbers = [array.to_numpy().reshape(shape) for array in posterior.values() if array.dtype != bool]
        columns = np.concatenate(numbers, axis=2)
        trouble = [int(np.sum(sample_stats.get(name, 0))) for name in ("diverging", "reached_max_treedepth")]
        varies = np.ptp(columns, axis=(0, 1)) > 0
        if not varies.any():
            return cls(np.nan, 1.0, *trouble)
        # Two random contrasts tell apart all but the copies of a static coefficient, which need checking once.
        columns, contrasts = columns[..., varies], np.random.default_rng(0).standard_normal((2, *shape[:2]))
        contrasts -= contrasts.mean(axis=(1, 2), keepdims=True)
        distinct = np.unique(np.tensordot(contrasts, columns).astype(np.float32), axis=1, return_index=True)[1]
        columns = np.ascontiguousarray(np.moveaxis(columns[..., distinct], 2, 0))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            rhat = array_stats.rhat(columns).max() if shape[0] > 1 else np.nan
            return cls(float(rhat), float(array_stats.ess(columns, method="bulk").min()), *trouble)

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
        elif self.max_rhat >= MOST_RHAT:
            found.append(
                f"The chains disagree (R-hat {self.max_rhat:.3f}; it should be below {MOST_RHAT}). Take more "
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
