"""The terms of a network regression. Each makes one column of the design, one time step at a time.

The same code builds the design from observed values, (N,), and from simulated ones, (draw, N). A column is
NaN where it cannot be known; a missing value is never taken as zero. docs/development.md shows how to add a term.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from spillover.models.parts.past import Past, RunningSummary, StepInputs, spread


@dataclass(frozen=True)
class Term(ABC):
    """A column that does not depend on the panel's earlier values; one that does is a `NodeTerm`."""

    kind: ClassVar[str]
    is_intercept: ClassVar[bool] = False
    is_shock: ClassVar[bool] = False  # its coefficient lasts for one time step
    is_common: ClassVar[bool] = False  # it moves all nodes as the common shock does, so they load on it alike
    is_baseline: ClassVar[bool] = False  # the same for all nodes; under `within`, lags are taken net of it
    is_contemporaneous: ClassVar[bool] = False  # it reads the time step's own observations

    @abstractmethod
    def column(self, past: Past, inputs: StepInputs) -> np.ndarray | float:
        """Its values at this time step, which broadcast to the nodes."""

    def regressor(self, column: Any, inputs: StepInputs) -> Any:
        """What enters the predictor, from its `column` after the lag transformation."""
        return column

    @property
    def modifies(self) -> "Term | None":
        """The term whose effect it scales, if it has none of its own."""
        return None

    @property
    def prior_sd(self) -> float | None:
        """Of its coefficient, if that has a natural scale whatever the data's units."""
        return None

    def fitted_to(self, values: np.ndarray) -> "Term":
        """With any constant that it takes from the first fit's (T, N) values, on the scale on which lags enter."""
        return self

    def fitted_to_each(self, values: list[np.ndarray]) -> "Term":
        """The same, given each variable's values."""
        return self.fitted_to(np.hstack(values) if len(values) > 1 else values[0])

    def acts_on(self, variable: int) -> bool:
        """Whether it is in this variable's equation."""
        return True

    def unit(self, scales: np.ndarray, variable: int) -> float:
        """The factor on its column in this variable's equation that keeps its coefficient in the user's units, when
        each variable has been divided by its scale."""
        return float(1 / scales[variable])

    @property
    def is_net(self) -> bool:
        """Whether it is net of its baseline already, so that neither `within` nor the priors centre it."""
        return False

    @property
    def running_summary(self) -> Callable[[], RunningSummary] | None:
        """For a term that needs the whole past, the factory of its empty summary. Equal factories share a summary."""
        return None

    @property
    def name(self) -> str:
        """The name of its coefficient."""
        return self.kind

    @property
    def selectors(self) -> set[str]:
        """The words that pick this term out in the options `static` and `by_group`."""
        return {self.name, self.kind}

    @property
    def effect_kinds(self) -> set[str]:
        """The words in the option `node_effects` that give it a deviation for each node."""
        return {self.kind}

    @property
    def effect_name(self) -> str:
        return f"node_{self.name}"

    @property
    def covariates(self) -> tuple[str, ...]:
        """The panel's covariates that it reads."""
        return ()


class Route(NamedTuple):
    """diag(by_target) W diag(by_source), for the network of this name."""

    network: str | None
    by_target: Any = 1.0  # (draw or 1, N)
    by_source: Any = None  # likewise
    matrix: sparse.csr_array | None = None  # W, unless it is among the time step's inputs
    distance: int | None = None  # the number of the panel's edges that one of its edges spans, likewise


@dataclass(frozen=True)
class NodeTerm(Term):
    """A function of each node's own past. With a `network`, the neighbours' weighted sum of that, `hops` times."""

    # Whether it is a weighted sum of lags. Under the additive link it is then a summand of the mean.
    is_feedback: ClassVar[bool] = True
    propagation_note: ClassVar[str | None] = None  # what `lag_weights` leaves out

    network: str | None
    hops: int = 1

    @abstractmethod
    def own(self, past: Past) -> np.ndarray:
        """Each node's value, from its own past."""

    @abstractmethod
    def lag_weights(self, reach: int) -> dict[int, float]:
        """The derivative of `own` in `past.lag(order)`, by order: the route by which a shock travels. `reach` is
        the largest among the model's terms."""

    @property
    def reach(self) -> int:
        """The largest order that it asks of `past.lag`."""
        return 1

    @property
    def source(self) -> str:
        origin = self.network or "own"
        return origin if self.hops == 1 else f"{origin}_hop{self.hops}"

    @property
    def name(self) -> str:
        return f"{self.source}_{self.kind}"

    @property
    def selectors(self) -> set[str]:
        return super().selectors | ({"network", self.network} if self.network else {"own"})

    @property
    def variable(self) -> str | None:
        """The one that it reads, of several; None for each series' own."""
        return None

    def unit(self, scales: np.ndarray, variable: int) -> float:
        return 1.0

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """For each series, the one among these (..., N) values that it reads at its own node."""
        return values

    def gathering(self, size: int) -> sparse.csr_array | None:
        """`gathered` as a matrix; None for the identity."""
        return None

    def routes(self, decay: Any) -> list["Route"]:
        """The matrices through which it reaches a node, for impulse responses."""
        return [Route(self.network)]

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        values = self.own(past)
        if self.network:
            for _ in range(self.hops):
                values = spread(inputs.networks[self.network], values)
        return values


