"""Is there spillover? The adjusted model's answer and its placebos, set beside a fit's own.

1. The adjusted model is filtered with the fit's lags, covariates and offset.
2. Each network coefficient's time average is tested against shuffled maps and against neighbours shifted in time.
3. Where the fit's own coefficient differs, the omitted-variable formula names the causes.
4. The tests of transmission and the neighbouring specifications are made ready, and run only when a rule needs them.
"""

from collections.abc import Collection, Mapping
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing
from spillover.data.panel import Panel
from spillover.inference.verdict.decisions import SpilloverVerdict
from spillover.inference.wording.base import CONVINCING
from spillover.inference.wording.units import Response
from spillover.models.core.model import Adjustment, Model
from spillover.models.core.posterior import Posterior
from spillover.models.network_var.adjusted import gap
from spillover.models.network_var.adjusted.estimate import AdjustedCoefficient, network_coefficients
from spillover.models.network_var.adjusted.model import adjusted
from spillover.models.network_var.adjusted.robustness import Robustness
from spillover.models.network_var.adjusted.transmission import Transmission
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import empirical_bayes
from spillover.models.network_var.filtering.filter import BothPasses, filter_and_smooth
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.results.kalman_posterior import KalmanPosterior
from spillover.models.parts.families import FAMILIES, DiscreteFamily
from spillover.models.parts.terms.basic import Lag

_UNKNOWN = AdjustedCoefficient(np.nan, np.nan, np.nan, None)
_MOST_DERIVED = 0.25  # of the series, beyond which leaving them out would change the question


def changes_in(summary: pd.DataFrame, name: str) -> bool:
    """Whether a fit's own coefficient clearly moves or breaks."""
    if f"breaks[{name}]" in summary.index:
        return bool(summary.loc[f"breaks[{name}]", "lower"] >= 1)
    return "probability_moves" in summary and bool(summary.loc[name, "probability_moves"] >= CONVINCING)


def with_controls_of(model: Model, panel: Panel) -> Adjustment:
    """For a model that has no network lag of its own: its offset and its covariates are kept, if it takes any."""
    own = model.options()
    options = {name: own[name] for name in ("offset", "covariates") if own.get(name) is not None}
    if "offset" in options and own.get("family") and FAMILIES[own["family"]].is_continuous:
        options["family"] = own["family"]  # or whole numbers would make it an exposure
    return Adjustment(options, panel)


def _passes(model: NetworkVAR, adjustment: Adjustment, posterior: Posterior) -> BothPasses:
    terms = model.terms(adjustment.panel)
    is_same_data = np.array_equal(adjustment.panel.values, posterior.panel.values, equal_nan=True)
    if isinstance(posterior, KalmanPosterior) and is_same_data and terms == posterior.model.terms(posterior.panel):
        neutral = {"lags": 1, "own_lags": None, "network_lags": None, "covariates": None, "given": ()}
        if model.options() | neutral == posterior.model.options() | neutral:  # nothing needs learning again
            return filter_and_smooth(posterior.state_space(posterior.panel), posterior.values)
    return empirical_bayes.learn(StateSpace.of(model, adjustment.panel).for_filter())


def _has_the_parts_of(model: NetworkVAR, posterior: Posterior) -> bool:
    """Whether the fit itself adjusts for all that this model does."""
    own = posterior.model
    if not (isinstance(own, NetworkVAR) and own.within and set(model.node_effects) <= set(own.node_effects)):
        return False
    return set(model.terms(posterior.panel)) <= set(own.terms(posterior.panel))


def _responses(design: Design) -> dict[str, Response]:
    """For the coefficients of a plain lag of the neighbours' mean."""
    panel, family = design.panel, design.family
    scale = panel.transform.kind if panel.transform.centre is None else "standardized"
    if not family.is_continuous:
        scale = "counts" if family.is_count else "binary"
    means = {name for name, network in panel.networks.items() if network.normalize}
    found = {}
    for k, (name, term, _) in enumerate(design.columns):
        if isinstance(term, Lag) and term.network and term.network in means and term.hops == 1 and design.is_shared(k):
            target = panel.variables[design.variable_of(k)] if panel.variables else ""
            found[name] = Response(scale, term.order, term.network, term.variable or target, target)
    return found


def _slopes_in_levels(design: Design) -> dict[str, float]:
    """What a coefficient of one adds to a discrete series' mean for one unit of W y, at the nodes' means."""
    assert isinstance(design.family, DiscreteFamily)
    values, found = design.panel.values, {}
    means = np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
    slopes, units = design.family.lag_effect(np.ones(len(means)), means), 1 + means * design.link.log_lags
    for name, term, members in design.columns:
        if type(term) is Lag and term.network and term.hops == 1:
            weights = abs(design.networks[term.network].weights[-1])
            targets = np.ones(len(means)) if members is None else members
            found[name] = float((targets * slopes) @ weights.sum(axis=1) / (targets @ weights @ units or np.inf))
    return found


def _without_derived_series(panel: Panel) -> Panel:
    """Totals, copies and interpolated series would distort the estimate. They stay if they are many."""
    derived = panel._screening.derived
    return panel._excluding(derived, "") if 0 < len(derived) <= _MOST_DERIVED * len(panel.nodes) else panel


def _screened(given: Panel, prepared: Panel) -> tuple[str, ...]:
    """How the adjusted model's data differ from the fit's."""
    count = len(prepared._omissions.steps) - len(given._omissions.steps)
    dropped = given.nodes.difference(prepared.nodes)
    changes = {
        f"leaves out {listing(dropped)}": len(dropped),
        f"leaves out {counted(count, 'suspect value')}": count > 0,
        "standardises the series": prepared.transform.centre is not None and given.transform.centre is None,
    }
    return tuple(change for change, applies in changes.items() if applies)


def judge(
    posterior: Posterior,
    adjustment: Adjustment,
    specified: Mapping[str, float],
    moved: Collection[str],
    rng: np.random.Generator,
    executor: Executor | None = None,
) -> SpilloverVerdict:
    try:
        unselected = adjusted(**adjustment.options)
        given = adjustment.panel
        adjustment = adjustment._replace(panel=unselected.prepared(_without_derived_series(given)))
        model = unselected.selected_on(adjustment.panel)
        assert isinstance(model, NetworkVAR)
        passes = _passes(model, adjustment, posterior)
    except InputError as error:
        asked = {
            name: adjustment.options[name] for name in ("network_lags", "hops", "stages") if name in adjustment.options
        }
        design = Design(NetworkVAR(**asked, covariates=()), adjustment.panel)
        return SpilloverVerdict(
            dict.fromkeys(np.array(design.names)[design.is_network].tolist(), _UNKNOWN), specified, obstacle=str(error)
        )
    family = passes.smoother.space.family
    is_same_data = adjustment.panel.values is given.values
    is_own = is_same_data and _has_the_parts_of(model, posterior)
    design = passes.smoother.space.design
    is_in_levels = family.link != posterior.link and posterior.link in ("identity", "additive")
    return SpilloverVerdict(
        network_coefficients(passes.smoother, rng, executor),
        specified,
        moved,
        causes={} if is_own or not is_same_data else gap.contributions(passes.smoother, specified),
        misses_common_shock=gap.misses_common_shock(passes.smoother, specified),
        other_scale="" if family.link == posterior.link else family.link,
        to_own_scale=_slopes_in_levels(design) if is_in_levels else {},
        is_own=is_own,
        responses=_responses(design),
        transmission=Transmission(design),
        screened=() if is_same_data else _screened(given, adjustment.panel),
        alternatives=Robustness(passes.smoother),
        has_converged=passes.converged,
    )
