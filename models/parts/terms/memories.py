"""Terms that summarise the whole past by exponential weights: older lags, long-run levels and common volatility."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from spillover.data.variables import Variables
from spillover.models.parts.past import Past, RunningSummary, StepInputs
from spillover.models.parts.terms.basic import CommonShock, NodeTerm

# Decays per time step of exponentially weighted means. A longer memory is less noisy, and slower to follow a change.
MEMORY_DECAY = 0.6  # of the values older than the lags: about 2.5 time steps
LEVEL_DECAY = 0.98  # of a node's level: about 50
VOLATILITY_DECAY = 0.75  # of the squared changes in the panel's mean: about 4
_STEADY_SHARES = 0.1, 0.2, 0.4, 0.7  # of a volatile shock's variance, so that a calm spell cannot take it to zero
_FEWEST_CHANGES = 10  # in the panel's mean, from which a volatile shock's constants are estimated
_MEMORY_LAGS = 30  # these lags hold all but 2e-7 of the memory's weight
_MEDIAN_SQUARE = 0.455  # of a standard normal


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Exponentially weighted sums of the observed values, and of their weights."""

    total: np.ndarray = field(default_factory=lambda: np.zeros(1))
    weight: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def after(self, values: np.ndarray, decay: float) -> "WeightedSums":
        seen = ~np.isnan(values)
        return WeightedSums(decay * self.total + np.where(seen, values, 0), decay * self.weight + seen)

    def plus(self, change: np.ndarray) -> "WeightedSums":
        return WeightedSums(self.total + change, self.weight)

    @property
    def mean(self) -> np.ndarray:
        """NaN until a value has been observed."""
        with np.errstate(invalid="ignore"):
            return self.total / self.weight


@dataclass(frozen=True, eq=False)
class OlderLags(RunningSummary):
    """Weighted sums of the values that are older than the lags."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "OlderLags":
        if len(past.recent) != past.recent.maxlen:
            return self
        return OlderLags(self.sums.after(past.recent[-1], MEMORY_DECAY))

    def with_last_shifted(self, change: np.ndarray) -> "OlderLags":
        return self


class Memory(NodeTerm):
    """The exponentially weighted mean of the values older than the lags; the oldest lag until there is one."""

    kind = "memory"
    running_summary = OlderLags

    def own(self, past: Past) -> np.ndarray:
        sums = past.summary(OlderLags).sums
        return past.transformed(np.where(sums.weight > 0, sums.mean, past.recent[-1]))

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {reach + 1 + age: (1 - MEMORY_DECAY) * MEMORY_DECAY**age for age in range(_MEMORY_LAGS)}


@dataclass(frozen=True, eq=False)
class MeanChanges(RunningSummary):
    """The squared changes in the panel's mean."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "MeanChanges":
        if not past.recent:
            return self
        change = past.variables.means(past.transformed(values) - past.lag(1))
        return MeanChanges(self.sums.after(change**2, VOLATILITY_DECAY))

    def with_last_shifted(self, change: np.ndarray) -> "MeanChanges":
        return self


class Volatility(NamedTuple):
    """The constants of a `VolatileShock`; each may be an array, by series."""

    typical_square: Any = 1.0  # of a change in the panel's mean
    first_square: Any = 1.0  # taken for the time steps before the first, relative to that
    steady_share: Any = _STEADY_SHARES[0]


