"""A switching network sampled exactly, by Metropolis within Gibbs.

Each iteration of a chain alternates two steps:

1. Given the regression, a compiled sampler (`filters.slots.sampler`) moves the slots and their hyperparameters.
2. Given the network's column that the slots imply, NUTS moves the regression's coefficients and hyperparameters.

All chains branch from one `pilot`, and then scatter half of the nodes' sources, so that they can disagree. A draw keeps
the slots' last states and a list of their switches (`paths`), and the edges' moments are summed while sampling.

An update is by importance sampling: the slots switch by their prior, and the draws are reweighted by the new data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.filters.slots import state
from spillover.filters.slots.prior import EFFECT_SD
from spillover.models.core.arrays import count_of, flattened, shuffled
from spillover.models.core.learned import EdgeWeights
from spillover.models.core.model import Extension, OwnStep, SamplingPlan
from spillover.models.core.posterior import SampledPosterior, Saved
from spillover.models.latent.base import DISAGREEMENT, MOMENTS, disagreement
from spillover.models.latent.options import SWITCH_PARAMETERS, LatentOptions
from spillover.models.latent.switching import paths
from spillover.models.latent.switching import posterior as shared
from spillover.models.latent.switching.chain import SlotChain
from spillover.models.latent.switching.design import EdgePrior, NetworkTerm, SlotDesign
from spillover.models.latent.switching.edge_moments import EdgeSums, edge_weights
from spillover.models.latent.switching.filter import FilteredSwitches
from spillover.models.latent.switching.forecast import SlotDraws
from spillover.models.latent.switching.pilot import Pilot, reference_pilot
from spillover.models.latent.switching.posterior import SwitchingPosterior
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.results.extended import fields_around
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.parts.priors import log_priors, with_normal_prior

_LABELLED = "last_sources", "source_weights"  # by slot, whose order means nothing
_COUNTS = "sources_per_node", "switches"
_SWEEPS = 8  # of the slots for each step of NUTS, since they are cheaper and mix more slowly
_SUMMED_EVERY = 25  # draws, between the costly sums of all edges' conditional probabilities
_TARGET_ACCEPT = 0.7  # below the usual 0.8, which makes NUTS cheaper; the slots limit the mixing
_DRAWS_PER_BLOCK = 500  # the default number of draws is a round multiple of this
_BLOCKS_PER_ROOT_NODE = 0.4  # the number of sources moves by one at a time, so it crosses a larger range more slowly
_BLOCKS = 3, 6  # the fewest and the most
_UPDATED = "In an update the slots switch only before the first new time step. This is an approximation."


def _held(chain: SlotChain) -> dict[str, np.ndarray]:
    """The variables that the PyMC model holds."""
    design, (states, weights) = chain.design, chain.slots
    learned = [name for name, each in design.parameters(1).items() if each.is_free]
    if len(design.covariates):
        learned.append("edge_effect")
    held = {name: np.asarray(getattr(chain.prior, name)) for name in learned}
    if "occupancy" in held:
        held["slot_occupancy"] = chain.occupancies
    return held | {
        "network_column": chain.column.T,
        "last_sources": np.take_along_axis(design.source_of, states[..., -1], axis=1).astype(float),
        "source_weights": weights.copy(),
        "sources_per_node": np.asarray(np.count_nonzero(states) / chain.column.size),
        "switches": np.asarray(float(np.count_nonzero(states[..., 1:] != states[..., :-1]))),
    }


class _Chain:
    """One chain's step for the slots, and the sums of its edges' moments after the warm-up."""

    def __init__(self, pilot: Pilot, term: NetworkTerm, space: StateSpace, tune: int, rng: np.random.Generator) -> None:
        self.term, self.space = term, space
        self.slots = pilot.chain.branch(rng)
        self.tune, self.steps = tune, 0
        self.sums = EdgeSums(self.slots, _SUMMED_EVERY)
        self.switches: list[np.ndarray] = []

    def __call__(self, given: list[np.ndarray], log_density: Any) -> dict[str, Any]:
        predictor, variance, slope, shape, zero_share = given
        slots, is_tuning = self.slots, self.steps < self.tune
        targets = self.term.targets(slots.design, predictor - slope[:, None] * slots.column.T, variance, slope)
        density = self.space.family.observation_density.at(shape.item(), zero_share.item())
        if not is_tuning:  # a draw is kept before this step
            self.switches.append(paths.switches_of(slots.slots.paths))
        if not self.steps:
            slots.scatter()
        accepted = slots.advance(density, targets, _SWEEPS, is_tuning=is_tuning, is_searching=not self.steps)
        if not is_tuning:
            self.sums.add(slots)
        self.steps += 1
        return _held(slots) | {"slot_acceptance": accepted}

    def records(self) -> dict[str, Any]:
        return {"edge_sums": self.sums, "switch_lists": self.switches}


def _start_at_pilot(model: Any, space: StateSpace, pilot: Pilot) -> None:
    """PyMC's NUTS learns its scales from the draws alone, and would take very long to come from the priors' means."""
    estimates = {name: each.read(pilot.regression.values) for name, each in space.parameters.items()}
    for name, value in estimates.items():
        if name in model.named_vars and model[name] in model.free_RVs and model[name].ndim == np.ndim(value):
            model.set_initval(model[name], np.asarray(value))


def _mean_prior(design: SlotDesign, draws: xr.Dataset) -> EdgePrior:
    means = {name: draws[name].mean(("chain", "draw")).to_numpy() for name in EdgePrior._fields if name in draws}
    fixed = {name: each.initial() for name, each in design.parameters(1).items()}
    return EdgePrior(**fixed | {"edge_effect": np.zeros(0)} | means)


def _default_draws(nodes: int) -> int:
    return _DRAWS_PER_BLOCK * int(np.clip(round(_BLOCKS_PER_ROOT_NODE * np.sqrt(nodes)), *_BLOCKS))


def generative_model(design: SlotDesign) -> Any:
    from spillover.models.latent.switching.pymc_model import generative

    pilot = reference_pilot(design)
    model, panel = design.model.regression, pilot.regression.panel
    return model.pymc_model(panel, False, generative(pilot.design, NetworkTerm.of(StateSpace.of(model, panel))))


def plan(design: SlotDesign, extend: Extension | None) -> SamplingPlan:
    from spillover.models.latent.switching.pymc_model import conditional

    watch = Stopwatch()
    with watch.running():
        pilot = reference_pilot(design)
        design = pilot.design  # which may have a stricter prior
        filtered = FilteredSwitches.fit(pilot)
        space = StateSpace.of(design.model.regression, pilot.regression.panel)
        term = NetworkTerm.of(space)
    held = _held(pilot.chain)
    latent, users_terms = conditional(design, term, held), []

    def both(model: Any) -> Any:
        own = latent(model)
        if extend is not None and (added := extend(model)) is not None:
            users_terms.append(added)
        return sum(users_terms, own)

    given = design.model.regression.plan(space.panel, both)
    _start_at_pilot(given.model, space, pilot)
    assert given.observation_tensors
    predictor, variance, shape, zero_share = given.observation_tensors()
    slope = given.model["coefficients"][:, term.position]
    begin = partial(_Chain, pilot, term, space)
    step = OwnStep(held, (predictor, variance, slope, shape, zero_share), False, begin, _Chain.records)

    def finish(draws: xr.Dataset, rng: np.random.Generator) -> SampledSwitches:
        sums = list(draws["edge_sums"].to_numpy())
        lists = [listed for chain in draws["switch_lists"].to_numpy() for listed in chain]
        draws = paths.with_lists(draws.drop_vars(["edge_sums", "switch_lists"]), lists)
        figure, warnings = disagreement(np.array([each.overall() for each in sums]))
        edges = edge_weights(design, [sums[0].copy(), *sums[1:]])  # the chains may go on
        draws = draws.assign(
            last_sources=draws["last_sources"].astype(np.int32),
            source_weights=draws["source_weights"].astype(np.float32),
        )
        regression = given.finish(draws.drop_vars("slot"), rng)
        assert isinstance(regression, NutsPosterior)
        regression = replace(regression, has_extra_term=bool(users_terms)).with_messages(notes=pilot.notes)
        chances = design.chances(_mean_prior(design, draws))
        posterior = SampledSwitches.of(design, regression, regression.draws, edges, chances, len(term.known), figure)
        evidence = None if extend else filtered.evidence
        notes = [note for note in filtered.notes if "evidence" in note and evidence]
        return replace(posterior, evidence=evidence).with_messages(notes=notes, warnings=warnings)

    return given._replace(
        keep=[name for name in given.keep if name != "network_column"],
        finish=finish,
        labels=given.labels | design.labels(),
        draws=_default_draws(design.nodes),
        target_accept=_TARGET_ACCEPT,
        seconds=given.seconds + watch.seconds,
        own_steps=(*given.own_steps, step),
        unidentified=(*_LABELLED, *paths.LISTED, "slot_occupancy"),
        evidence_by_filter=False,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledSwitches(SwitchingPosterior, SampledPosterior):
    regression: NutsPosterior
    sampled_rows: int  # the number of time steps that NUTS saw; later ones came by updates
    disagreement: str  # of the chains, on the edges

    @classmethod
    def of(
        cls,
        design: SlotDesign,
        earlier: NutsPosterior,
        draws: xr.Dataset,
        edges: EdgeWeights,
        fresh_chances: np.ndarray,
        sampled_rows: int,
        disagreement: str,
    ) -> Self:
        """With the edges' means in the place of the `earlier` regression's network."""
        network = design.thinned(edges.mean)
        regression = earlier.with_draws(draws, design.with_network(network, earlier.first_step))
        labels = regression.labels | design.labels()
        posterior = cls(
            **fields_around(regression, model=design.model, panel=design.panel, labels=labels),
            draws=draws,
            edge_weights=edges,
            network=network,
            fresh_chances=fresh_chances,
            sampled_rows=sampled_rows,
            disagreement=disagreement,
        )
        return posterior.with_messages(notes=[shared.ONE_NETWORK, *design.notes], warnings=design.warnings)

    def _rates(self, draws: xr.Dataset) -> np.ndarray:
        """(draw,) of switching."""
        if "switch_rate" in draws:
            return draws["switch_rate"].to_numpy().ravel()
        return np.full(count_of(draws), self.model.priors["switch_rate"])

    @staticmethod
    def _slots(draws: xr.Dataset) -> SlotDraws:
        return SlotDraws(*flattened(draws[list(_LABELLED)]).values())

    def forecast_start(
        self, space: StateSpace, count: int, rng: np.random.Generator
    ) -> tuple[ForecastStart, SlotDraws, np.ndarray]:
        chosen = shuffled(count_of(self.draws), count, rng)
        slots = SlotDraws._make(each[chosen] for each in self._slots(self.draws))
        return self.regression.start_at(space, chosen), slots, self._rates(self.draws)[chosen]

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """The slots switch by their prior, and the coefficients move as under a known network."""
        rough = SlotDesign(self.model, panel).with_network(self.network[: self.sampled_rows], self.first_step)
        term = NetworkTerm.of(self.regression.state_space(rough, start=self.first_step + self.sampled_rows))
        rates = 1 - (1 - self._rates(draws)) ** len(term.known)
        slots = self._slots(draws).switched(self.slot_design, self.fresh_chances, rates, rng)

        def shift(index: int, coefficients: np.ndarray) -> np.ndarray:
            own = SlotDraws._make(np.broadcast_to(each[index], (len(term.known), *each.shape[1:])) for each in slots)
            return coefficients[:, term.position, None] * (own.spread(term.lags[:-1].T) - term.known)

        proposed, log_weights = self.regression.propose(draws, rough, rng, shift)
        return paths.switched_after(self.slot_design, proposed, self.sampled_rows - 1, slots.sources), log_weights

    def slots_of(self, draws: xr.Dataset) -> Iterator[state.Slots]:
        return paths.slots_of(self.slot_design, draws)

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """Given each draw's edges."""
        term = NetworkTerm.of(self.regression.state_space(self.regression.panel))
        columns = (state.column(each, term.lags, self.slot_design.source_of) for each in self.slots_of(draws))
        return self.regression.step_densities(draws, hidden, ({term.position: each.T - term.known} for each in columns))

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        design, n_steps = self.slot_design, self.sampled_rows
        parameters = [design.parameters(n_steps)["switch_rate"], design.slot_occupancy(n_steps)]
        found = self.regression.log_prior(draws).assign(log_priors(parameters, draws))
        return with_normal_prior(found, draws, "edge_effect", EFFECT_SD)

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        design, known = SlotDesign(self.model, panel), self.edge_weights
        sampled = known._replace(**{name: getattr(known, name)[: self.sampled_rows] for name in MOMENTS})
        mean, square, probability = self._slots(draws).mean_weights(design)
        n_steps = draws.sizes["time"] - self.sampled_rows
        later = (np.tile(each, (n_steps, 1)) for each in (mean, np.sqrt((square - mean**2).clip(0)), probability))
        edges = shared.lengthened(sampled, *later)
        held = self.fresh_chances, self.sampled_rows, self.disagreement
        warnings = [each for each in self.warnings if self.disagreement in each]
        return self.of(design, self.regression, draws, edges, *held).with_messages(notes=[_UPDATED], warnings=warnings)

    def summary(self, level: float) -> xr.Dataset:
        return self.summary_with(self.draws, (*_COUNTS, *SWITCH_PARAMETERS), level)

    def diagnostics(self) -> dict[str, str]:
        return {f"Edges on which the chains differ by over {DISAGREEMENT} in probability": self.disagreement}

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(sampled_rows=self.sampled_rows, disagreement=self.disagreement)

    @classmethod
    def restore(cls, model: LatentOptions, panel: Panel, saved: Saved) -> Self:
        found, arrays = shared.saved_fields(SlotDesign(model, panel), saved), saved.arrays
        sampled_rows, disagreement = int(arrays["sampled_rows"]), arrays["disagreement"].item()
        return cls(**found, draws=found["regression"].draws, sampled_rows=sampled_rows, disagreement=disagreement)
