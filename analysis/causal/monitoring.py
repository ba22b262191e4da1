"""Sequential checks of an intervention's design (Vrotsos and West 2024, sections 4 and 5).

The monitor is a running Bayes factor for a change in the treated series' equations. The interference test asks whether
any control departed from what the other controls predict of it, as it would if the intervention had reached it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from spillover.analysis.causal.effects import Effects
from spillover.data.errors import require_choice
from spillover.data.time.calendar import position_of
from spillover.models.counterfactual.options import MONITORS
from spillover.models.options import as_tuple

_INTERFERENCE_LEVEL = 0.01  # for all the controls together; strict, since a warning asks users to drop a control
_MATERIAL = 0.1  # of an interval's half width; a suspect control that moves the effect by less is only noted
_MATERIAL_QUANTILES = 0.05, 0.95  # of that interval, so that a warning does not depend on the level asked for


class MonitoredEffects(Effects):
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

    def interference(self) -> pd.DataFrame:
        """Test whether each control kept to what the others predict of it. A change that all share goes unseen.

        Returns
        -------
        pandas.DataFrame
            ``node, shift, p_value, suspect``. ``shift`` is the sum of a control's errors since the intervention, as a
            standard normal. The p-values are adjusted for the number of controls.
        """
        shift = self._posterior.control_placebos.scores
        p_value = np.minimum(2 * ndtr(-np.abs(shift)) * len(shift), 1)
        return pd.DataFrame(
            {"node": self.controls, "shift": shift, "p_value": p_value, "suspect": p_value < _INTERFERENCE_LEVEL}
        )

    @cached_property
    def _suspects(self) -> tuple[pd.Index, pd.Index]:
        """The controls that departed from their forecasts: those that move the counterfactual, and the rest."""
        is_suspect = self.interference()["suspect"].to_numpy()
        matters = self._posterior.is_influential(self._tolerance) if is_suspect.any() else is_suspect
        return self.controls[is_suspect & matters], self.controls[is_suspect & ~matters]

    def _tolerance(self) -> np.ndarray:
        """A bias in each treated series' summed levels that is small beside their uncertainty."""
        running = np.array([each.untreated for each in self._outcomes("transformed", True)])
        sums = running.sum(axis=0) if self.fit.panel.transform.steps_lost else running[-1]
        return _MATERIAL * np.ptp(np.quantile(sums, _MATERIAL_QUANTILES, axis=0), axis=0) / 2
