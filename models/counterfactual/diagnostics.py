"""Notes and warnings on a counterfactual."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from spillover.data.errors import counted, listing
from spillover.data.panel import Panel
from spillover.filters.sgdlm.system import adjacency
from spillover.models.sgdlm.design import Equations
from spillover.models.synthetic_control.design import Study

_ROUNDING = 1e-9  # the relative difference below which two values are the same
_FEWEST_ANCESTORS = 100  # distinct paths, below which the tails of a cumulative effect are rough
_PERSISTENCE_LEVEL = 0.01  # of the test for autocorrelated errors, for all the treated series together


def unlinked(equations: Equations, parents: np.ndarray, treated: np.ndarray) -> list[str]:
    _, labels = connected_components(adjacency(np.hstack([parents, equations.lags.series])), directed=False)
    alone = treated[~np.isin(labels[treated], np.delete(labels, treated))]
    if not len(alone):
        return []
    return [
        f"No parent or lag links {listing(equations.panel.nodes[alone])} to a control, so the counterfactual is "
        "only a forecast from the past. Give `parents`, or find controls that move with it."
    ]


def unused_copies(panel: Panel, starts: np.ndarray, parents: np.ndarray) -> list[str]:
    """Selection passes over a series' exact copy, which would leave its equation no noise."""
    is_control, earlier, found = starts == len(panel.times), panel.values[: starts.min()], []
    for series in np.flatnonzero(~is_control):
        is_equal = np.isclose(earlier, earlier[:, [series]], rtol=_ROUNDING, atol=0, equal_nan=True)
        is_copy = is_control & is_equal.all(axis=0)
        if is_copy.any() and not is_copy[parents[series][parents[series] >= 0]].any():
            found.append(
                f"{listing(panel.nodes[is_copy])} equals '{panel.nodes[series]}' before the intervention, but is "
                "not its parent. Give no parents, so that it is used."
            )
    return found


def persistent_errors(ranks: np.ndarray, treated: np.ndarray, panel: Panel) -> list[str]:
    """Autocorrelated errors add up faster than the model expects."""
    scores = ndtri(np.clip(ranks[:, treated], 1e-15, 1 - 1e-15))
    pairs = scores[1:] * scores[:-1]
    correlation = np.nansum(pairs, axis=0) / np.maximum(np.nansum(scores**2, axis=0), 1e-300)
    evident = correlation * np.sqrt((~np.isnan(pairs)).sum(axis=0)) > -ndtri(_PERSISTENCE_LEVEL / len(treated))
    if not evident.any():
        return []
    return [
        f"Before the intervention, the errors of {listing(panel.nodes[treated[evident]])} persist over time, so the "
        "intervals are too narrow. Add a local level (`wandering_level`), or give no parents."
    ]


def few_ancestors(ancestors: np.ndarray) -> list[str]:
    alive = np.arange(ancestors.shape[1])
    for parents in ancestors[:0:-1]:
        alive = np.unique(parents[alive])
    if len(alive) >= min(_FEWEST_ANCESTORS, ancestors.shape[1] // 2):
        return []
    return [
        f"Only {len(alive)} distinct paths reach back to the intervention, so cumulative effects are rough. Use more "
        "`samples`, or a graph in which no control has a treated parent."
    ]


def donor_notes(study: Study) -> list[str]:
    notes = [
        "The counterfactual averages many regressions, weighted by their pre-period fit and by the controls' placebos. "
        "Those use the controls' post-period, so new data can revise earlier effects.",
        "Forecasts, and the fit's own coefficients and parents, are those of a simultaneous graphical dynamic linear "
        "model (SGDLM) of all the series. The effects do not depend on its coefficients.",
    ]
    if study.is_count:
        notes.append(
            "The values are counts, so each counterfactual draw is censored at zero, in a way that keeps the mean, "
            "and rounded. This is an approximation."
        )
    if gaps := int(np.isnan(study.levels[:, study.controls]).sum()):
        notes.append(f"The controls' {counted(gaps, 'missing value')} were interpolated. This is an approximation.")
    if blind := max(int(study.lacks_donors(each)[study.starts[each] :].sum()) for each in study.treated):
        notes.append(f"No control was observed at {counted(blind, 'time step')}, so the intervals there were widened.")
    return notes


def donor_warnings(study: Study, covariates: list[str]) -> list[str]:
    panel, found = study.panel, []
    if not len(study.controls):
        found.append(
            "No donor remains, so each counterfactual is only a forecast from the series' own past, and any other "
            "change in this time counts as part of the effect. Add series that are further away, if there are any."
        )
    earlier = study.levels[: study.first, study.treated]
    if (is_sparse := (earlier == 0).sum(axis=0) > (~np.isnan(earlier)).sum(axis=0) / 2).any():
        found.append(
            f"{listing(panel.nodes[study.treated][is_sparse])} is mostly zero before the intervention, which normal "
            "errors fit badly, so the intervals are rough. Aggregate over time or series until few values are zero."
        )
    for name in covariates:
        values = panel.covariates[name].at(panel.times)
        before = values[: study.first - panel.transform.steps_lost]
        if np.allclose(before, before[0], _ROUNDING, 0) and not np.allclose(values, before[0], _ROUNDING, 0):
            found.append(
                f"The covariate '{name}' changes only after the intervention, so whatever it did counts as part of the "
                "effect. End the panel before it changes, or accept that."
            )
    return found
