"""Effects pooled over observations: by distance from the treated nodes, and by time since the treatment's start."""

import numpy as np
import pandas as pd

from spillover.analysis.causal.effects import Effects
from spillover.analysis.causal.outcomes import LEFT_OUT, Sums, interval


def ring_name(hop: int) -> str:
    return f"hop {hop}" if hop else "direct"


class PooledEffects(Effects):
    def _by_ring(self, scale: str | None, period: str) -> Sums:
        """With a last group that holds them all."""
        counted = self._in_period(period)
        rings = self._sums(scale, np.where(counted, self._hops, LEFT_OUT).astype(int), self._model.reach + 1)
        return rings.joined(self._sums(scale, np.where(counted, 0, LEFT_OUT), 1))

    def by_exposure(self, *, period: str = "during", scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """The effect on the treated series, on each ring of their neighbours, and on them all, from joint draws.

        Parameters
        ----------
        period
            ``"during"`` the treatment, ``"after"`` its end, or ``"all"``.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``direct``, ``hop 1``, ..., ``total``. ``mean, lower, upper`` are of the average effect per node
            and time step, and ``sum, sum_lower, sum_upper`` of its sum. ``relative`` is the median fraction of the
            counterfactual, and ``nodes`` counts the series.
        """
        sums, relative = self._with_relative(lambda each: self._by_ring(each, period), scale)
        summed = dict(zip(("sum", "sum_lower", "sum_upper"), interval(sums.effects, level).values(), strict=True))
        names = pd.Index([*map(ring_name, range(self._model.reach + 1)), "total"], name="exposure")
        return pd.DataFrame(
            interval(sums.averages, level) | summed | {"relative": relative, "nodes": sums.nodes}, names
        )

    @property
    def _event_times(self) -> np.ndarray:
        """(time, series) time steps since a treated series' own start; negative before that, and for any other."""
        return (self._hops == 0).cumsum(axis=0) - 1
