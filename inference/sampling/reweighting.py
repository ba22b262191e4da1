"""Updating NUTS draws with new time steps, by sampling importance resampling.

Each draw's path is extended from a proposal, and weighted by its prior and the new data's likelihood over the
proposal's density. The mean weight estimates the new data's predictive density, which is added to the evidence.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.numerics.importance_weights import Weights
from spillover.inference.sampling.nuts import Chains, log_jacobian
from spillover.models.core.posterior import SampledPosterior


def carry_forward(
    posterior: SampledPosterior, chains: Chains, panel: Panel, rng: np.random.Generator
) -> tuple[SampledPosterior, Chains]:
    """It starts from the sampled draws each time, so errors do not compound, and several small updates equal one."""
    anchor = posterior.draws if chains.anchor is None else chains.anchor
    proposed, log_weights = posterior.propose(anchor, panel, rng)
    if not np.isfinite(log_weights).any():
        raise InputError("No draw of this fit can explain the new data. Check them, or fit again on all the data.")
    weights = Weights.of(np.where(np.isfinite(log_weights), log_weights, -np.inf))
    chosen = weights.resample(rng)

    def resample(array: xr.DataArray) -> np.ndarray:
        return array.to_numpy().reshape(len(chosen), -1)[chosen].reshape(array.shape)

    draws = proposed.copy(data={name: resample(array) for name, array in proposed.items()})
    updated = posterior.with_draws(draws, panel)
    before, share = chains.diagnostics, weights.effective_share
    diagnostics = replace(before, weight_share=share, min_ess=before.min_ess / before.weight_share * share)
    gained = None
    if posterior.evidence:
        # The mean weight is the density of all the data since sampling. That of the earlier updates is taken back.
        gained = np.array([weights.log_mean + log_jacobian(updated), (1 / share - 1) / len(chosen)])
        earlier = np.array([log_jacobian(posterior), 0]) if chains.gained is None else chains.gained
        value, variance = np.array([posterior.evidence.value, posterior.evidence.se**2]) + gained - earlier
        evidence = replace(posterior.evidence, value=float(value), se=float(np.sqrt(max(variance, 0))))
        updated = replace(updated, evidence=evidence)
    return updated, Chains(chains.statistics, diagnostics, anchor, gained)
