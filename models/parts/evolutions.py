"""Evolutions: the prior distribution of each coefficient's innovation u_t = b_t - b_{t-1}, and its hyperparameters.

    Evolution         u_t = 0
    RandomWalk        u_t ~ N(0, state_sd^2)
    Shrinkage         the same, with a double gamma prior on state_sd (Bitto and Frühwirth-Schnatter 2019)
    MeanReverting     b_t = mean + a_t,    a_t = persistence a_{t-1} + N(0, state_sd^2)
    Mixture           u_t ~ N(0, state_sd^2 + s_t break_sd^2),    s_t ~ Bernoulli(break_rate)
    Threshold         that mixture, truncated so that s_t = 1 exactly when |u_t| > threshold
    LaggedThreshold   s_t = 1 exactly when |u_{t-1}| > threshold

Default priors are scaled by `unit`: the change in a coefficient that moves the linear predictor by one noise sd.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from spillover.data.errors import require_within
from spillover.filters.breaks import innovations
from spillover.filters.numerics.elementary import TINY
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.priors import DoubleGamma, Parameter, Prior

_MOST_BREAKING = 50_000  # time steps x coefficients; docs/limits.md has the measurements


def drift_prior(unit: np.ndarray) -> Prior:
    """The default for an innovation sd that is not shrunk. Its median is a tenth of a noise sd per time step."""
    return Prior("half-cauchy", scale=0.1 * unit)


class Evolution:
    """Static coefficients; the subclasses let them move."""

    title: ClassVar[str] = "static coefficients"
    moves: ClassVar[bool] = False
    reverts: ClassVar[bool] = False
    breaks: ClassVar[bool] = False
    counts_steps: ClassVar[bool] = False  # it needs evenly spaced time steps

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        """`unit` has one entry for each moving coefficient."""
        return []

    def require_feasible(self, n_steps: int, coefficients: int) -> None:
        """Refuse a problem that is too large for this evolution."""

    def derived(self, values: Hyperparameters) -> dict[str, np.ndarray]:
        """Further quantities to report, by name."""
        return {}


class RandomWalk(Evolution):
    title = "random-walk coefficients"
    moves = True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [Parameter("state_sd", drift_prior(unit), MOVING, len(unit))]


class Shrinkage(Evolution):
    """Random walks whose innovation sds are shrunk towards zero, so that a constant coefficient stays constant."""

    title = "time-varying coefficients under shrinkage"
    moves = True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [
            Parameter("shrinkage_scale", Prior("log-normal", median=0.1, sigma=1.5)),
            Parameter("state_sd", DoubleGamma(shrinkage_shape, unit), MOVING, len(unit)),
        ]


class MeanReverting(RandomWalk):
    """A static long-run mean plus a stationary first-order autoregression."""

    title = "mean-reverting coefficients"
    reverts = True
    counts_steps = True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        persistence = Parameter("persistence", Prior("beta", a=6.0, b=2.0), MOVING, len(unit), is_fraction=True)
        return [*super().parameters(unit, shrinkage_shape), persistence]


class Mixture(Evolution):
    """Spike-and-slab innovations: small ones, and with probability `break_rate` a jump of sd `break_sd` on top.

    A method with `xp` takes NumPy arrays, or with ``xp=pytensor.tensor`` tensors.
    """

    title = "breaks in the coefficients (spike and slab)"
    moves = True
    breaks = True
    counts_steps = True
    rule: ClassVar[int] = innovations.MIXTURE
    filter_is_exact: ClassVar[bool] = True

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        return [
            # A priori: almost no drift, and a jump of about 0.3 noise sds once in 150 time steps.
            Parameter("state_sd", Prior("half-cauchy", scale=0.001 * unit), MOVING, len(unit)),
            Parameter("break_sd", Prior("log-normal", median=0.3 * unit, sigma=0.7), MOVING, len(unit)),
            Parameter("break_rate", Prior("beta", a=1.0, b=150.0), MOVING, len(unit), is_fraction=True),
        ]

    def require_feasible(self, n_steps: int, coefficients: int) -> None:
        limits = {"time steps x coefficients": (n_steps * coefficients, _MOST_BREAKING)}
        require_within("A model with breaks", limits, "Use fewer terms or time steps, or another evolution.")

    def step(self, values: Hyperparameters, is_large: Any, noise: Any, xp: Any = special) -> Any:
        """An innovation for each standard normal in `noise`, with the large sd or the small."""
        return (values.state_sd**2 + is_large * values.break_sd**2) ** 0.5 * noise

    def noise_of(self, values: Hyperparameters, is_break: Any, steps: np.ndarray) -> np.ndarray:
        """The inverse of `steps_in_pymc`."""
        return steps / self.step(values, is_break, 1.0)

    def can_break(self, values: Hyperparameters, last_step: Any) -> Any:
        """Whether the next innovation can be a break."""
        return np.ones(last_step.shape, dtype=bool)

    def next_step(self, values: Hyperparameters, last_step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        is_large = rng.random(last_step.shape) < values.break_rate
        return self.step(values, is_large, rng.standard_normal(last_step.shape))

    def steps_in_pymc(self, values: Hyperparameters, noise: Any) -> Any:
        """The (T, M) innovations from these standard normals. It adds ``is_break`` to the model in context."""
        import pymc as pm
        import pytensor.tensor as pt

        from spillover.models.pymc.ops import data

        is_later = data(np.arange(noise.type.shape[0])[:, None] > 0)  # the first time step has no break
        is_break = pm.Bernoulli("is_break", values.break_rate * is_later, dims=("time", MOVING))
        return self.step(values, is_break, noise, pt)


class Threshold(Mixture):
    """The rule of Huber, Kastner and Feldkircher (2019): an innovation is a break if it exceeds `threshold`."""

    title = "breaks in the coefficients (threshold rule)"
    rule = innovations.CURRENT
    filter_is_exact = False

    def parameters(self, unit: np.ndarray, shrinkage_shape: float) -> list[Parameter]:
        threshold = Parameter("threshold", Prior("log-normal", median=0.04 * unit, sigma=0.5), MOVING, len(unit))
        return [*super().parameters(unit, shrinkage_shape), threshold]

    def step(self, values: Hyperparameters, is_large: Any, noise: Any, xp: Any = special) -> Any:
        sd = super().step(values, is_large, np.sqrt(2))
        beyond = xp.erfc(values.threshold / sd)
        tail = xp.erfc(abs(noise) / np.sqrt(2))
        tail = is_large * tail * beyond + (1 - is_large) * (beyond + tail * (1 - beyond))
        return sd * (2 * (noise > 0) - 1) * xp.erfcinv(tail)

    def noise_of(self, values: Hyperparameters, is_break: Any, steps: np.ndarray) -> np.ndarray:
        sd = super().step(values, is_break, np.sqrt(2))
        beyond, tail = special.erfc(values.threshold / sd), special.erfc(np.abs(steps) / sd)
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = np.where(is_break, tail / beyond, (tail - beyond) / (1 - beyond))
        return np.sign(steps) * np.sqrt(2) * special.erfcinv(tail.clip(TINY, 1))  # against rounding


class LaggedThreshold(Mixture):
    """Equations 14 and 15 of Papamichalis, Ruane and Papamichalis (2025): the sd is large after an innovation that
    exceeded the threshold. `break_rate` is the probability that a small one does, and so sets the threshold."""

    title = "breaks in the coefficients (lagged threshold rule)"
    rule = innovations.LAGGED
    filter_is_exact = False

    def threshold(self, values: Hyperparameters, xp: Any = special) -> Any:
        return values.state_sd * np.sqrt(2) * xp.erfcinv(values.break_rate)

    def derived(self, values: Hyperparameters) -> dict[str, np.ndarray]:
        return {"threshold": self.threshold(values)}

    def can_break(self, values: Hyperparameters, last_step: Any, xp: Any = special) -> Any:
        return abs(last_step) > self.threshold(values, xp)

    def next_step(self, values: Hyperparameters, last_step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.step(values, self.can_break(values, last_step), rng.standard_normal(last_step.shape))

    def noise_of(self, values: Hyperparameters, is_break: Any, steps: np.ndarray) -> np.ndarray:
        return super().noise_of(values, self.can_break(values, np.pad(steps[:-1], ((1, 0), (0, 0)))), steps)

    def steps_in_pymc(self, values: Hyperparameters, noise: Any) -> Any:
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt

        def next_step(normal: Any, last: Any, state_sd: Any, break_sd: Any, break_rate: Any) -> Any:
            inner = Hyperparameters(state_sd=state_sd, break_sd=break_sd, break_rate=break_rate)
            step = self.step(inner, self.can_break(inner, last, pt), normal, pt)
            return pt.specify_shape(step, last.type.shape)

        steps = pytensor.scan(
            next_step,
            sequences=noise,
            outputs_info=pt.zeros_like(noise[0]),
            non_sequences=[values.state_sd, values.break_sd, values.break_rate],
            return_updates=False,
        )
        passes = self.can_break(values, steps, pt)
        passed_before = pt.concatenate([pt.zeros_like(passes[:1]), passes[:-1]])
        pm.Deterministic("is_break", passes & passed_before, dims=("time", MOVING))
        return steps


EVOLUTIONS: dict[str, Evolution] = {
    "shrinkage": Shrinkage(),
    "random-walk": RandomWalk(),
    "mean-reverting": MeanReverting(),
    "static": Evolution(),
    "threshold": Threshold(),
    "lagged-threshold": LaggedThreshold(),
    "mixture": Mixture(),
}
