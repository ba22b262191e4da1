"""A fitted latent network: draws of its logits at the knots, and a network VAR given the weights' posterior means."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.numerics import softmax
from spillover.models.core.arrays import count_of, flattened, shuffled
from spillover.models.core.findings import Finding
from spillover.models.core.lazy import deferred_from
from spillover.models.core.learned import N_NAMED, EdgeWeights, Rewiring, SelectedEdges
from spillover.models.core.posterior import Replicas, SampledPosterior, Saved
from spillover.models.core.propagation import Propagation, require_room
from spillover.models.latent import forecast as networks
from spillover.models.latent import pymc_model
from spillover.models.latent.base import JointDraws, LearnedPosterior, saved_moments
from spillover.models.latent.design import CandidateEdges, network_columns
from spillover.models.latent.options import EDGE_PARAMETERS, LatentOptions
from spillover.models.network_var.forecasting.predictive import prior_draws
from spillover.models.network_var.results.extended import fields_around
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.parts.priors import log_priors, with_normal_prior

_THRESHOLD = 0.9  # the probability from which an edge is selected, or a change in its weight is reported
_LARGE_CHANGE = 0.15  # in a weight, where a node's weights sum to one; a smaller change is not worth reporting


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentPosterior(LearnedPosterior, SampledPosterior):
    regression: NutsPosterior
    sampled_rows: int  # the number of time steps that NUTS saw; later ones came by updates

    @classmethod
    def of(cls, edges: CandidateEdges, earlier: NutsPosterior, draws: xr.Dataset, sampled_rows: int) -> Self:
        """Summarise the weights at each time step, and give their means to the `earlier` regression as its network."""
        n_steps = draws.sizes["time"]
        knots = edges.knots(n_steps, sampled_rows)
        logits = edges.to_slots(flattened(draws[["log_weights"]])["log_weights"])
        mean, sd, probability = softmax.moments(logits, knots, edges.slots, n_steps)[:, edges.slot, edges.target].mT
        regression = earlier.with_draws(draws, edges.with_weights(mean, earlier.first_step))
        labels = regression.labels | edges.labels(knots, earlier.first_step)
        posterior = cls(
            **fields_around(regression, model=edges.model, panel=edges.panel, labels=labels),
            draws=draws,
            edge_weights=EdgeWeights(edges.source, edges.target, mean, sd, probability, _THRESHOLD),
            sampled_rows=sampled_rows,
        )
        return posterior.with_messages(notes=edges.notes, warnings=edges.warnings)

    @cached_property
    def _edges(self) -> CandidateEdges:
        return CandidateEdges(self.model, self.panel)

    @property
    def _knots(self) -> np.ndarray:
        return self._edges.knots(len(self.times), self.sampled_rows)

    def with_network(self, panel: Panel) -> Panel:
        return CandidateEdges(self.model, panel).with_weights(self.edge_weights.mean, self.first_step)

    def _at_last_sampled(self, panel: Panel) -> Panel:
        return CandidateEdges(self.model, panel).with_weights(self.edge_weights.mean[self.sampled_rows - 1])

    def _drift_sd(self, draws: xr.Dataset) -> np.ndarray:
        """(draw, 1): the sd of a logit's innovation."""
        parameter = self._edges.parameters(self.sampled_rows).get("edge_drift_sd")
        if parameter is not None and parameter.is_free:
            return draws[parameter.name].to_numpy().reshape(-1, 1)
        return np.full((count_of(draws), 1), parameter.initial() if parameter else 0.0)

    def joint_draws(self, panel: Panel, count: int, rng: np.random.Generator) -> JointDraws:
        space = self.regression.state_space(self._at_last_sampled(panel))
        chosen = shuffled(count_of(self.draws), count, rng)
        logits = flattened(self.draws[["log_weights"]])["log_weights"][chosen, -1]
        drifting = networks.drifting(self._edges, logits, self._drift_sd(self.draws)[chosen], rng)
        return JointDraws(space, self.regression.start_at(space, chosen), drifting)

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """The logits walk on by their prior, and the coefficients as under a known network."""
        edges = CandidateEdges(self.model, panel)
        rough = self._at_last_sampled(panel)
        fresh = self.regression.state_space(rough, start=self.first_step + self.sampled_rows)
        knots = edges.knots(self.sampled_rows + fresh.length, self.sampled_rows)[draws.sizes["knot"] - 1 :]
        innovations = np.sqrt(np.diff(knots))[:, None] * rng.standard_normal(
            (count_of(draws), len(knots) - 1, len(edges))
        )
        walked = np.pad(self._drift_sd(draws)[..., None] * innovations.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        logits = edges.normalised(flattened(draws[["log_weights"]])["log_weights"][:, -1:] + walked)
        columns = network_columns(fresh)
        # The first knot lies one time step before the new ones.
        sources = [softmax.arranged(np.pad(each.values, ((1, 0), (0, 0)))) for each in columns]

        def shift(index: int, coefficients: np.ndarray) -> Any:
            slots = np.ascontiguousarray(edges.to_slots(logits[index]))
            total = 0.0
            for column, values in zip(columns, sources, strict=True):
                mixed = softmax.mix(slots, knots - knots[0], edges.slots, values)[0].T[1:]
                total = total + coefficients[:, column.position, None] * (mixed - column.known) * column.nodes
            return total

        proposed, log_weights = self.regression.propose(draws, rough, rng, shift)
        old = draws["log_weights"]
        longer = np.concatenate([old, logits[:, 1:].reshape(*old.shape[:2], -1, len(edges))], axis=2, dtype=np.float32)
        return proposed.drop_vars("log_weights").assign(log_weights=(old.dims, longer)), log_weights

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        return self.of(CandidateEdges(self.model, panel), self.regression, draws, self.sampled_rows)

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """Given each draw's weights."""
        edges, columns = self._edges, network_columns(self.regression.state_space(self.regression.panel))
        sources = [softmax.arranged(each.values) for each in columns]

        def changes(log_weights: np.ndarray) -> dict[int, np.ndarray]:
            slots = np.ascontiguousarray(edges.to_slots(log_weights), dtype=float)
            mixed = (softmax.mix(slots, self._knots, edges.slots, values)[0].T for values in sources)
            return {each.position: (own - each.known) * each.nodes for each, own in zip(columns, mixed, strict=True)}

        return self.regression.step_densities(draws, hidden, map(changes, draws["log_weights"].to_numpy()))

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        own = log_priors(self._edges.parameters(self.sampled_rows).values(), draws)
        return with_normal_prior(
            self.regression.log_prior(draws).assign(own), draws, "edge_effect", pymc_model.EFFECT_SD
        )

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """After an update the model has other knots, at which the logits are interpolated."""
        edges = self._edges
        found = self.regression.pymc_variables(draws, rng, lambda: pymc_model.pilot_panel(edges))
        if self.model.rank is not None:
            return found
        knots, own = edges.knots(len(self.times)), rng.spawn(1)[0]  # so that the order of reading changes nothing
        moved = np.array([np.interp(knots, self._knots, unit) for unit in np.eye(len(self._knots))]).T

        def of_logits(draws: xr.Dataset) -> xr.Dataset:
            return pymc_model.standard_normals(edges, knots, moved @ draws["log_weights"].to_numpy(), draws, own)

        return found.assign(deferred_from(of_logits, draws))

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        edges, n_steps = self._edges, len(self.times)
        if from_prior:
            knots = edges.knots(n_steps)
            drawn = prior_draws(self.model.build(self.panel), count, rng)
            logits = drawn["logits"].rename(knot="prior_knot")
            drawn = drawn.drop_vars("logits").assign(log_weights=logits.copy(data=edges.normalised(logits.to_numpy())))
        else:
            knots = self._knots
            drawn = self.draw(count, rng)
        by_step = partial(networks.between_knots, edges, drawn["log_weights"].to_numpy(), knots, n_steps)
        return self.regression.replicas_of(drawn, from_prior, rng, by_step)

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        require_room(count, len(self.panel.nodes))
        drawn = self.draw(count, rng)
        learned = partial(networks.matrices, self._edges, drawn["log_weights"].to_numpy(), self._knots)
        return self.regression.propagation_of(drawn, learned)

    def summary(self, level: float) -> xr.Dataset:
        return self.summary_with(self.draws, EDGE_PARAMETERS, level)

    def findings(self, level: float) -> list[Finding]:
        selected = SelectedEdges.of(self.edge_weights, self.panel._titled, "share")
        rewiring = [self._rewiring()] if selected.n_selected and len(self._knots) > 1 else []
        return [selected, *rewiring, *super().findings(level)]

    def _rewiring(self) -> Rewiring:
        """Each edge is compared between the knots of its lowest and its highest mean."""
        names, knots = self.labels["edge"], self.labels["knot"]
        draws = np.exp(flattened(self.draws[["log_weights"]])["log_weights"])
        mean, every = draws.mean(axis=0), np.arange(len(names))
        low, high = mean.argmin(axis=0), mean.argmax(axis=0)
        rise = draws[:, high, every] - draws[:, low, every]
        changed = np.flatnonzero((rise > _LARGE_CHANGE).mean(axis=0) >= _THRESHOLD)
        largest = changed[np.argsort(-rise.mean(axis=0)[changed])[:N_NAMED]]
        drifts = [(names[k], [(mean[at, k], knots[at]) for at in sorted((low[k], high[k]))]) for k in largest]
        return Rewiring(len(changed), drifts=drifts)

    def to_arrays(self) -> xr.Dataset:
        ends = {"edge_source": ("edge", self.edge_weights.source), "edge_target": ("edge", self.edge_weights.target)}
        return super().to_arrays().assign(ends).assign(sampled_rows=self.sampled_rows)

    @classmethod
    def restore(cls, model: LatentOptions, panel: Panel, saved: Saved) -> Self:
        edges = CandidateEdges(model, panel)
        mean, sd, probability = saved_moments(saved.arrays, "weight")
        regression = model.regression.restore(edges.with_weights(mean, len(panel.times) - len(mean)), saved)
        assert isinstance(regression, NutsPosterior)
        return cls(
            **fields_around(regression, model=model, panel=panel),
            draws=regression.draws,
            edge_weights=EdgeWeights(edges.source, edges.target, mean, sd, probability, _THRESHOLD),
            sampled_rows=int(saved.arrays["sampled_rows"]),
        )
