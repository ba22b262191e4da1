"""What a switching network selects automatically, so that shared levels, seasons and shocks do not pass for edges."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy.special import ndtri

from spillover.data.panel import Panel
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.switching.design import SlotDesign
from spillover.models.latent.switching.edge_covariates import DERIVED_COVARIATES
from spillover.models.network_var.adjusted.model import adjusted
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.families import FAMILIES
from spillover.models.selection.specification_tests import Survey

_LEVEL = 0.01  # of the test for any lagged correlation, for all the candidates together


def _has_a_clear_pair(model: LatentOptions, panel: Panel) -> bool:
    lagged = SlotDesign(model, panel).correlations.lagged
    return bool(np.abs(lagged).max() * np.sqrt(len(panel.times)) > -ndtri(_LEVEL / 2 / len(lagged)))


def adjusted_options(model: LatentOptions, panel: Panel) -> dict[str, Any]:
    family, plain = FAMILIES[model.family], NetworkVAR()
    names = [each.name for each in fields(NetworkVAR) if each.name not in ("priors", "given")]
    given = {name: getattr(model, name) for name in names if getattr(model, name) != getattr(plain, name)}
    # The noise has no network to follow yet, and changing variances cost the sampler more than the edges gain.
    fixed: dict[str, Any] = {"family": model.family, "volatile_shock": False, "network_noise": False}
    fixed["rate_lags"] = False
    if family.is_continuous and model.noise_sd is None:
        fixed["noise"] = "node"
    if model.node_effects and "intercept" not in model.node_effects:
        fixed["within"] = False
    selected = adjusted(**fixed | given).selected_on(panel.with_networks({}))
    assert isinstance(selected, NetworkVAR)
    options = {name: getattr(selected, name) for name in names}
    is_given = given.keys() & {"evolution", "static", "state_sd"}
    if not (is_given or (not model.undirected and _has_a_clear_pair(model, panel))):
        # With no network to determine it, the coefficient could alternate in sign, and shared sources would then
        # absorb noise that neighbours share.
        options["static"] = (*selected.static, "network")
    survey = Survey(panel, np.log1p(panel.values) if family.is_count else panel.values)
    if not (model.node_effects or survey.is_too_short or survey.has_common_shock(selected.season, selected.harmonics)):
        # Loadings on a shock that is not there would only slow the sampler.
        options["node_effects"] = [kind for kind in selected.node_effects if kind != "common_shock"]
    if model.undirected:  # its likelihood has what those covariates would add
        return options
    return options | {"edge_covariates": tuple(dict.fromkeys([*model.edge_covariates, *DERIVED_COVARIATES]))}
