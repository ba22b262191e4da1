"""`compare`: which of several fits of the same data to believe, by two criteria.

The marginal likelihoods, cut to the observations that all the fits model, give Bayes factors and posterior
probabilities. Leave-future-out cross-validation (Bürkner, Gabry and Vehtari 2020) refits each model on the earlier
time steps, and sums its one-step log densities over the later ones; stacking (Yao and others 2018) weighs those.
"""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from spillover.data.errors import InputError, StatisticalWarning, counted, listing, require_whole
from spillover.data.panel import Panel
from spillover.inference.backtesting.rolling import trained
from spillover.inference.backtesting.running import require_same_data
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.evidence.penalties import penalised_evidence
from spillover.inference.results.fit import Fit
from spillover.models.core.evidence import Evidence
from spillover.models.core.origins import Forecaster, OriginRequest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_STEPS = 5  # to learn from; fewer would leave only the prior
_FEWEST_PREDICTED = 3  # time steps, for a standard error
_NOTABLE = 1  # a log Bayes factor below this is hardly worth a mention (Kass and Raftery 1995)
_STRONG = 5  # and above this it is very strong, on the same scale


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """The result of `compare`.

    Attributes
    ----------
    running
        Each model's cumulative one-step log density. Its complexity penalty is spread evenly over the observations,
        so the last row is ``log_evidence``. If any model lacks that, all sum to ``elpd``.
    notes, warnings
        What was assumed, and what may make the result unreliable.
    """

    running: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    _table: pd.DataFrame
    _last: int
    _screening: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Each model's evidence, predictive score and weights.

        Returns
        -------
        pandas.DataFrame
            One row a model, in the order given.
        """
        return self._table.copy()

    def bayes_factors(self) -> pd.DataFrame:
        """The log Bayes factors.

        Returns
        -------
        pandas.DataFrame
            Each row's model against each column's.
        """
        evidence = self._table["log_evidence"]
        return pd.DataFrame(np.subtract.outer(evidence.to_numpy(), evidence.to_numpy()), evidence.index, evidence.index)

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        table, sentences = self._table, []
        if len(ranked := table.dropna(subset="log_evidence").sort_values("log_evidence", ascending=False)) > 1:
            lead, se = -ranked["log_bayes_factor"].iloc[1], np.hypot(*ranked["log_evidence_se"].iloc[:2])
            strength = "cannot tell" if lead < max(_NOTABLE, 2 * se) else "strongly " * int(lead >= _STRONG) + "favours"
            sentences.append(
                f"The evidence {strength} {ranked.index[0]} {'from' if strength == 'cannot tell' else 'over'} "
                f"{ranked.index[1]}: a log Bayes factor of {lead:.1f} ± {se:.1f}, and a probability of "
                f"{ranked['probability'].iloc[0]:.2f}."
            )
        ranked = table.sort_values("elpd", ascending=False)
        lead, se = -ranked["elpd_difference"].iloc[1], ranked["elpd_difference_se"].iloc[1]
        sentences.append(
            f"Predicting the last {counted(self._last, 'time step')} one at a time, {ranked.index[0]} leads "
            f"{ranked.index[1]} by {lead:.1f} ± {se:.1f} in log density"
            f"{'' if lead > 2 * se else ', which may be chance'}. "
            f"Stacking gives it a weight of {ranked['weight'].iloc[0]:.2f}."
        )
        return sentences

    def plot(self) -> "Figure":
        """Draw the running evidence, against the model that ends best.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.running(self.running)

    def __repr__(self) -> str:
        return "\n".join([*self.findings(), *(f"Warning: {each}" for each in self.warnings)])


class _Scores(NamedTuple):
    past: np.ndarray  # (T,) one-step log densities of the shared observations
    correction: float  # to the evidence, for the observations that are not shared
    future: np.ndarray  # those of the last time steps again, from a model that learned only from earlier ones
    warnings: list[str]


