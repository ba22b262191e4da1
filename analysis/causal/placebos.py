"""The same analysis where there should be no effect."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover.data.errors import InputError, StatisticalWarning
from spillover.data.panel import Panel
from spillover.models.sgdlm.diagnostics import LEAST_SHARE
from spillover.models.sgdlm.intervention import Intervention
from spillover.models.synthetic_control.placebos import ControlPlacebos

if TYPE_CHECKING:
    from spillover.analysis.causal.counterfactual import Counterfactual

_MOST_RERUNS, _RERUN_CELLS, _RERUN_SAMPLES = 20, 100_000, 500


class Placebo(NamedTuple):
    kind: str
    model: Intervention
    panel: Panel
    nodes: list[str]

    def run(self, seed: int) -> "Counterfactual":
        from spillover.analysis.causal.counterfactual import counterfactual

        assert isinstance(self.model.at, Mapping)
        try:
            with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
                return counterfactual(self.model, self.panel, at=self.model.at, seed=seed, progress=False)
        except InputError as error:
            raise InputError(
                f"The placebo in {self.kind}, at {self.model.at[self.nodes[0]]}, cannot run, so drop the "
                f"placebos: {error}"
            ) from error


def table(seed: int, level: float, placebo: Placebo) -> pd.DataFrame:
    assert isinstance(placebo.model.at, Mapping)
    result = placebo.run(seed)
    found = result.summary(level=level).loc[placebo.nodes].reset_index()
    found.insert(0, "kind", placebo.kind)
    found.insert(2, "at", placebo.model.at[placebo.nodes[0]])
    return found.assign(doubtful=result.effective_share < LEAST_SHARE)


class ControlRecord(NamedTuple):
    """How an analysis does on a panel's controls."""

    missed: np.ndarray  # whether each one's interval for the summed effect misses zero
    paths: np.ndarray  # (row, control) cumulative effects of some, in half widths of their last intervals

    @classmethod
    def of_average(cls, placebos: ControlPlacebos, level: float) -> "ControlRecord":
        reach = ndtri((1 + level) / 2)
        return cls(np.abs(placebos.scores[~np.isnan(placebos.scores)]) > reach, placebos.paths / reach)

    @classmethod
    def by_rerunning(cls, placebos: list[Placebo], rows: int, seed: int, level: float) -> "ControlRecord":
        """On as many as the panel's size allows, with few samples."""
        count = min(_MOST_RERUNS, _RERUN_CELLS // placebos[0].panel.values.size, len(placebos)) if placebos else 0
        missed, paths = [], []
        for index in np.linspace(0, len(placebos) - 1, count).round().astype(int):
            placebo = placebos[index]
            quick = placebo._replace(model=replace(placebo.model, samples=min(placebo.model.samples, _RERUN_SAMPLES)))
            result = quick.run(seed)
            effects = result.effects(cumulative=True, scale=result._own_scale(), level=level)
            own = effects[effects["node"] == placebo.nodes[0]]
            if (width := own["upper"].iloc[-1] - own["lower"].iloc[-1]) > 0:
                missed.append(own["lower"].iloc[-1] > 0 or own["upper"].iloc[-1] < 0)
                paths.append(2 * own["median"].to_numpy() / width)
        return cls(np.array(missed, dtype=bool), np.reshape(paths, (len(paths), rows)).T)
