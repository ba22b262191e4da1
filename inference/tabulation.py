"""`table`: the coefficients of several fits side by side, as a paper prints them.

A coefficient that varies is averaged over time. Where a fit has a joint posterior of the path, the interval is that of
the average. Otherwise each time step's interval is averaged, after the filter's burn-in. That is conservative, since an
average's sd is at most the average of the sds.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partialmethod
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, StatisticalWarning, listing, require_level, require_whole
from spillover.inference.checking.checks import burn_in
from spillover.inference.evidence.penalties import penalised_evidence
from spillover.inference.results.fit import Fit
from spillover.models.core.posterior import HasTimeAverages

_ENDS = ["mean", "lower", "upper"]
_DEPENDENCE = ("decay", "noise_rho")  # rows of a summary that describe spillover, though they are not coefficients


class CoefficientTable(pd.DataFrame):
    """A DataFrame of text, whose `to_latex` escapes it by default."""

    to_latex = partialmethod(pd.DataFrame.to_latex, escape=True)

    @property
    def _constructor(self) -> type["CoefficientTable"]:
        return CoefficientTable


def _by_name(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, Mapping):
        names, listed = list(map(str, fits)), list(fits.values())
    else:
        listed = list(fits) if isinstance(fits, Sequence) else [fits]
        names = [f"({place})" for place in range(1, len(listed) + 1)]
    if not listed or not all(isinstance(each, Fit) for each in listed):
        raise InputError(
            "table takes a list of fits, or fits by name, as in {'network': fit, 'none': other}. To open a run "
            "folder, use load."
        )
    if len(set(names)) < len(names):
        raise InputError(f"The fits' names are not distinct as text: {listing(names)}. Rename them.")
    return dict(zip(names, listed, strict=True))


def _averages(fit: Fit, level: float) -> pd.DataFrame:
    """``mean, lower, upper`` by coefficient. One that a node has only at times is averaged over those."""
    posterior = fit._posterior
    if isinstance(posterior, HasTimeAverages):
        return fit._labelled(posterior.average_table(level)).to_dataframe()[_ENDS]
    paths = fit.coefficients(level=level)
    paths = paths[paths["time"].isin(fit.times[min(burn_in(len(fit.times)), len(fit.times) - 1) :])]
    names = paths["coefficient"].astype(str)
    if "node" in paths:
        names = paths["node"].astype(str) + ": " + names
    return paths[_ENDS].groupby(names, sort=False).mean()


def _cells(estimates: pd.DataFrame, digits: int) -> pd.Series:
    def shown(value: float) -> str:
        return f"{value:.{digits}f}" if value == 0 or abs(value) >= 10**-digits else f"{value:.1e}"

    cells = [
        shown(mean) + ("" if np.isnan(lower) else f" ({shown(lower)}, {shown(upper)})")
        for mean, lower, upper in estimates.reindex(columns=_ENDS).to_numpy()
    ]
    return pd.Series(cells, estimates.index, dtype=str)


def _evidence(fit: Fit) -> str:
    evidence = penalised_evidence(fit._posterior)
    if evidence is None:
        return ""
    caveat = "not comparable" if evidence.is_pseudo or evidence.withheld else "" if evidence.is_trusted else "imprecise"
    return f"{evidence.value:.1f}" + (f" ({caveat})" if caveat else "")


def _footer(fit: Fit, level: float) -> dict[str, str]:
    posterior = fit._posterior
    is_standardised = fit.panel.transform.centre is not None
    return {
        "Interval": f"{100 * level:g}%" + ("" if isinstance(posterior, HasTimeAverages) else ", pointwise"),
        "Likelihood": posterior.family.title
        + ("" if posterior.link == "identity" else f", {posterior.link} link")
        + (", standardised" if is_standardised else ""),
        "Observations": f"{posterior.modelled(fit.panel).sum():,}",
        "Log evidence": _evidence(fit),
    }


def _are_unlike(one: Fit, other: Fit) -> bool:
    """Whether they are fits of the same data whose evidence measures different things."""
    if not np.array_equal(one.panel._as_reported, other.panel._as_reported, equal_nan=True):
        return False
    return (
        one.panel.transform.kind != other.panel.transform.kind
        or one._posterior.family.is_continuous != other._posterior.family.is_continuous
        or not np.array_equal(one._posterior.modelled(one.panel), other._posterior.modelled(other.panel))
    )


def table(fits: Sequence[Fit] | Mapping[str, Fit], *, level: float = 0.9, digits: int = 3) -> pd.DataFrame:
    """Set the time-averaged coefficients of several fits side by side.

    Parameters
    ----------
    fits
        By name, or a list, whose columns are then ``(1)``, ``(2)`` and so on.
    level
        The probability that each central credible interval holds.
    digits
        After the decimal point. A number too small for those is written with an exponent.

    Returns
    -------
    pandas.DataFrame
        Of text, with a column for each fit. A coefficient's row has ``mean (lower, upper)``, or nothing where a fit
        lacks it. The last rows are ``Interval``, ``Likelihood``, ``Observations`` and ``Log evidence``. Its
        ``to_latex()`` escapes the names.

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    >>> sp.table({"static": fit}).loc["Observations", "static"]
    '3,792'
    """
    named = _by_name(fits)
    require_level(level)
    require_whole("digits", digits, 1)
    coefficients, dependence = {}, {}
    for name, fit in named.items():
        summary = fit.summary(level=level)
        coefficients[name] = _cells(averages := _averages(fit, level), digits)
        is_shown = summary.index.str.startswith(_DEPENDENCE) & ~summary.index.isin(averages.index)
        dependence[name] = _cells(summary[is_shown], digits)
    footer = pd.DataFrame({name: _footer(fit, level) for name, fit in named.items()})
    blocks = [pd.concat(each, axis=1, sort=False) for each in (coefficients, dependence)]
    if unlike := next((pair for pair in combinations(named, 2) if _are_unlike(*map(named.__getitem__, pair))), None):
        warnings.warn(
            f"The log evidence of {unlike[0]} and {unlike[1]} is not comparable, since they model different "
            "observations of the same data, or model them on different scales. For a Bayes factor, use compare.",
            StatisticalWarning,
            stacklevel=2,
        )
    return CoefficientTable(pd.concat([*blocks, footer]).fillna("").rename_axis(index=None))
