"""The state vector that an evolution makes of the coefficients, and its dynamics.

Shapes: T time steps, K coefficients of which M move, S states.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spillover.filters.breaks import innovations
from spillover.filters.breaks.innovations import InnovationDistribution
from spillover.filters.gaussian.kalman import Dynamics
from spillover.models.parts.evolutions import Evolution, Mixture
from spillover.models.parts.hyperparameters import Hyperparameters

_ROUNDING = 1e-12  # an innovation sd below this, relative to the state, is lost in rounding


class StateDraws(NamedTuple):
    """The current states of simulated paths."""

    states: np.ndarray  # (draw, S)
    last_step: np.ndarray | None = None  # (draw, M), the last innovation, for an evolution that depends on it


@dataclass(frozen=True, eq=False)
class States:
    """One state for each coefficient, then one more for each that reverts to its mean. The innovations are Gaussian.

    The methods use operators only, so `values` may hold arrays, batches of draws, or PyTensor tensors. For
    tensors, `wrap` is ``ops.data``.
    """

    # The hyperparameters that a chain of their own samples, so that neither NUTS nor a search for a mode moves them.
    sampled_apart: ClassVar[tuple[str, ...]] = ()

    moves: np.ndarray  # (K,) whether the coefficient follows the evolution
    is_shock: np.ndarray  # (K,) whether it lasts for one time step
    evolution: Evolution
    scale: np.ndarray  # (K,) a state's size for one unit of its coefficient
    covariance: np.ndarray  # (K, K) before the first time step
    gaps: np.ndarray | None = None  # (T,) before each time step, if they are irregular

    @cached_property
    def column_of(self) -> np.ndarray:
        """(S,) the coefficient that each state adds to."""
        return np.concatenate([np.arange(len(self.moves)), np.flatnonzero(self.moves & self.evolution.reverts)])

    @cached_property
    def driven(self) -> np.ndarray:
        """(S, M): which state each moving coefficient's innovations go to."""
        states = np.eye(len(self.column_of))
        return states[:, len(self.moves) :] if self.evolution.reverts else states[:, np.flatnonzero(self.moves)]

    @cached_property
    def _shock(self) -> np.ndarray:
        return self.is_shock[self.column_of].astype(np.float64)

    @cached_property
    def _has_shock(self) -> bool:
        return bool(self.is_shock.any())

    @cached_property
    def initial_covariance(self) -> np.ndarray:
        return np.pad(self.covariance, (0, len(self.column_of) - len(self.moves)))

    def transition(self, values: Hyperparameters) -> Any:
        lasting = 1 - self._shock
        if not self.evolution.reverts:
            return lasting
        return ((values.persistence[..., None, :] - 1) * self.driven).sum(axis=-1) + lasting

    def step_sd(self, values: Hyperparameters, wrap: Any = np.asarray) -> Any:
        sd = values.shock_sd[..., None] * self._shock if self._has_shock else 0 * self._shock
        if not self.evolution.moves:
            return sd
        return (values.state_sd[..., None, :] * wrap(self.driven * self.scale[self.moves])).sum(axis=-1) + sd

    def gap_factor(self, gap: Any) -> np.ndarray:
        """The factor on an innovation's sd that makes its variance proportional to the gap."""
        return self._shock + (1 - self._shock) * np.sqrt(gap)

    def step_sds(
        self, values: Hyperparameters, is_first: Any, break_share: np.ndarray | None = None, wrap: Any = np.asarray
    ) -> Any:
        """(T, S). At the time marked in the (T, 1) `is_first`, a reverting state has its stationary distribution."""
        boost = np.zeros(len(self.column_of))
        if self.evolution.reverts:
            boost = (((1 - values.persistence**2) ** -0.5 - 1) * self.driven).sum(axis=-1)
        sds = self.step_sd(values, wrap) * (boost * is_first + 1)
        return sds if self.gaps is None else sds * wrap(self.gap_factor(self.gaps[:, None]))

    def dynamics(
        self,
        values: Hyperparameters,
        n_steps: int,
        after: tuple[np.ndarray, np.ndarray] | None = None,
        break_share: np.ndarray | None = None,
    ) -> Dynamics:
        """For the first `n_steps` time steps, or for those `after` a state with this mean and covariance."""
        is_first = np.zeros((n_steps, 1))
        is_first[0] = after is None
        mean, covariance = after or (np.zeros(len(self.column_of)), self.initial_covariance)
        step_sds = self.step_sds(values, is_first, break_share)
        return Dynamics(self.transition(values), step_sds, mean.copy(), covariance.copy())

    def moved(self, draws: StateDraws, values: Hyperparameters, gap: float, rng: np.random.Generator) -> StateDraws:
        """One time step later."""
        steps = self.step_sd(values) * self.gap_factor(gap) * rng.standard_normal(draws.states.shape)
        return StateDraws(self.transition(values) * draws.states + steps)

    def steps_in_pymc(self, values: Hyperparameters, step_sds: Any, noise: Any) -> Any:
        """The (T, S) innovations from these standard normals."""
        return step_sds * noise

    def standard_normals(
        self, values: Hyperparameters, path: np.ndarray, spare: np.ndarray, is_break: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state before a (T, S) path, and the standard normals behind its innovations. Those that the path does
        not determine are taken from `spare`: the first, and those too small to recover."""
        sds = self.step_sds(values, np.eye(len(path), 1), np.zeros((len(path), self.moves.sum())))
        has_start = np.diag(self.initial_covariance) > 0
        before = has_start * (path[0] - sds[0] * spare[0])
        steps = path - self.transition(values) * np.vstack([before, path[:-1]])
        return before, np.divide(steps, sds, out=spare.copy(), where=sds > _ROUNDING * (1 + np.abs(path)))


# The row of an `InnovationDistribution` that each hyperparameter fills.
_STEP_ROWS = {
    "state_sd": innovations.SMALL_SD,
    "shock_sd": innovations.SMALL_SD,
    "break_sd": innovations.JUMP_SD,
    "break_rate": innovations.RATE,
    "threshold": innovations.THRESHOLD,
}


@dataclass(frozen=True, eq=False)
class BreakingStates(States):
    """One state for each coefficient, with innovations that are mostly small and occasionally large."""

    sampled_apart = tuple(_STEP_ROWS)

    evolution: Mixture

    def step_sds(
        self, values: Hyperparameters, is_first: Any, break_share: np.ndarray | None = None, wrap: Any = np.asarray
    ) -> Any:
        """Of a Gaussian surrogate, with the breaks spread over time by the (T, M) `break_share`, or else evenly."""
        share = values.break_rate if break_share is None else break_share
        spread = (values.state_sd**2 + share * values.break_sd**2) ** 0.5
        return super().step_sds(values._replace(state_sd=spread), is_first, wrap=wrap)

    def moved(self, draws: StateDraws, values: Hyperparameters, gap: float, rng: np.random.Generator) -> StateDraws:
        assert draws.last_step is not None
        states = super().moved(draws, values, gap, rng).states
        step = self.evolution.next_step(values, draws.last_step, rng)
        states[:, self.moves] = draws.states[:, self.moves] + step * self.scale[self.moves]
        return StateDraws(states, step)

    def steps_in_pymc(self, values: Hyperparameters, step_sds: Any, noise: Any) -> Any:
        from spillover.models.pymc.ops import data

        moving = self.evolution.steps_in_pymc(values, noise[:, np.flatnonzero(self.moves)])
        return step_sds * noise * self.is_shock + moving @ data((self.driven * self.scale[self.moves]).T)

    def standard_normals(
        self, values: Hyperparameters, path: np.ndarray, spare: np.ndarray, is_break: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        before, noise = super().standard_normals(values, path, spare, is_break)
        scale = self.scale[self.moves]
        first = self.evolution.step(values, False, spare[0, self.moves])
        before[self.moves] = path[0, self.moves] - first * scale
        steps = np.vstack([first, np.diff(path[:, self.moves], axis=0) / scale])
        noise[:, self.moves] = self.evolution.noise_of(values, is_break, steps)
        return before, noise

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The flat positions of each hyperparameter among an `InnovationDistribution`'s values."""
        return {
            name: row * len(self.moves) + np.flatnonzero(self.is_shock if name == "shock_sd" else self.moves)
            for name, row in _STEP_ROWS.items()
        }

    def step_distribution(
        self, values: Hyperparameters, may_start: np.ndarray | bool = False
    ) -> InnovationDistribution:
        """`may_start` marks the moving coefficients that may break at the first time step."""
        table = np.zeros((4, len(self.moves)))
        for name, places in self.places.items():
            if (value := getattr(values, name)) is not None:
                table.flat[places] = value
        table[[innovations.SMALL_SD, innovations.JUMP_SD, innovations.THRESHOLD]] *= np.where(self.moves, self.scale, 1)
        may_break = np.zeros(len(self.moves), dtype=bool)
        may_break[self.moves] = may_start
        return InnovationDistribution(self.evolution.rule, table, may_break)


def states_for(evolution: Evolution) -> type[States]:
    return BreakingStates if evolution.breaks else States
