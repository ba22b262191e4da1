"""Sequential checks of an intervention's design (Vrotsos and West 2024, sections 4 and 5).

The monitor is a running Bayes factor for a change in the treated series' equations. The interference test asks whether
any control departed from what the other controls predict of it, as it would if the intervention had reached it.
With a network, the controls nearest to the affected nodes are also tested together.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from spillover.analysis.causal.pooling import PooledEffects
from spillover.data.errors import InputError, counted, require_choice, require_level
from spillover.data.time.calendar import position_of
from spillover.models.counterfactual.options import MONITORS
from spillover.models.options import as_tuple
from spillover.models.synthetic_control.contrasts import FEWEST_STEPS

_INTERFERENCE_LEVEL = 0.01  # for all the controls together; strict, since a warning asks users to drop a control
RING_LEVEL = 0.05  # of the pooled test, which is a single one
POWER = 0.8  # with which a test sees the shift that is called detectable
_MATERIAL = 0.1  # of an interval's half width; a suspect control that moves the effect by less is only noted
_MATERIAL_QUANTILES = 0.05, 0.95  # of that interval, so that a warning does not depend on the level asked for


class MonitoredEffects(PooledEffects):
    def _log_ratios(self, values: np.ndarray, against: str | None, ignore: Sequence[Any] | None) -> np.ndarray:
        require_choice("monitor", against := against or self._model.monitor, MONITORS)
        ratios = values[:, 0] - values[:, 1 + MONITORS.index(against)]
        for time in self._model.ignore if ignore is None else as_tuple(ignore):
            ratios[position_of(time, self.times, "The time to ignore")] = 0
        return ratios

    def monitor(self, *, against: str | None = None, ignore: Sequence[Any] | None = None) -> pd.DataFrame:
        """The running probability of the outcome-adaptive model, from even odds.

        Parameters
        ----------
        against
            ``"baseline"``, the same filter without the lower discount, or ``"counterfactual"``, that model's own
            density at the outcomes.
        ignore
            Labels of time steps that count for neither model.

        Returns
        -------
        pandas.DataFrame
            ``time, probability, log_bayes_factor``.
        """
        total = self._log_ratios(self._post_period.evidences, against, ignore).cumsum()
        return pd.DataFrame({"time": self.times, "probability": expit(total), "log_bayes_factor": total})

    def monitor_shares(self, *, against: str | None = None, ignore: Sequence[Any] | None = None) -> pd.DataFrame:
        """Each series' part of each time step's log Bayes factor.

        Parameters
        ----------
        against, ignore
            As for `monitor`.

        Returns
        -------
        pandas.DataFrame
            The entry with no node is the rest: the determinant's part, and that of missing values.
        """
        shares = self._log_ratios(self._post_period.densities, against, ignore)
        shares = np.column_stack(
            [shares, self._log_ratios(self._post_period.evidences, against, ignore) - np.nansum(shares, axis=1)]
        )
        nodes = np.tile([*self.fit.panel.nodes, ""], len(self.times))
        return pd.DataFrame(
            {"time": self.times.repeat(shares.shape[1]), "node": nodes, "log_bayes_factor": shares.ravel()}
        )

    def interference(self, *, pooled: bool = False, level: float = 0.9) -> pd.DataFrame:
        """Test whether each control kept to what the others predict of it. A change that all share goes unseen.

        Parameters
        ----------
        pooled
            Test instead the mean of the controls that are one hop beyond `exposure_hops`, against those further away.
        level
            The probability that the pooled shift's interval holds.

        Returns
        -------
        pandas.DataFrame
            ``node, shift, p_value, suspect``. ``shift`` is the sum of a control's errors since the intervention, as a
            standard normal. The p-values are adjusted for the number of controls. If `pooled`, one row:
            ``hop, nodes, mean, lower, upper, p_value, suspect, detectable``. The shift, and the smallest that the test
            would see four times in five, are per node and time step, in the original units or under a transform their
            logs.
        """
        if pooled:
            return self._pooled_test(level)
        shift = self._posterior.control_placebos.scores
        p_value = np.minimum(2 * ndtr(-np.abs(shift)) * len(shift), 1)
        return pd.DataFrame(
            {"node": self.controls, "shift": shift, "p_value": p_value, "suspect": p_value < _INTERFERENCE_LEVEL}
        )

    @property
    def _why_not_pooled(self) -> str:
        """Where there is no `next_ring`."""
        if not self.fit.panel.networks:
            return "the panel has no `network`"
        if not len(self._posterior.exposure.ring(self._model.reach + 1)):
            return "no edge leads from an affected node to a control"
        return (
            f"the controls {counted(self._model.reach + 1, 'hop')} away, and those beyond, need {FEWEST_STEPS} mostly "
            "observed time steps before the intervention, and one during it"
        )

    def _pooled_test(self, level: float) -> pd.DataFrame:
        require_level(level)
        if (ring := self._posterior.next_ring) is None:
            raise InputError(f"The pooled test cannot run: {self._why_not_pooled}.")
        width = ring.half_width(level)
        row: dict[str, float] = {"hop": self._model.reach + 1, "nodes": ring.nodes}
        row |= {"mean": ring.mean, "lower": ring.mean - width, "upper": ring.mean + width, "p_value": ring.p_value}
        row |= {"suspect": ring.p_value < RING_LEVEL, "detectable": ring.detectable(RING_LEVEL, POWER)}
        return pd.DataFrame([row])

    @property
    def _detectable_in_a_control(self) -> float:
        """The lasting shift in a typical control's levels that its own test would see; NaN if none was tested."""
        found = self._posterior.control_placebos
        if not (is_tested := np.abs(found.scores) > 0).any():
            return np.nan
        sd = np.median(np.abs(found.effects[is_tested] / found.scores[is_tested])) / len(found.paths)
        return float(sd * (ndtri(POWER) - ndtri(_INTERFERENCE_LEVEL / 2 / len(found.scores))))

    @cached_property
    def _suspects(self) -> tuple[pd.Index, pd.Index]:
        """The controls that departed from their forecasts: those that move the counterfactual, and the rest."""
        is_suspect = self.interference()["suspect"].to_numpy()
        matters = self._posterior.is_influential(self._tolerance) if is_suspect.any() else is_suspect
        return self.controls[is_suspect & matters], self.controls[is_suspect & ~matters]

    def _tolerance(self) -> np.ndarray:
        """A bias in each treated series' summed levels that is small beside their uncertainty."""
        running = np.array([each.untreated for each in self._running_sums("transformed", self._affected)])
        sums = running.sum(axis=0) if self.fit.panel.transform.steps_lost else running[-1]
        return _MATERIAL * np.ptp(np.quantile(sums, _MATERIAL_QUANTILES, axis=0), axis=0) / 2
