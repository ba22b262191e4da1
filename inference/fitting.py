"""`fit`: one entry point for every model and every engine."""

import secrets
from concurrent.futures import Executor
from typing import Any

from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.inference.results.estimation import FILTER_DRAWS, Request, estimated
from spillover.inference.results.fit import Fit
from spillover.inference.sampling.settings import USUAL_TUNE, SamplerSettings
from spillover.models.core.model import Extension, Model

_MOST_DRAWS = 10**7  # or warm-up steps; far more than any estimate needs, so a larger number is a slip
_MOST_CHAINS = 1000  # likewise


def fit(
    model: Model,
    panel: Panel | Any,
    *,
    method: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    tune: int = USUAL_TUNE,
    target_accept: float | None = None,
    extend: Extension | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a model to a panel.

    Anything that may make the result unreliable is raised as a `StatisticalWarning` and kept in ``fit.warnings``.

    Parameters
    ----------
    model
        Such as ``NetworkVAR()`` or ``SGDLM()``.
    panel
        A `Panel`, or anything that makes one.
    method
        One of ``model.methods``, such as ``"nuts"`` or ``"filter"``; by default the first that applies.
    seed
        Reaches every random stage, later forecasts included. If there is none, one is drawn and kept.
    draws, chains, tune, target_accept
        NUTS's settings. By default the chains go on until R-hat and the effective sample size pass, up to 4000 draws
        each, and the model picks an acceptance rate of 0.65 to 0.9. A filter
        offers `draws` independent draws, as one chain, in ``fit.idata``.
    extend
        Called with the ``pm.Model`` once the coefficients exist. It may add variables and potentials. If it returns a
        (time, node) tensor, that is added to the linear predictor. A fit with such a term, a potential or an observed
        variable cannot be compared or backtested.
    executor
        Runs NUTS's chains, `Auto`'s candidates or a grid of discounts. The result is the same with any.
    progress
        Show a progress line in a notebook, or when standard error is a terminal.

    Returns
    -------
    Fit

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    >>> fit.summary().loc["network_lag1", "lower"] > 0
    np.True_
    """
    if not isinstance(model, Model):
        raise InputError(f"fit takes a model first, such as NetworkVAR(), not {type(model).__name__}.")
    panel = model.as_panel(panel)
    seed = secrets.randbits(32) if seed is None else seed
    require_whole("seed", seed, 0)
    require_whole("draws", FILTER_DRAWS if draws is None else draws, 4, _MOST_DRAWS)
    require_whole("chains", chains, 1, _MOST_CHAINS)
    require_whole("tune", tune, 20, _MOST_DRAWS)
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    settings = SamplerSettings(draws or 0, chains, tune, target_accept or 0)
    request = Request(model, method, settings, panel.outliers, panel.transform.centre is not None)
    return Fit(**estimated(request, panel, seed, extend, executor, progress))._announced()
