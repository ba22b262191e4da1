"""Placebo studies: the same analysis where the true effect is zero (Abadie, Diamond and Hainmueller 2010).

In time, the intervention is moved back within the pre-period. Across series, each control in turn is taken as treated.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover.analysis.causal.pooling import PooledEffects
from spillover.data.errors import InputError, StatisticalWarning
from spillover.data.panel import Panel
from spillover.data.time.calendar import position_of
from spillover.inference import fitting
from spillover.inference.results.fit import Fit
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.sgdlm.diagnostics import LEAST_SHARE
from spillover.models.synthetic_control.placebos import ControlPlacebos

# Limits on the placebos that a report runs unasked, so that it takes seconds.
_MOST_RERUNS = 20  # controls
_RERUN_OBSERVATIONS = 100_000  # over all of them
_RERUN_SAMPLES = 500  # enough for a 90% interval
_LONGEST_BACKDATING = 3  # by default a placebo in time takes at most one in so many pre-period time steps


def fitted(model: InterventionOptions, panel: Panel, **options: Any) -> Fit:
    """Any standardisation is taken from the pre-period alone."""
    return fitting.fit(model, panel.standardized_on(model.starts(panel).min()), **options)


class Placebo(NamedTuple):
    kind: str
    model: Any  # an `InterventionModel` whose `at` is a mapping
    panel: Panel
    nodes: list[str]

    @classmethod
    def of(
        cls,
        study: PooledEffects,
        kind: str,
        at: Mapping[str, str],
        panel: Panel,
        nodes: list[str],
        until: Mapping[str, str] | None = None,
    ) -> "Placebo":
        model = study._model.for_placebo(type(study._posterior), panel)
        model = replace(model, at=at, until=until, treatment=None, controls=None, treated=None, ignore=())
        if model.reach:  # the rings must be the real ones, though a dated network was different earlier
            name, network = next(iter(panel.networks.items()))
            matrix = study._posterior.exposure.edges.T.tocsr()
            panel = panel.with_networks({name: network.replaced(times=None, matrices=[matrix])})
        return cls(kind, model, panel, nodes)

    def run(self, seed: int) -> PooledEffects:
        try:
            with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
                return PooledEffects(fitted(self.model, self.panel, seed=seed, progress=False))
        except InputError as error:
            raise InputError(
                f"The placebo in {self.kind}, at {self.model.at[self.nodes[0]]}, cannot run, so drop the "
                f"placebos: {error}"
            ) from error


def in_time(study: PooledEffects, at: Any) -> Placebo:
    panel, first = study.fit.panel, study._first
    early = first - max(min(len(study.times), first // _LONGEST_BACKDATING), 1)
    if at is not None:
        early = position_of(at, panel.times[:first], "The placebo")
    starts = dict.fromkeys(study.treated, panel.times.astype(str)[early])
    return Placebo.of(study, "time", starts, panel.head(first), list(study.treated))


def _by_treated(study: PooledEffects, steps: np.ndarray) -> dict[str, str]:
    """The labels of the treated series' among (N,) time steps."""
    panel = study.fit.panel
    return dict(zip(study.treated, panel.times.astype(str)[steps[panel.nodes.isin(study.treated)]], strict=True))


def of_leads(study: PooledEffects, count: int) -> Placebo:
    """Each treatment takes the time steps just before its real start."""
    panel = study.fit.panel
    starts = study._model.treatment_starts(panel)
    before_last = panel.head(starts[starts < len(panel.times)].max())
    return Placebo.of(study, "time", _by_treated(study, starts - count), before_last, list(study.treated))


def across_series(study: PooledEffects) -> list[Placebo]:
    panel, labels = study.fit.panel, study.fit.panel.times.astype(str)
    starts = _by_treated(study, study._model.treatment_starts(panel))
    ends = _by_treated(study, study._model.treatment_ends(panel) - 1)
    first, last = labels[study._first], labels[study._posterior.exposure.end - 1]
    chosen = study.controls if len(study.controls) > 1 else []
    return [Placebo.of(study, "series", starts | {node: first}, panel, [node], ends | {node: last}) for node in chosen]


def table(seed: int, level: float, placebo: Placebo) -> pd.DataFrame:
    result = placebo.run(seed)
    found = result.summary(level=level).loc[placebo.nodes].reset_index()
    found.insert(0, "kind", placebo.kind)
    found.insert(2, "at", placebo.model.at[placebo.nodes[0]])
    return found.assign(doubtful=result.effective_share < LEAST_SHARE)


class ControlRecord(NamedTuple):
    """How an analysis does on a panel's controls."""

    missed: pd.Series  # by control, whether its interval for the summed effect excludes zero
    paths: (
        np.ndarray
    )  # (time under treatment, control) cumulative effects of some, in half widths of their last intervals
    is_own: bool  # whether the estimator ran these placebos itself

    @classmethod
    def of_own(cls, placebos: ControlPlacebos, controls: pd.Index, level: float) -> "ControlRecord":
        reach = ndtri((1 + level) / 2)
        return cls(pd.Series(placebos.scores, controls).dropna().abs() > reach, placebos.paths / reach, True)

    @classmethod
    def by_rerunning(cls, study: PooledEffects, level: float) -> "ControlRecord":
        """On as many controls as the panel's size allows, with few samples."""
        placebos = across_series(study)
        count = min(_MOST_RERUNS, _RERUN_OBSERVATIONS // study.fit.panel.values.size, len(placebos))
        length, missed, paths = study._posterior.exposure.end - study._first, {}, []
        for index in np.linspace(0, len(placebos) - 1, count).round().astype(int):
            placebo = placebos[index]
            quick = placebo._replace(model=replace(placebo.model, samples=min(placebo.model.samples, _RERUN_SAMPLES)))
            result = quick.run(study.fit.seed)
            effects = result.effects(cumulative=True, scale=result._own_scale(), level=level)
            own = effects[effects["node"] == placebo.nodes[0]].head(length)
            if (width := own["upper"].iloc[-1] - own["lower"].iloc[-1]) > 0:
                missed[placebo.nodes[0]] = own["lower"].iloc[-1] > 0 or own["upper"].iloc[-1] < 0
                paths.append(2 * own["median"].to_numpy() / width)
        return cls(pd.Series(missed, dtype=bool), np.reshape(paths, (len(paths), length)).T, False)
