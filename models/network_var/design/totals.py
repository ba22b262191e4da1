"""Known sums over the nodes: s = S y + noise (Papamichalis, Ruane and Papamichalis 2025, eq. 16).

The paper's eq. 17 takes s and y as independent, which counts the cells' noise twice. Given the observed cells, a sum
speaks only of the missing ones, so it stands in their place, scaled to have the same noise as a cell.
"""

from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.panel import Panel
from spillover.models.network_var.options import NetworkOptions

_NEGLIGIBLE, _ROUNDING = 1e-10, 0.05


class Totals(NamedTuple):
    weights: np.ndarray  # (M, N) S
    observed: np.ndarray  # (T, M), NaN where unknown
    cells: np.ndarray  # (T, N) the panel's
    sd: float
    relative_sd: float  # to the cells' noise

    @classmethod
    def of(cls, model: NetworkOptions, panel: Panel, noise_sd: float) -> "Totals":
        if not panel.transform.is_identity:
            raise InputError("Known totals add up the cells as they are. Drop the transform and the standardisation.")
        known = panel.covariates
        if unknown := [name for pair in model.totals.items() for name in pair if name and name not in known]:
            raise InputError(
                f"The panel has no covariate {with_near_matches(unknown, known)}. Give the totals as covariates."
            )
        wrong = [name for name in model.totals if known[name].values.shape[1] > 1 or known[name].times is None]
        wrong += [
            name
            for name in model.totals.values()
            if name and (known[name].times is not None or np.isnan(known[name].values).any())
        ]
        if wrong:
            raise InputError(
                f"A total has one value a time, and its weights one for every node; {listing(wrong)} does not."
            )
        weights = [known[name].values[0] if name else np.ones(len(panel.nodes)) for name in model.totals.values()]
        observed = np.hstack([known[name].at(panel.times) for name in model.totals])
        for name, each, sums in zip(model.totals, weights, observed.T, strict=True):
            errors = sums - panel.values[:, each != 0] @ each[each != 0]
            errors = errors[~np.isnan(errors)]
            slack = 4 * model.total_sd + _ROUNDING * noise_sd * np.linalg.norm(each)
            if len(errors) and (size := np.sqrt(np.mean(errors**2))) > slack:
                raise InputError(
                    f"On complete rows, '{name}' is typically {size:.3g} from the nodes' sum. If it covers other "
                    "nodes, correct it; if it is measured with error, give that sd as total_sd (--total-sd)."
                )
        return cls(np.array(weights), observed, panel.values, model.total_sd, model.total_sd / noise_sd)

    def _about(self, position: int, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums that touch none of the `unknown` cells: their weights on the missing cells, what the observed
        cells leave of them, and that remainder's covariance over the cells' variance."""
        row = self.cells[position]
        usable = ~np.isnan(self.observed[position]) & ~self.weights[:, unknown].any(axis=1)
        weights = self.weights[usable][:, np.isnan(row) & ~unknown]
        rest = self.observed[position, usable] - self.weights[usable] @ np.nan_to_num(row)
        return weights, rest, weights @ weights.T + self.relative_sd**2 * np.eye(len(weights))

    def stand_in(self, position: int, response: np.ndarray, design: np.ndarray, offset: np.ndarray) -> None:
        """Write independent pseudo-cells into the places of missing cells of a row's (N,) and (K, N) arrays."""
        missing = np.isnan(response)
        unknown = missing & np.isnan(design.sum(axis=0) + offset)
        weights, rest, covariance = self._about(position, unknown)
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

    def imposed(self, position: int, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, N) completed rows, with their missing cells moved to their law given the sums."""
        unknown = np.isnan(cells[0])
        weights, rest, covariance = self._about(position, unknown)
        moved = np.isnan(self.cells[position]) & ~unknown
        surprise = rest - cells[:, moved] @ weights.T - self.sd * rng.standard_normal((len(cells), len(rest)))
        cells[:, moved] += surprise @ np.linalg.pinv(covariance, _NEGLIGIBLE, hermitian=True) @ weights
        return cells
