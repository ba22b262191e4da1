"""One Markov chain of the slots and their hyperparameters. While tuning, it adapts its surrogate likelihood."""

import copy
from typing import Self

import numpy as np

from spillover.filters.likelihoods.densities import Density
from spillover.filters.runtime.compiled import cores, in_threads
from spillover.filters.slots import markov, runs, sampler, state
from spillover.filters.slots.prior import OCCUPANCY, RATE, fresh_chances
from spillover.filters.slots.state import Slots, Targets
from spillover.models.latent.switching.design import EdgePrior, NetworkTerm, SlotDesign

_REDRAWS = 0.5  # how often a slot's whole path is redrawn, which visits every candidate and so is costly
_SEARCHING_REDRAWS = 20.0  # the same while searching for a start
_EMPTY_SHARE = 0.3  # of the proposals are for no source, so that edges are dropped about as easily as added
_BLIND_SHARE = 0.15  # are for any candidate at random, so that every one can be reached
_ROUGH_SHARE = 0.2  # see `favour`
_FORGETTING = 0.1  # the share by which the surrogate's reference moves to each draw: an average over about ten
_SEARCHING_FORGETTING = 0.5  # quicker while searching, when the draws move far


class SlotChain:
    def __init__(
        self, design: SlotDesign, term: NetworkTerm, slots: Slots, odds: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`odds` are the (E,) edges' initial ones, from their correlations."""
        self.design, self.slots, self.rng = design, slots, rng
        n_steps = slots.paths.shape[2]
        self._hyperprior = design.hyperprior(n_steps)
        self._values = design.first_values(n_steps)
        self.column = state.column(slots, term.lags, design.source_of)  # (N, T)
        self._reference = self.column  # about which the surrogate likelihood is expanded
        self._rough = odds / np.bincount(design.target, odds)[design.target]
        self.favour(np.zeros(len(design)))

    def branch(self, rng: np.random.Generator) -> Self:
        """A chain that continues from here independently."""
        other = copy.copy(self)
        other.slots = Slots(self.slots.paths.copy(), self.slots.weights.copy())
        other._values = self._values.copy()
        other.rng = rng
        return other

    def scatter(self) -> None:
        """Give half of the nodes sources at random, so that chains can disagree."""
        paths = self.slots.paths
        drawn = (self._proposals[:, :1, 1:] <= self.rng.random((*paths.shape[:2], 1))).sum(axis=2)
        chosen = self.rng.random(len(paths)) < 0.5
        paths[chosen] = drawn[chosen, :, None]

    @property
    def prior(self) -> EdgePrior:
        effects = self._values[OCCUPANCY + self.design.slot_count :]
        return EdgePrior(self.occupancies.mean(), self._values[RATE], effects.copy())

    @property
    def occupancies(self) -> np.ndarray:
        return self._values[OCCUPANCY : OCCUPANCY + self.design.slot_count].copy()

    def favour(self, probability: np.ndarray) -> None:
        """Propose each edge by the square root of its (E,) `probability`, which balances the few likely edges against
        the many others. The initial odds add a little, since a target with no source finds each single one improbable.
        Such a target needs several good ones at once, so those joint proposals go by the probability itself."""
        lone = self._cumulative(np.sqrt(probability + _ROUGH_SHARE * self._rough), _EMPTY_SHARE)
        self._proposals = np.stack([lone, self._cumulative(probability + self._rough, 0.0)], axis=1)

    def _cumulative(self, odds: np.ndarray, empty_share: float) -> np.ndarray:
        design = self.design
        shares = (1 - empty_share - _BLIND_SHARE) * odds / np.bincount(design.target, odds)[design.target]
        sums = design.by_state(shares + _BLIND_SHARE / design.degree[design.target], empty_share).cumsum(axis=1)
        sums[design.degree == 0] = 1
        return np.pad(sums / sums[:, -1:], ((0, 0), (1, 0)))

    def advance(
        self, density: Density, targets: Targets, sweeps: int, *, is_tuning: bool, is_searching: bool = False
    ) -> float:
        """Gives the share of moves that were accepted. Searching looks at all candidates more often."""
        self._targets = targets
        self._quadratic = runs.expanded(density, targets, self._reference)
        given = density, targets, self._quadratic, self._hyperprior, self._proposals
        redraws = _SEARCHING_REDRAWS if is_searching else _REDRAWS
        accepted = sampler.sample(*given, self.slots, self._values, sweeps, redraws, self.rng)
        self.column = state.column(self.slots, targets.lags, targets.source_of)
        if is_tuning:
            forgetting = _SEARCHING_FORGETTING if is_searching else _FORGETTING
            self._reference = self._reference + forgetting * (self.column - self._reference)
        return accepted

    def add_chances(self, sums: np.ndarray, threads: int) -> None:
        """As `markov.add_chances`, under the likelihood of the last `advance`."""
        chances = fresh_chances(self._hyperprior, self._values, self.design.source_of.shape[1])
        given = self._targets, self._quadratic, self.slots, chances, self._values[RATE]
        chunks = np.array_split(np.arange(self.design.nodes), min(threads, cores()))
        in_threads(lambda nodes: markov.add_chances(*given, nodes, sums), chunks)
