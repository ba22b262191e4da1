"""The candidate pairs, periods and priors of an undirected network on a given panel, and the runs of its sampler."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from spillover.data.errors import require_within
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.links.chain import Hyperprior, LinkChain
from spillover.filters.links.gibbs import Scores
from spillover.models.core.learned import DISCOVERY_RATE, EdgeWeights
from spillover.models.latent.design import Candidates
from spillover.models.latent.options import SWITCH_PARAMETERS
from spillover.models.latent.undirected.scores import are_counts, normal_scores
from spillover.models.parts.priors import Parameter, Prior, override

_MOST_EDGE_STEPS = 6 * 10**7  # time steps x candidates in both directions, of which a fit keeps several arrays
_MOST_NODES = 3000  # the sampler inverts a dense matrix for each period
_PERIOD = 100  # time steps at least, since fewer can hardly show a link
_MOST_PERIODS = 4  # each costs as much as the first
_SWITCH_RATE = 1e-7  # so that only a clear change passes for one. On real panels, lesser ones are mostly noise
_DENSEST = 0.3  # the prior's mean share of pairs that are linked, at most: with no evidence none may be selected
_PRIOR_LINKS = 2.0  # the first shape of the beta prior on that share
_IMPUTATIONS = 17  # fresh draws of the scores of counts and of missing values in a chain, at least
_NEGLIGIBLE = 0.05  # the probability below which a link is left out of the regression's network


class Run(NamedTuple):
    chains: int
    warm_up: int  # iterations, of which the first half search for the mode
    draws: int


class LinkEstimates(NamedTuple):
    bounds: np.ndarray  # (K + 1,) of the periods, as positions in the panel
    probability: np.ndarray  # (chain, K, P)
    of_kind: np.ndarray  # (3, P), if the pair is linked
    draws: np.ndarray  # (chain, draw, parameter)


class LinkDesign(Candidates):
    """A pair is a candidate if either of its edges is."""

    def _require_room(self, edges: int) -> None:
        limits = {"time steps x candidate edges": (edges * len(self.panel.times), _MOST_EDGE_STEPS)}
        require_within("An undirected network", limits, "List fewer candidate edges (`candidates`).")
        require_within("An undirected network", {"nodes": (self.nodes, _MOST_NODES)}, "Drop `undirected`.")

    def _matrix(self, name: str) -> sparse.csr_array:
        """An edge that is listed one way has that value both ways."""
        given = super()._matrix(name)
        is_listed = (given != 0).astype(float)
        return sparse.csr_array((given + given.T).multiply((is_listed + is_listed.T).power(-1)))

    @cached_property
    def _is_first(self) -> np.ndarray:
        return self.target < self.source

    @cached_property
    def pairs(self) -> np.ndarray:
        return np.column_stack([self.target, self.source])[self._is_first].astype(np.int64)

    @property
    def parameter_names(self) -> list[str]:
        """Of the `LinkEstimates.draws`."""
        effects = [f"edge_effect[{name}]" for name in self.model.edge_covariates]
        return ["links_per_node", "link_lag", "link_coupling", "occupancy", *effects]

    @cached_property
    def hyperprior(self) -> Hyperprior:
        share = min(self.model.sources / self.degree.mean(), _DENSEST)
        defaults = [
            Parameter("occupancy", Prior("beta", a=_PRIOR_LINKS, b=_PRIOR_LINKS * (1 / share - 1)), is_fraction=True),
            Parameter("switch_rate", _SWITCH_RATE, is_fraction=True),
        ]
        given = {name: prior for name, prior in self.model.priors.items() if name in SWITCH_PARAMETERS}
        found = override(defaults, given).values()
        shapes = [[each.prior.arguments[key] if each.is_free else np.nan for key in "ab"] for each in found]
        first = np.hstack([each.initial() for each in found])
        return Hyperprior(np.array(shapes, dtype=float), first, self.covariates[:, self._is_first])

    @cached_property
    def _bounds(self) -> np.ndarray:
        n_steps = len(self.panel.times)
        periods = int(np.clip(n_steps // _PERIOD, 1, _MOST_PERIODS))
        return np.linspace(0, n_steps, periods + 1).astype(np.int64)

    def _scores(self, rng: np.random.Generator) -> Scores:
        found, order = normal_scores(self.model, self.panel, rng), self.model.orders("network_lags")[0]
        lagged = np.pad(found.sources.T, ((0, 0), (order, 0)))[:, :-order].copy()
        return Scores(found.innovations.T.copy(), lagged, self._bounds, self.pairs, found.independent_share)

    def sampled(self, run: Run, rng: np.random.Generator) -> LinkEstimates:
        bounds, periods = self._bounds, len(self._bounds) - 1
        is_random = are_counts(self.panel) or np.isnan(self.panel.values).any()
        sums = np.zeros((run.chains, len(self.pairs), 3, periods))
        draws = np.empty((run.chains, run.draws, len(self.parameter_names)))
        for index, own in enumerate(rng.spawn(run.chains)):
            chain = LinkChain(self._scores(own), self.hyperprior, own)
            for iteration in range(run.warm_up):
                chain.advance(is_searching=iteration < run.warm_up // 2)
            for iteration, draw in enumerate(draws[index]):
                if is_random and iteration % max(run.draws // _IMPUTATIONS, 1) == 0:
                    chain.scores = self._scores(own)
                sums[index] += chain.advance()
                degree = 2 * chain.links.is_present.sum() / (periods * self.nodes)
                draw[:] = degree, chain.beta, chain.gamma, expit(chain.logits[0]), *chain.logits[2:]
        of_kind = sums.sum(axis=(0, 3)).T + 1e-300
        return LinkEstimates(bounds, sums.sum(axis=2).mT / run.draws, of_kind / of_kind.sum(axis=0), draws)

    def _by_edge(self, links: LinkEstimates) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The 2P edges' sources and targets, and their (K, 2P) probabilities of a link and of a lagged effect."""
        probability = np.tile(links.probability.mean(axis=0).clip(0, 1), 2)
        acts = probability * np.ravel(links.of_kind[0] + links.of_kind[1:])
        return self.pairs[:, ::-1].T.ravel(), self.pairs.T.ravel(), probability, acts

    def _shares(self, weights: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Each row of W sums to one, or less for a node that may have no link."""
        return np.array([each / np.maximum(np.bincount(target, each, self.nodes), 1)[target] for each in weights])

    def edge_weights(self, links: LinkEstimates, first_step: int, n_steps: int) -> EdgeWeights:
        """The last period's hold for any later time steps."""
        source, target, probability, acts = self._by_edge(links)
        mean = self._shares(acts, target)
        sd = mean * np.sqrt((1 - acts).clip(0) / np.maximum(acts, 1e-300))  # of whether the edge is there
        periods = np.searchsorted(links.bounds[1:-1], np.arange(first_step, n_steps), side="right")
        moments = mean.astype(np.float32)[periods], sd.astype(np.float32)[periods], probability[periods]
        found = EdgeWeights.by_discovery_rate(source, target, *moments)
        return found._replace(
            threshold=min(found.threshold, 1 - DISCOVERY_RATE),  # or a link could be sure, and less so in one period
            reverse=np.roll(np.arange(len(source)), len(self.pairs)),
            one_way=links.of_kind[1:].ravel(),
        )

    def with_network(self, links: LinkEstimates, panel: Panel) -> Panel:
        """The panel with the mean of W as its only network. It has as many links as nodes, at least."""
        source, target, _, acts = self._by_edge(links)
        least = np.minimum(np.sort(acts)[:, -min(2 * self.nodes, len(source)), None], _NEGLIGIBLE)
        shape, matrices = (self.nodes, self.nodes), []
        for weights, is_kept in zip(self._shares(acts, target), acts >= least, strict=True):
            matrices.append(sparse.csr_array((weights[is_kept], (target[is_kept], source[is_kept])), shape=shape))
        times = panel.times[links.bounds[:-1]] if len(matrices) > 1 else None
        network = Network(sparse.csr_array(([1.0], ([0], [1])), shape=shape))
        changes = {"nodes": panel.nodes, "times": times, "matrices": matrices, "notes": []}
        return panel.with_networks({"network": network.replaced(normalize=False, **changes)})