class Intercept(Term):
    kind = "intercept"
    is_intercept = True

    def column(self, past: Past, inputs: StepInputs) -> float:
        return 1.0


class CommonShock(Term):
    """Shared by all nodes for one time step."""

    kind = "common_shock"
    is_shock = True

    def unit(self, scales: np.ndarray, variable: int) -> float:
        return 1.0

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray | float:
        return 1.0


class Trend(Term):
    """The number of time steps since the panel's first."""

    kind = "trend"
    is_baseline = True

    def column(self, past: Past, inputs: StepInputs) -> float:
        return float(inputs.position)


@dataclass(frozen=True)
class Regressor(Term):
    kind = "covariates"

    covariate: str

    @property
    def name(self) -> str:
        return self.covariate

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.covariate,)

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return inputs.covariates[self.covariate]


@dataclass(frozen=True)
class Harmonic(Term):
    """A wave that starts at the panel's first time step."""

    kind = "season"
    is_baseline = True

    period: float
    order: int
    wave: str

    @classmethod
    def of_season(cls, period: float, harmonics: int) -> list["Harmonic"]:
        waves = [cls(period, order, wave) for order in range(1, harmonics + 1) for wave in ("sin", "cos")]
        # At half the period the sine is zero at every time step.
        return [each for each in waves if (each.order, each.wave) != (period / 2, "sin")]

    @property
    def name(self) -> str:
        return f"season_{self.wave}{self.order}"

    def column(self, past: Past, inputs: StepInputs) -> float:
        return float(self.at(inputs.position))

    def at(self, positions: int | np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * self.order * positions / self.period
        return np.sin(angle) if self.wave == "sin" else np.cos(angle)


@dataclass(frozen=True)
class Lag(NodeTerm):
    kind = "lag"

    order: int = 1

    @property
    def name(self) -> str:
        return f"{self.source}_lag{self.order}"

    @property
    def reach(self) -> int:
        return self.order

    @property
    def effect_kinds(self) -> set[str]:
        if self.network:
            return {"network_lag"} if (self.order, self.hops) == (1, 1) else set()
        return {"own_lags", "own_lag"} if self.order == 1 else {"own_lags"}

    @property
    def effect_name(self) -> str:
        return f"node_{self.source}_lag" if self.order == 1 else super().effect_name

    def own(self, past: Past) -> np.ndarray:
        return past.lag(self.order)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {self.order: 1.0}


@dataclass(frozen=True)
class MeanLag(NodeTerm):
    """The mean over all nodes, as a proxy for common factors (Pesaran 2006)."""

    kind = "mean_lags"
    is_feedback = False
    is_baseline = True
    is_common = True
    propagation_note = "The panel's lagged mean stands for common causes, and is held fixed."

    order: int = 1

    @property
    def name(self) -> str:
        return f"mean_lag{self.order}"

    @property
    def selectors(self) -> set[str]:
        return {self.name, self.kind}

    @property
    def reach(self) -> int:
        return self.order

    def own(self, past: Past) -> np.ndarray:
        lag = past.lag(self.order)
        return np.broadcast_to(lag.mean(axis=-1, keepdims=True), lag.shape)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}


@dataclass(frozen=True)
class FactorLag(MeanLag):
    """A principal component beyond the mean, as a proxy for factors that move nodes in different directions."""

    kind = "factors"
    is_common = False
    propagation_note = "The lagged factors stand for common causes, and are held fixed."

    number: int = 1

    @property
    def name(self) -> str:
        return f"factor{self.number}_lag{self.order}"

    def own(self, past: Past) -> np.ndarray:
        assert past.contrasts is not None
        lag = past.lag(self.order)
        pairs = zip(past.variables.split(lag), past.variables.split(past.contrasts[self.number - 1]), strict=True)
        factors = np.stack([values @ weights for values, weights in pairs], axis=-1)
        return np.broadcast_to(past.variables.spread(factors, lag.shape[-1]), lag.shape)
