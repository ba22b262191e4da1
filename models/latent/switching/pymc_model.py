"""The switching network in PyMC, as an extension of the network VAR on the pilot's network.

`generative` has the slots as variables, and can simulate. In `conditional` a step of their own moves them, and NUTS
sees only the network's column that they imply.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.slots.prior import EFFECT_SD
from spillover.filters.slots.state import WEIGHT_SHAPE
from spillover.models.base import Extension
from spillover.models.latent.switching.design import EdgePrior, NetworkTerm, SlotDesign
from spillover.models.pymc import variables
from spillover.models.pymc.ops import data

_NO_CANDIDATE = -1e4  # as a logit
_DIMS = {"last_sources": ("node", "slot"), "source_weights": ("node", "slot"), "edge_effect": ("edge_covariate",)}


def _edge_prior(model: Any, design: SlotDesign, rows: int) -> EdgePrior:
    parameters = design.parameters(rows)
    model.add_coords({"slot": range(design.slot_count)})
    occupancy = variables.hyperparameter(replace(parameters["occupancy"], dim="slot", size=design.slot_count))
    rate = variables.hyperparameter(parameters["switch_rate"])
    if not len(design.covariates):
        return EdgePrior(occupancy, rate, data(np.zeros(0)))
    model.add_coords(design.labels())
    return EdgePrior(occupancy, rate, pm.Normal("edge_effect", 0, EFFECT_SD, dims="edge_covariate"))


def _shares(design: SlotDesign, effects: Any) -> Any:
    """(N, S - 1): each candidate's part of the chance of a source."""
    logits = data(design.by_state(np.zeros(len(design)), 0, _NO_CANDIDATE)[:, 1:])
    for index, covariate in enumerate(design.covariates):
        logits = logits + effects[index] * data(design.by_state(covariate, 0)[:, 1:])
    return pt.special.softmax(logits, axis=1)


def _difference(model: Any, term: NetworkTerm, column: Any) -> Any:
    return model["coefficients"][:, term.position, None] * (column - data(term.known))


def generative(design: SlotDesign, term: NetworkTerm) -> Extension:
    def extend(model: Any) -> Any:
        rows, shape = len(term.known), (design.nodes, design.slot_count)
        prior = _edge_prior(model, design, rows)
        occupancy = prior.occupancy[:, None] * (design.degree > 0)[:, None, None]
        chances = pt.concatenate([1 - occupancy, occupancy * _shares(design, prior.edge_effect)[:, None]], axis=2)
        fresh = pm.Categorical("fresh_states", chances, shape=(rows, *shape))
        switches = pm.Bernoulli("is_fresh", prior.switch_rate, shape=(rows - 1, *shape))
        # A slot that has switched k times holds its kth fresh draw.
        states = pt.concatenate([fresh[:1], pt.take_along_axis(fresh, switches.cumsum(axis=0), axis=0)])
        sources = pm.Deterministic("sources", pt.as_tensor(design.source_of)[np.arange(design.nodes)[:, None], states])
        weights = pm.Gamma("source_weights", WEIGHT_SHAPE, 1, shape=shape) * (states > 0)
        lags = data(term.lags)[sources, np.arange(rows)[:, None, None]]
        return _difference(model, term, (weights * lags).sum(axis=2) / pt.maximum(weights.sum(axis=2), 1e-300))

    return extend


def conditional(design: SlotDesign, term: NetworkTerm, held: dict[str, np.ndarray]) -> Extension:
    def extend(model: Any) -> Any:
        model.add_coords({"slot": range(design.slot_count)} | (design.labels() if "edge_effect" in held else {}))
        for name, each in held.items():
            pm.Flat(name, shape=each.shape, dims=_DIMS.get(name))
        return _difference(model, term, model["network_column"])

    return extend
