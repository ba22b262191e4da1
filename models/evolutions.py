"""How coefficients move from row to row, and the state vector that this makes of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spillover.filters.breaks import law
from spillover.filters.kalman import Dynamics
from spillover.models.priors import DoubleGamma, Parameter, Prior, Values

MOVING = "moving_coefficient"
# The hyperparameters of a path with breaks, and the row of a `Law` that each fills.
STEP_PARAMETERS = {
    "state_sd": law.SMALL_SD,
    "shock_sd": law.SMALL_SD,
    "break_sd": law.JUMP_SD,
    "break_rate": law.RATE,
    "threshold": law.THRESHOLD,
}


def drift_prior(unit: np.ndarray) -> Prior:
    """The default for a step's sd when it is not shrunk. `unit` moves the predictor by one noise sd."""
    return Prior("half-cauchy", scale=0.1 * unit)


class Evolution:
    """Static coefficients; the subclasses let them move."""

    title: ClassVar[str] = "static coefficients"
    moves: ClassVar[bool] = False
    reverts: ClassVar[bool] = False
    breaks: ClassVar[bool] = False

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return []


class RandomWalk(Evolution):
    title, moves = "random-walk coefficients", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [Parameter("state_sd", drift_prior(unit), MOVING, len(unit))]


class Shrinkage(Evolution):
    """Random walks whose steps are shrunk towards zero, so that a constant coefficient stays constant."""

    title, moves = "time-varying coefficients under shrinkage", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [
            Parameter("shrinkage_scale", Prior("log-normal", median=0.1, sigma=1.5)),
            Parameter("state_sd", DoubleGamma(shrinkage_shape, unit), MOVING, len(unit)),
        ]


class MeanReverting(RandomWalk):
    """A static long-run mean plus a stationary first-order autoregression."""

    title, reverts = "mean-reverting coefficients", True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        persistence = Parameter("persistence", Prior("beta", a=6.0, b=2.0), MOVING, len(unit), is_fraction=True)
        return [*super().parameters(unit, shrinkage_shape), persistence]


