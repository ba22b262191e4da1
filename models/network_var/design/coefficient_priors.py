"""The priors that the options `priors` and `lag_prior` give to coefficients, in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spillover.data.errors import InputError, listing, with_near_matches
from spillover.filters.numerics.determinants import spectral_radius
from spillover.models.network_var.design.columns import Columns
from spillover.models.parts.lag_priors import Normal
from spillover.models.parts.priors import Prior
from spillover.models.parts.terms.basic import NodeTerm

_OTHER_DRIFT = 0.5  # noise sds per time step: room for an intercept that follows common shocks, with no heavy tail
_REVERTING_STEPS = 4  # the innovations that a mean-reverting coefficient holds, at a persistence of 0.87


def named_columns(design: Columns, name: str) -> list[int]:
    """A term's name stands for each of its groups."""
    return [k for k, column in enumerate(design.columns) if name in (column.name, column.term.name)]


def _is_for_coefficient(design: Columns, name: str, prior: Prior | float) -> bool:
    """A covariate may share a hyperparameter's name, so the kind decides."""
    kind = prior.kind if isinstance(prior, Prior) else None
    columns = [k for k in named_columns(design, name) if not design.is_shock[k]]
    return bool(columns) and kind == ("log-normal" if design.is_logged[columns[0]] else "normal")


def _gain(design: Columns, term: NodeTerm) -> float:
    """The most by which the term's network amplifies a pattern."""
    if term.network is None or term in design.decaying or design.networks[term.network].normalize:
        return 1.0
    return max(map(spectral_radius, design.networks[term.network].weights)) ** term.hops or 1.0


def _of_lags(design: Columns) -> dict[int, Normal]:
    """By column."""
    prior, is_differenced = design.model.make_lag_prior(), design.panel.transform.differenced(len(design.panel.nodes))
    by_term = {each: prior.of(design.node_terms, each) for each in (False, True)}
    gains = {term: _gain(design, term) for term in by_term[False]}
    found = {}
    for k, column in enumerate(design.columns):
        if isinstance(term := column.term, NodeTerm) and term in gains:
            mean, sd = by_term[bool(is_differenced[design.series_of(k).start])][term]
            found[k] = Normal(mean, sd / gains[term] / column.unit)
    return found


def initial(design: Columns) -> dict[int, Normal]:
    """By column, of the coefficient or of its log if the link holds that. The most specific prior counts."""
    found = _of_lags(design)
    for name in sorted(design.model.priors, key=design.names.__contains__):
        prior = design.model.priors[name]
        if isinstance(prior, Prior) and _is_for_coefficient(design, name, prior):
            given = prior.arguments
            if prior.kind == "normal":
                normal = Normal(given["mean"], given["sd"])
            else:
                normal = Normal(np.log(given["median"]), given["sigma"])
            found |= dict.fromkeys(named_columns(design, name), normal)
    return found


def of_hyperparameters(design: Columns, priors: Mapping[str, Prior | float], units: np.ndarray) -> dict[str, Any]:
    """The rest of `priors`, over any limits that the lags' prior sets. Models that differ in these can share a design.
    `units` has the change in each coefficient that moves the predictor by one noise sd."""
    given = {name: prior for name, prior in priors.items() if not _is_for_coefficient(design, name, prior)}
    if (share := design.model.make_lag_prior().variation) is None:
        return given
    sds = {k: share * each.sd for k, each in _of_lags(design).items()}
    scales = {design.columns[k].term: sd * design.units[k] for k, sd in sds.items()}
    varying = [term for term in design.effect_terms if term in scales]
    limits = {f"{term.effect_name}_sd": Prior("half-normal", scale=scales[term]) for term in varying}
    if design.moves.any():
        span = design.panel.gaps[design.first_step : design.fitted_rows].sum()
        steps = np.sqrt(_REVERTING_STEPS if design.evolution.reverts else span)
        drift = [sds[k] / steps if k in sds else _OTHER_DRIFT * unit for k, unit in enumerate(units)]
        limits["state_sd"] = Prior("half-normal", scale=np.array(drift)[design.moves])
    return limits | given


def refuse_misplaced(design: Columns, unknown: dict[str, Any]) -> None:
    """Explain any of these priors, which no hyperparameter takes, that was meant for a coefficient."""
    for name, prior in unknown.items():
        if columns := named_columns(design, name):
            if design.is_shock[columns[0]]:
                raise InputError(f"{name} is drawn afresh at each time step. Give a prior to shock_sd instead.")
            if design.is_logged[columns[0]]:
                raise InputError(f"{name} is positive under the additive link. Give it a log-normal prior.")
            raise InputError(f"{name} is a coefficient. Give it a normal prior; a small sd all but fixes it.")
        if isinstance(prior, Prior) and prior.kind == "normal":
            raise InputError(
                f"This model has no coefficient {with_near_matches([name], design.names)}. "
                f"It has {listing(design.names, most=20)}."
            )
