"""The switching network in PyMC, as an extension of the network VAR on the pilot's network.

`generative` has the slots as variables, and can simulate. In `conditional` a step of their own moves them, and NUTS
sees only the network's column that they imply.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.slots.prior import EFFECT_SD
from spillover.filters.slots.state import WEIGHT_SHAPE
from spillover.models.core.model import Extension
from spillover.models.latent.switching.design import EdgePrior, NetworkTerm, SlotDesign
from spillover.models.parts import pymc_variables
from spillover.models.parts.pymc_variables import axes
from spillover.models.pymc.ops import data

_NO_CANDIDATE = -1e4  # the logit of a state that only pads, whose probability is then exactly zero
_DIMS = {
    "last_sources": ("node", "slot"),
    "source_weights": ("node", "slot"),
    "slot_occupancy": ("slot",),
    "edge_effect": ("edge_covariate",),
}


def _edge_prior(model: Any, design: SlotDesign, n_steps: int) -> EdgePrior:
    parameters = design.parameters(n_steps)
    model.add_coords({"slot": range(design.slot_count)})
    occupancy = pymc_variables.hyperparameter(design.slot_occupancy(n_steps))
    if parameters["occupancy"].is_free:
        pm.Deterministic("occupancy", occupancy.mean())
    rate = pymc_variables.hyperparameter(parameters["switch_rate"])
    if not len(design.covariates):
        return EdgePrior(occupancy, rate, data(np.zeros(0)))
    model.add_coords(design.labels())
    return EdgePrior(occupancy, rate, pm.Normal("edge_effect", 0, EFFECT_SD, dims="edge_covariate"))


def _shares(design: SlotDesign, effects: Any) -> Any:
    """(N, S - 1): each candidate's probability, given that a fresh draw is a source."""
    # Constants, since PyMC would draw afresh whatever depends on a shared array.
    logits = pt.as_tensor(design.by_state(np.zeros(len(design)), 0, _NO_CANDIDATE)[:, 1:])
    for index, covariate in enumerate(design.covariates):
        logits = logits + effects[index] * design.by_state(covariate, 0)[:, 1:]
    return pt.special.softmax(logits, axis=1)


def _states(design: SlotDesign, chances: Any, rate: Any, n_steps: int) -> Any:
    """(T, N, L). The chain is reversible, so it runs back from the last time step. The slots' earlier time steps are
    laid end to end, and the gaps between the fresh draws along them are geometric."""
    slots, count = design.nodes * design.slot_count, design.most_fresh_draws(n_steps) + 1
    last = pm.Categorical("last_states", chances, **axes(node=design.nodes, slot=design.slot_count))
    places = pm.Geometric("fresh_gaps", rate, **axes(fresh=count)).cumsum() - 1
    slot_of = pt.minimum(places // (n_steps - 1), slots - 1)
    fresh = pm.Categorical("fresh_states", chances.reshape((slots, -1))[slot_of], **axes(fresh=count))
    starts = np.arange(slots) * (n_steps - 1)
    following = pt.minimum(pt.searchsorted(places, (starts + np.arange(n_steps)[:, None]).ravel()), count - 1)
    following = following.reshape((n_steps, slots))
    states = pt.switch(places[following] < starts + n_steps - 1, fresh[following], last.ravel())
    return states.reshape((n_steps, design.nodes, design.slot_count))


def _difference(model: Any, term: NetworkTerm, column: Any) -> Any:
    return model["coefficients"][:, term.position, None] * (column - data(term.known))


def generative(design: SlotDesign, term: NetworkTerm) -> Extension:
    def extend(model: Any) -> Any:
        n_steps = len(term.known)
        prior = _edge_prior(model, design, n_steps)
        occupancy = prior.occupancy[:, None] * (design.degree > 0)[:, None, None]
        chances = pt.concatenate([1 - occupancy, occupancy * _shares(design, prior.edge_effect)[:, None]], axis=2)
        states = _states(design, chances, prior.switch_rate, n_steps)
        sources = pt.as_tensor(design.source_of)[np.arange(design.nodes)[:, None], states]
        sources = pm.Deterministic("sources", sources, dims=("time", "node", "slot"))
        weights = pymc_variables.gamma(
            "source_weights", WEIGHT_SHAPE, 1, **axes(node=design.nodes, slot=design.slot_count)
        )
        weights = weights * (states > 0)
        lags = data(term.lags)[sources, np.arange(n_steps)[:, None, None]]
        return _difference(model, term, (weights * lags).sum(axis=2) / pt.maximum(weights.sum(axis=2), 1e-300))

    return extend


def conditional(design: SlotDesign, term: NetworkTerm, held: dict[str, np.ndarray]) -> Extension:
    def extend(model: Any) -> Any:
        model.add_coords({"slot": range(design.slot_count)} | (design.labels() if "edge_effect" in held else {}))
        for name, each in held.items():
            pm.Flat(name, shape=each.shape, dims=_DIMS.get(name))
        return _difference(model, term, model["network_column"])

    return extend
