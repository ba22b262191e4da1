"""The switching network in PyMC, as an extension of the network VAR on the pilot's network.

`generative` has the slots as variables, and can simulate. In `conditional` a step of their own moves them, and NUTS
sees only what they imply: the network's column, and how often each state was entered and kept.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.slots import WEIGHT_SHAPE
from spillover.models.base import Extension
from spillover.models.latent.switching.design import EFFECT_SD, EdgePrior, NetworkTerm, SlotDesign
from spillover.models.pymc import variables
from spillover.models.pymc.ops import data

_NO_CANDIDATE = -1e4  # as a logit


def _edge_prior(model: Any, design: SlotDesign, rows: int) -> EdgePrior:
    occupancy, rate = map(variables.hyperparameter, design.parameters(rows).values())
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
        occupancy = prior.occupancy * (design.degree > 0)[:, None]
        chances = pt.concatenate([1 - occupancy, occupancy * _shares(design, prior.edge_effect)], axis=1)
        fresh = pm.Categorical("fresh_states", chances[:, None], shape=(rows, *shape))
        switches = pm.Bernoulli("is_fresh", prior.switch_rate, shape=(rows - 1, *shape))
        # A slot that has switched k times holds its kth fresh draw.
        states = pt.concatenate([fresh[:1], pt.take_along_axis(fresh, switches.cumsum(axis=0), axis=0)])
        sources = pm.Deterministic("sources", pt.as_tensor(design.source_of)[np.arange(design.nodes)[:, None], states])
        weights = pm.Gamma("source_weights", WEIGHT_SHAPE, 1, shape=shape) * (states > 0)
        lags = data(term.lags)[sources, np.arange(rows)[:, None, None]]
        return _difference(model, term, (weights * lags).sum(axis=2) / pt.maximum(weights.sum(axis=2), 1e-300))

    return extend


def grouped(design: SlotDesign, counts: np.ndarray) -> dict[str, np.ndarray]:
    """The `transitions`, summed over the states that have the same chance."""
    has_candidates = design.degree > 0
    of_sources = counts[..., 1:] if len(design.covariates) else counts[..., 1:].sum(axis=2, keepdims=True)
    return {"empty_transitions": counts[:, has_candidates, 0].sum(axis=1), "source_transitions": of_sources}


class Conditional:
    """An extension. Once it has been called, `prior` holds the model's tensors."""

    def __init__(self, design: SlotDesign, term: NetworkTerm, held: dict[str, np.ndarray]) -> None:
        self.design, self.term, self.held = design, term, held

    def __call__(self, model: Any) -> Any:
        design = self.design
        self.prior = occupancy, rate, effects = _edge_prior(model, design, len(self.term.known))
        dims = {"last_sources": ("node", "slot"), "source_weights": ("node", "slot")}
        model.add_coords({"slot": range(design.slot_count)})
        held = {name: pm.Flat(name, shape=each.shape, dims=dims.get(name)) for name, each in self.held.items()}
        shares = _shares(design, effects) if len(design.covariates) else data(1 / np.maximum(design.degree, 1)[:, None])
        total = held["switches"] * pt.log(rate)
        for name, chance in (("empty_transitions", 1 - occupancy), ("source_transitions", occupancy * shares)):
            entered, kept = held[name][0], held[name][1]
            total += (entered * pt.log(chance + 1e-300) + kept * pt.log1p(rate * (chance - 1))).sum()
        pm.Potential("slot_paths", total)
        return _difference(model, self.term, held["network_column"])