class Mixture(Evolution):
    """Spike-and-slab steps: small ones, and with probability `break_rate` a jump of sd `break_sd` on top.

    The methods take NumPy arrays, or with ``xp=pytensor.tensor`` tensors.
    """

    title, moves, breaks = "breaks in the coefficients (spike and slab)", True, True
    rule: ClassVar[int] = law.MIXTURE

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [
            Parameter("state_sd", Prior("half-cauchy", scale=0.001 * unit), MOVING, len(unit)),
            Parameter("break_sd", Prior("log-normal", median=0.3 * unit, sigma=0.7), MOVING, len(unit)),
            Parameter("break_rate", Prior("beta", a=1.0, b=150.0), MOVING, len(unit), is_fraction=True),
        ]

    def step(self, values: Values, is_large: Any, noise: Any, xp: Any = special) -> Any:
        """A step for each standard normal in `noise`, with the large sd or the small."""
        return (values["state_sd"] ** 2 + is_large * values["break_sd"] ** 2) ** 0.5 * noise

    def is_primed(self, values: Values, last_step: Any) -> Any:
        """Whether the next step can be a break."""
        return np.ones(last_step.shape, dtype=bool)

    def next_step(self, values: Values, last_step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.step(
            values, rng.random(last_step.shape) < values["break_rate"], rng.standard_normal(last_step.shape)
        )


class Threshold(Mixture):
    """The rule on the current step (Huber, Kastner and Feldkircher 2019): it is a break if it passes `threshold`."""

    title, rule = "breaks in the coefficients (threshold rule)", law.CURRENT

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        threshold = Parameter("threshold", Prior("log-normal", median=0.04 * unit, sigma=0.5), MOVING, len(unit))
        return [*super().parameters(unit, shrinkage_shape), threshold]

    def step(self, values: Values, is_large: Any, noise: Any, xp: Any = special) -> Any:
        sd = super().step(values, is_large, np.sqrt(2))
        beyond, tail = xp.erfc(values["threshold"] / sd), xp.erfc(abs(noise) / np.sqrt(2))
        tail = is_large * tail * beyond + (1 - is_large) * (beyond + tail * (1 - beyond))
        return sd * (2 * (noise > 0) - 1) * xp.erfcinv(tail)


class LaggedThreshold(Mixture):
    """Equations 14 and 15 of Papamichalis, Ruane and Papamichalis (2025): the sd is large after a step that
    passed the threshold. `break_rate` is the chance that a small step does, and so sets the threshold."""

    title, rule = "breaks in the coefficients (lagged threshold rule)", law.LAGGED

    def threshold(self, values: Values, xp: Any = special) -> Any:
        return values["state_sd"] * np.sqrt(2) * xp.erfcinv(values["break_rate"])

    def is_primed(self, values: Values, last_step: Any, xp: Any = special) -> Any:
        return abs(last_step) > self.threshold(values, xp)

    def next_step(self, values: Values, last_step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.step(values, self.is_primed(values, last_step), rng.standard_normal(last_step.shape))


EVOLUTIONS: dict[str, Evolution] = {
    "shrinkage": Shrinkage(),
    "random-walk": RandomWalk(),
    "mean-reverting": MeanReverting(),
    "static": Evolution(),
    "threshold": Threshold(),
    "lagged-threshold": LaggedThreshold(),
    "mixture": Mixture(),
}


@dataclass(frozen=True, eq=False)
class States:
    """One state for each of K coefficients, then one more for each that reverts to its mean.

    The methods use operators only, so `values` may hold arrays, batches of draws, or PyTensor tensors.
    """

    moves: np.ndarray  # (K,) whether the coefficient follows the evolution
    is_shock: np.ndarray  # (K,) whether it lasts for one row
    evolution: Evolution
    scale: np.ndarray  # (K,) a state's size for one unit of its coefficient
    covariance: np.ndarray  # (K, K) before the first row
    gaps: np.ndarray | None = None  # (T,) before each row, if they are irregular

    @cached_property
    def column_of(self) -> np.ndarray:
        return np.concatenate([np.arange(len(self.moves)), np.flatnonzero(self.moves & self.evolution.reverts)])

    @cached_property
    def driven(self) -> np.ndarray:
        """(S, M): which state each moving coefficient's steps go to."""
        states = np.eye(len(self.column_of))
        return states[:, len(self.moves) :] if self.evolution.reverts else states[:, np.flatnonzero(self.moves)]

    @cached_property
    def _shock(self) -> np.ndarray:
        return self.is_shock[self.column_of].astype(np.float64)

    @cached_property
    def initial_covariance(self) -> np.ndarray:
        return np.pad(self.covariance, (0, len(self.column_of) - len(self.moves)))

    def transition(self, values: Values) -> Any:
        lasting = 1 - self._shock
        if "persistence" not in values:
            return lasting
        return ((values["persistence"][..., None, :] - 1) * self.driven).sum(axis=-1) + lasting

    def step_sd(self, values: Values, wrap: Any = np.asarray) -> Any:
        sd = values["shock_sd"][..., None] * self._shock if "shock_sd" in values else 0 * self._shock
        if "state_sd" not in values:
            return sd
        return (values["state_sd"][..., None, :] * wrap(self.driven * self.scale[self.moves])).sum(axis=-1) + sd

    def stretch(self, gap: Any) -> np.ndarray:
        """What a step's sd is multiplied by, so that its variance is in proportion to the gap."""
        return self._shock + (1 - self._shock) * np.sqrt(gap)

    def steps(self, values: Values, is_first: Any, wrap: Any = np.asarray) -> Any:
        """(T, S) step sds. The row marked in the (T, 1) `is_first` starts a reverting state from its
        stationary law. Breaks are spread over the rows, by their `break_share` or else evenly."""
        if "break_sd" in values:
            share = values.get("break_share", values["break_rate"])
            values = values | {"state_sd": (values["state_sd"] ** 2 + share * values["break_sd"] ** 2) ** 0.5}
        boost = np.zeros(len(self.column_of))
        if "persistence" in values:
            boost = (((1 - values["persistence"] ** 2) ** -0.5 - 1) * self.driven).sum(axis=-1)
        steps = self.step_sd(values, wrap) * (boost * is_first + 1)
        return steps if self.gaps is None else steps * wrap(self.stretch(self.gaps[:, None]))

    def dynamics(self, values: Values, rows: int, after: tuple[np.ndarray, np.ndarray] | None = None) -> Dynamics:
        """For the first `rows` rows, or for those `after` a state with this mean and covariance."""
        is_first = np.zeros((rows, 1))
        is_first[0] = after is None
        mean, covariance = after or (np.zeros(len(self.column_of)), self.initial_covariance)
        return Dynamics(self.transition(values), self.steps(values, is_first), mean.copy(), covariance.copy())

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The flat positions of each hyperparameter among a `Law`'s values."""
        return {
            name: row * len(self.moves) + np.flatnonzero(self.is_shock if name == "shock_sd" else self.moves)
            for name, row in STEP_PARAMETERS.items()
        }

    def law(self, values: Values, ready: np.ndarray | bool = False) -> law.Law:
        """The steps of an evolution with breaks. `ready` marks the moving coefficients whose first row may break."""
        assert isinstance(self.evolution, Mixture)
        table, may_break = np.zeros((4, len(self.moves))), np.zeros(len(self.moves), dtype=bool)
        for name in STEP_PARAMETERS.keys() & values.keys():
            table.flat[self.places[name]] = values[name]
        table[[law.SMALL_SD, law.JUMP_SD, law.THRESHOLD]] *= np.where(self.moves, self.scale, 1)
        may_break[self.moves] = ready
        return law.Law(self.evolution.rule, table, may_break)
