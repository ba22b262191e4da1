"""`report`: any result's HTML page, from Python."""

import os
from pathlib import Path
from typing import Any

from spillover.analysis.causal.counterfactual import Counterfactual
from spillover.analysis.networks.learned import LearnedNetwork
from spillover.analysis.networks.structure import Structure
from spillover.analysis.shocks.impulses import Impulse
from spillover.analysis.shocks.spillovers import Spillovers
from spillover.data.errors import InputError, require_level
from spillover.inference.backtesting.result import Backtest
from spillover.inference.checking.checks import Checks
from spillover.inference.comparison import Comparison
from spillover.inference.files import staged
from spillover.inference.forecasting import Forecast
from spillover.inference.results.fit import Fit
from spillover.reporting import analyses, fits, forecasts, judgements
from spillover.reporting.digest import Digest
from spillover.reporting.html import render

_HORIZON = 10  # of effects and connectedness, as on the command line by default


def _digest(result: Any, name: str, level: float) -> Digest:
    match result:
        case Fit():
            return fits.of_run(result, name, level, filtered=False)
        case Counterfactual() | LearnedNetwork() | Structure():
            return _digest(result.fit, name, level)
        case Forecast():
            return forecasts.of_forecast(result, name, level)
        case Checks():
            return judgements.of_checks(result, name)
        case Comparison():
            return judgements.of_comparison(result)
        case Backtest():
            return judgements.of_backtest(result, result.forecasts()["time"].nunique())
        case Spillovers():
            return analyses.of_spillovers(result, name, _HORIZON, None, None, None)
        case Impulse():
            return analyses.of_impulse(result, name)
    raise InputError(
        f"There is no report of a {type(result).__name__}. Give a fit, a forecast, a counterfactual, checks, a "
        "comparison, a backtest, Spillovers or an impulse."
    )


def report(result: Any, path: str | os.PathLike[str], *, level: float = 0.9) -> Path:
    """Write a result's page, as the command line does: one HTML file that opens offline.

    Parameters
    ----------
    result
        A `Fit`, `Forecast`, `Counterfactual`, `Checks`, `Comparison`, `Backtest` or `Spillovers`, or an impulse.
    path
        A file that is there already is replaced. Its name gives the page's title.
    level
        The probability of the intervals, unless the result has fixed it.

    Returns
    -------
    pathlib.Path
        The page.
    """
    require_level(level)
    path = Path(path)
    digest = _digest(result, path.stem, level)
    page = render(digest, digest.atlas() if digest.atlas else None)
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(page, encoding="utf-8")
    return path
