"""Known sums over the nodes, such as a national total (Papamichalis, Ruane and Papamichalis 2025, eq. 16).

    s_t = S y_t + N(0, total_sd^2)

Given the observed nodes, a sum is informative only about the missing ones. So the observed part is subtracted, and the
remainder is whitened into pseudo-observations with the nodes' own noise variance, which take the places of missing
values. The paper's eq. 17 takes s and y as independent instead, which counts the nodes' noise twice.
"""

from collections.abc import Mapping
from copy import copy
from typing import Self

import numpy as np

from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.panel import Panel
from spillover.models.parts.families import Family
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.predictive import Predictive

_NEGLIGIBLE = 1e-10  # a relative eigenvalue that is rounding error, as when two sums say the same
_MOST_ERROR_SDS = 4  # a root mean square error of this many `total_sd` shows that a total covers other nodes
_ROUNDING = 0.05  # the further error that is allowed, in sds of the summed noise, since published figures are rounded


class KnownTotals(ObservationModel):
    """`totals` maps the covariate that holds each sum to the one that holds the nodes' weights in it, or to None."""

    fills_gaps = True
    note = "The evidence includes the totals of time steps with missing values."

    def __init__(self, family: Family, panel: Panel, totals: Mapping[str, str | None], sd: float) -> None:
        super().__init__(family, panel)
        if not panel.transform.is_identity:
            raise InputError("Known totals add up the values as they are. Drop the transform and the standardisation.")
        known = panel.covariates
        if unknown := [name for pair in totals.items() for name in pair if name and name not in known]:
            raise InputError(
                f"The panel has no covariate {with_near_matches(unknown, known)}. Give the totals as covariates."
            )
        wrong = [name for name in totals if known[name].values.shape[1] > 1 or known[name].times is None]
        by_node = filter(None, totals.values())
        wrong += [name for name in by_node if known[name].times is not None or np.isnan(known[name].values).any()]
        if wrong:
            raise InputError(
                f"A total has one value a time, and its weights one for every node; {listing(wrong)} does not."
            )
        ones = np.ones(len(panel.nodes))
        self.names = list(totals)
        self.weights = np.array([known[name].values[0] if name else ones for name in totals.values()])  # (M, N) S
        self.sums = np.hstack([known[name].at(panel.times) for name in totals])  # (T, M), NaN where unknown
        self.sd = sd
        self.relative_sd = np.nan  # to the noise's; see `at_scale`

    def at_scale(self, noise_sd: float) -> Self:
        for name, weights, sums in zip(self.names, self.weights, self.sums.T, strict=True):
            errors = sums - self.panel.values[:, weights != 0] @ weights[weights != 0]
            errors = errors[~np.isnan(errors)]
            slack = _MOST_ERROR_SDS * self.sd + _ROUNDING * noise_sd * np.linalg.norm(weights)
            if len(errors) and (size := np.sqrt(np.mean(errors**2))) > slack:
                raise InputError(
                    f"Where no value is missing, '{name}' is typically {size:.3g} from the nodes' sum. If it covers "
                    "other nodes, correct it; if it is measured with error, give that sd as `total_sd`."
                )
        scaled = copy(self)
        scaled.relative_sd = self.sd / noise_sd
        return scaled

    def _remainders(self, position: int, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the sums that involve no node with an `unknown` predictor: their weights on the missing values, what is
        left of them after the observed values, and that remainder's covariance in units of the noise variance."""
        observed = self.panel.values[position]
        usable = ~np.isnan(self.sums[position]) & ~self.weights[:, unknown].any(axis=1)
        weights = self.weights[usable][:, np.isnan(observed) & ~unknown]
        rest = self.sums[position, usable] - self.weights[usable] @ np.nan_to_num(observed)
        return weights, rest, weights @ weights.T + self.relative_sd**2 * np.eye(len(weights))

    def fill_gaps(self, position: int, response: np.ndarray, design: np.ndarray, offset: np.ndarray) -> None:
        missing = np.isnan(response)
        unknown = missing & np.isnan(design.sum(axis=0) + offset)
        weights, rest, covariance = self._remainders(position, unknown)
        if not weights.any():
            return
        values, vectors = np.linalg.eigh(covariance)
        kept = values > _NEGLIGIBLE * values[-1]
        whitener = (vectors[:, kept] / np.sqrt(values[kept])).T
        left, sizes, _ = np.linalg.svd(whitener @ weights, full_matrices=False)
        whitener = left[:, sizes > _NEGLIGIBLE].T @ whitener
        loading = whitener @ weights
        places = np.flatnonzero(missing & ~unknown)
        slots = places[: len(whitener)]
        response[slots] = whitener @ rest
        design[:, slots] = design[:, places] @ loading.T
        offset[slots] = loading @ offset[places]

    def conditioned(
        self, simulated: np.ndarray, distribution: Predictive, position: int, rng: np.random.Generator
    ) -> np.ndarray:
        completed = super().conditioned(simulated, distribution, position, rng)
        unknown = np.isnan(completed[0])
        weights, rest, covariance = self._remainders(position, unknown)
        moved = np.isnan(self.panel.values[position]) & ~unknown
        gap = rest - completed[:, moved] @ weights.T - self.sd * rng.standard_normal((len(completed), len(rest)))
        completed[:, moved] += gap @ np.linalg.pinv(covariance, _NEGLIGIBLE, hermitian=True) @ weights
        return completed