def _one_step(forecaster: Forecaster, panel: Panel, start: int, hidden: np.ndarray | None, seed: int) -> np.ndarray:
    """On the transformed scale, from the time step `start`."""
    origins = forecaster.origins(panel, OriginRequest(start, True, hidden), np.random.default_rng(seed))
    modelled = forecaster.modelled(panel) & (True if hidden is None else ~hidden)
    pairs = zip(origins, modelled[start:], strict=True)
    return np.array([origin.log_density + panel.transform.log_jacobian(used) for origin, used in pairs])


def _scores(shared: np.ndarray, last: int, seed: int, name: str, fit: Fit) -> _Scores:
    posterior, panel = fit._posterior, fit.panel
    extra = posterior.modelled(panel) & ~shared
    hidden = extra if extra.any() else None
    aligned = _one_step(posterior, panel, posterior.first_step, hidden, seed)
    whole = aligned if hidden is None else _one_step(posterior, panel, posterior.first_step, None, seed)
    early, standardized, cautions = trained(name, fit.model, panel, len(shared) - last, seed)
    future = _one_step(early, standardized, len(shared) - last, hidden, seed)
    return _Scores(np.pad(aligned, (posterior.first_step, 0)), aligned.sum() - whole.sum(), future, cautions)


def _left_out(future: pd.DataFrame, learned: int) -> pd.DataFrame:
    """ArviZ exponentiates the log densities, so each time step's best is subtracted, which changes no difference."""
    import arviz as az

    relative, length = future.sub(future.max(axis=1), axis=0), len(future)
    fixed = {"p": np.nan, "n_samples": 1, "scale": "log", "warning": False, "good_k": None, "forecast_horizon": 1}
    fixed |= {"n_data_points": length, "min_observations": learned, "refits": np.zeros(0), "n_refits": 0}
    results = {
        name: az.ELPDDataLFO(
            elpd=each.sum(), se=each.std() * length**0.5, elpd_i=xr.DataArray(each.to_numpy()), **fixed
        )
        for name, each in relative.items()
    }
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        table = az.compare(results, method="stacking", round_to="none").loc[future.columns]
    weight = table["weight"].clip(lower=0)
    return pd.DataFrame(
        {
            "elpd": future.sum(),
            "weight": weight / weight.sum(),
            "elpd_difference": -table["elpd_diff"].abs(),
            "elpd_difference_se": table["dse"],
        }
    )


def _shared_observations(fits: Mapping[str, Fit]) -> np.ndarray:
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(each, Fit) for each in fits.values()):
        raise InputError("compare takes at least two fits by name, as in {'network': fit, 'none': other}.")
    for fit in fits.values():
        fit._require_unextended("compared")
    require_same_data({name: fit.panel for name, fit in fits.items()})
    if len({fit._posterior.family.is_continuous for fit in fits.values()}) > 1:
        raise InputError(
            "Some of these models give densities and others probabilities of counts, and their evidence cannot be "
            "compared. Compare within one kind, or use the CRPS of a backtest."
        )
    return np.logical_and.reduce([fit._posterior.modelled(fit.panel) for fit in fits.values()])