@dataclass(frozen=True)
class VolatileShock(CommonShock):
    """A common shock whose sd follows the recent changes in the panel's mean, as in a GARCH model."""

    running_summary = MeanChanges

    constants: tuple[Volatility, ...] = (Volatility(),)  # by variable

    def _fitted(self, changes: np.ndarray) -> Volatility:
        squares = changes**2
        # A median, since a few extreme changes can dominate a mean.
        return Volatility(float(np.median(squares)) / _MEDIAN_SQUARE if squares.any() and np.median(squares) else 1.0)

    def fitted_to(self, values: np.ndarray) -> Self:
        return self.fitted_to_each([values])

    def fitted_to_each(self, values: list[np.ndarray]) -> Self:
        found = []
        for changes in (np.diff(each, axis=0) for each in values):
            counts = (~np.isnan(changes)).sum(axis=1)
            found.append(self._fitted(np.nansum(changes, axis=1)[counts > 0] / counts[counts > 0]))
        return replace(self, constants=tuple(found))

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        sums = past.summary(MeanChanges).sums
        size = sums.total.shape[-1]
        unseen = np.maximum(1 / (1 - VOLATILITY_DECAY) - sums.weight, 0)  # the weight of time steps before the first
        by_variable = np.transpose(self.constants)
        typical, first, steady = (past.variables.spread(each, size) if size > 1 else each[:1] for each in by_variable)
        recent = (1 - VOLATILITY_DECAY) * (sums.total / typical + unseen * first)
        return np.sqrt(steady + (1 - steady) * recent)


class EstimatedVolatileShock(VolatileShock):
    """Its first volatility is backcast from the first changes, and its steady share is the likeliest.

    Otherwise a turbulent start would count as typical, and its few time steps would decide the mean's dynamics.
    """

    def _fitted(self, changes: np.ndarray) -> Volatility:
        plain = super()._fitted(changes)
        if len(changes) < _FEWEST_CHANGES or not changes.any():
            return plain
        squares = changes**2 / plain.typical_square
        first = np.average(squares, weights=VOLATILITY_DECAY ** np.arange(len(squares)))
        recent = [first]
        for square in squares[:-1]:
            recent.append(VOLATILITY_DECAY * recent[-1] + (1 - VOLATILITY_DECAY) * square)
        level = changes.cumsum()
        columns = np.column_stack([np.ones(len(level)), level - changes, np.append(0, changes[:-1])])

        def deviance(steady: float) -> float:
            """Of the mean's autoregression of order two."""
            sds = np.sqrt(steady + (1 - steady) * np.array(recent))
            errors = (level - columns @ np.linalg.lstsq(columns / sds[:, None], level / sds)[0]) / sds
            return len(errors) * np.log(np.mean(errors**2) or 1.0) + 2 * np.log(sds).sum()

        return Volatility(plain.typical_square, float(first), min(_STEADY_SHARES, key=deviance))


COMMON_SHOCKS = {False: CommonShock, True: VolatileShock, "estimated": EstimatedVolatileShock}  # by `volatile_shock`


@dataclass(frozen=True, eq=False)
class SlowMeans(RunningSummary):
    """Weighted sums of each node's values, and of the panel's mean at the times when that node was observed."""

    own: WeightedSums = field(default_factory=WeightedSums)
    panel: WeightedSums = field(default_factory=WeightedSums)
    variables: Variables = field(default_factory=Variables)

    def after(self, values: np.ndarray, past: Past) -> "SlowMeans":
        seen = ~np.isnan(values)
        mean = past.variables.sums(np.where(seen, values, 0)) / np.maximum(past.variables.sums(seen), 1)
        return SlowMeans(
            self.own.after(values, LEVEL_DECAY),
            self.panel.after(np.where(seen, mean, np.nan), LEVEL_DECAY),
            past.variables,
        )

    def with_last_shifted(self, change: np.ndarray) -> "SlowMeans":
        return SlowMeans(self.own.plus(change), self.panel.plus(self.variables.means(change)), self.variables)


class Level(NodeTerm):
    """A node's exponentially weighted mean against the panel's, shrunk: a log ratio for counts, else a difference."""

    kind = "level"
    is_feedback = False
    running_summary = SlowMeans
    propagation_note = "The nodes' long-run levels are held fixed."

    def own(self, past: Past) -> np.ndarray:
        means = past.summary(SlowMeans)
        if past.is_count:
            return np.log((means.own.total + 1) / (means.panel.total + 1))
        return (means.own.total - means.panel.total) / (means.own.weight + 1)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}