def compare(
    fits: Mapping[str, Fit], *, last: int | None = None, seed: int = 0, executor: Executor | None = None
) -> Comparison:
    """Compare fits of the same data, by their evidence and by their one-step predictions.

    Parameters
    ----------
    fits
        By name.
    last
        The number of final time steps to predict, after learning from the others alone; by default half.
    seed
        Makes the result repeatable.
    executor
        A `concurrent.futures.Executor` for the independent parts. The result is the same with any.

    Returns
    -------
    Comparison
    """
    shared = _shared_observations(fits)
    require_whole("seed", seed, 0)
    times, first = next(iter(fits.values())).panel.times, int(shared.any(axis=1).argmax())
    last = (len(times) - first) // 2 if last is None else last
    require_whole("The number of time steps to predict", last, 2)
    if shared[-last:].any(axis=1).sum() < _FEWEST_PREDICTED or len(times) - first - last < _FEWEST_STEPS:
        raise InputError(
            f"The fits share {len(times) - first} time steps. Comparing needs {_FEWEST_STEPS} to learn from, and then "
            f"{_FEWEST_PREDICTED} observed ones to predict. Give more, or change `last`."
        )
    scores = (executor.map if executor else map)(partial(_scores, shared, last, seed), fits, fits.values())
    found = dict(zip(fits, scores, strict=True))
    aligned = {name: _aligned(penalised_evidence(fit._posterior), found[name]) for name, fit in fits.items()}
    evidence = pd.Series({name: each.value for name, each in aligned.items()})
    table = pd.DataFrame({"log_evidence": evidence, "log_evidence_se": [each.se for each in aligned.values()]})
    known = evidence.dropna()  # a fit without evidence has no probability, and the others share it all
    if len(known) < 2:
        known = known[:0]  # a lone one would seem certain
    table["probability"] = pd.Series(softmax(known.to_numpy()) if len(known) else [], known.index, float)
    future = pd.DataFrame({name: each.future for name, each in found.items()})[shared[-last:].any(axis=1)]
    table = table.join(_left_out(future, len(times) - last)).assign(log_bayes_factor=known - known.max())
    table["method"] = [each.method for each in aligned.values()]
    running = _running(evidence, found, shared).set_axis(times)[first:]
    notes, cautions = _remarks(fits, found, aligned)
    for message in cautions:
        warnings.warn(message, StatisticalWarning, stacklevel=2)
    return Comparison(
        running, notes, cautions, table.rename_axis("model"), last, next(iter(fits.values())).panel.screen()
    )


def _aligned(evidence: Evidence | None, scores: _Scores) -> Evidence:
    """On the shared observations; NaN if it gives no Bayes factor."""
    if evidence is None:
        return Evidence(np.nan, np.nan, "none")
    if evidence.withheld:
        return Evidence(np.nan, np.nan, "withheld", withheld=evidence.withheld)
    if evidence.is_pseudo:
        method = "one-step densities of its forecasts, at the fitted hyperparameters"
        return replace(evidence, value=scores.past.sum() - evidence.charge, method=method)
    return evidence.plus(scores.correction)


def _running(evidence: pd.Series, found: dict[str, _Scores], shared: np.ndarray) -> pd.DataFrame:
    """Densities at hyperparameters from all the data flatter a fit, so they are never shown without its penalty."""
    if evidence.isna().any():
        padded = {name: np.pad(each.future, (len(shared) - len(each.future), 0)) for name, each in found.items()}
        return pd.DataFrame(padded).cumsum()
    totals = pd.DataFrame({name: each.past for name, each in found.items()}).cumsum()
    return totals + np.outer(shared.sum(axis=1).cumsum() / shared.sum(), evidence - totals.iloc[-1])


def _remarks(
    fits: Mapping[str, Fit], found: dict[str, _Scores], evidence: dict[str, Evidence]
) -> tuple[list[str], list[str]]:
    notes = ["The ELPD comes from each model's filter, with hyperparameters learned before the predicted time steps."]
    if aligned := [name for name, each in found.items() if each.correction]:
        notes.append(
            f"{listing(aligned)} modelled observations that others did not. Their evidence was cut to the shared ones "
            "by the filter at the fitted hyperparameters, which is an approximation."
        )
    if any(np.isnan(each.value) for each in evidence.values()):
        notes.append("Not every model has evidence, so the running totals are of the predicted time steps alone.")
    if pseudo := [name for name, each in evidence.items() if each.is_pseudo]:
        notes.append(f"For {listing(pseudo)}, the density of the forecasts replaces a pseudo-likelihood.")
    notes += [f"{name}: {note}" for name, fit in fits.items() for note in fit._posterior.notes if "evidence" in note]
    cautions = [
        f"{name}: {each}" for name, fit in fits.items() for each in dict.fromkeys(fit.warnings + found[name].warnings)
    ]
    cautions += [
        f"{name} gets no Bayes factor: {each.withheld}. Go by the ELPD."
        for name, each in evidence.items()
        if each.withheld
    ]
    if rough := [name for name, each in evidence.items() if not (each.is_trusted or each.withheld)]:
        cautions.append(
            f"The evidence of {listing(rough)} is missing or cannot be trusted. Go by the ELPD, or take more draws."
        )
    return notes, cautions
