"""What a model gives to the rest of the library. Fits, forecasts, storage and reports use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_choice
from spillover.data.panel import Panel
from spillover.data.readers import read_rows
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import Propagation
from spillover.models.spectra import spectral_radius

if TYPE_CHECKING:
    import pymc as pm

type Extension = Callable[[pm.Model], Any]


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood, its Monte Carlo standard error, and how it was computed."""

    value: float
    se: float
    method: str
    is_pseudo: bool = False  # then it is no density of the data, and cannot be set against one

    @property
    def is_trusted(self) -> bool:
        """Past this error, the error itself is no longer known."""
        return self.se <= 0.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a model keeps of a fit. Its arrays have named dimensions and no labels; `Fit` adds those.

    The dimension ``time`` runs over the panel's rows from `first_row`, and ``node`` over its nodes;
    `labels` names the entries of any other.
    """

    first_row: int
    labels: dict[str, list[str]]
    state: xr.Dataset
    posterior: xr.Dataset | None = None
    evidence: Evidence | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class OwnStep(NamedTuple):
    """A Markov step for variables that NUTS cannot move. The PyMC model gives them flat priors.

    `begin(tune, rng)` starts a chain. Each call of its result takes the current `rows`, and unless they are exact
    the model's log density as a function of these variables; it gives their new values and its ``acceptance``.
    """

    start: dict[str, np.ndarray]
    rows: tuple[Any, Any]  # tensors: the path's (J, h) given the other variables
    rows_are_exact: bool
    begin: Callable[[int, np.random.Generator], Callable[..., dict[str, Any]]]


class Plan(NamedTuple):
    """A PyMC model to sample, the variables to keep, and the step that makes an `Estimate` of them."""

    model: "pm.Model"
    keep: list[str]
    finish: Callable[[xr.Dataset, np.random.Generator], Estimate]
    labels: dict[str, list[str]]  # as the estimate will have them
    settings: dict[str, Any]  # the draws and target_accept that suit it
    seconds: float  # spent on the data so far, such as in a pilot run
    own_step: OwnStep | None = None
    unidentified: tuple[str, ...] = ()  # variables that are not diagnosed; then `finish` supplies the evidence


class Paths(NamedTuple):
    """Simulated rows on the modelled scale, (draw, row, node).

    The `horizon` future rows come last. Before them may stand some of the panel's last rows, completed
    where cells were missing.
    """

    values: np.ndarray
    notes: list[str]
    warnings: list[str]


class Replicas(NamedTuple):
    """(draw, T, N) each: with the observed lags, and running free on their own."""

    one_step: np.ndarray
    free: np.ndarray
    parameters: xr.Dataset


class Simultaneous(NamedTuple):
    """Each row's filtered belief about y = mu + Gamma y + noise, for T rows, Q series and K parent slots."""

    parents: np.ndarray  # (T, Q, K), -1 for an empty slot
    gamma: np.ndarray  # (T, Q, K)
    scale: np.ndarray | None  # (T, Q, K, K) of the Student-t, unless the model is too large to keep it
    dof: np.ndarray  # (T, Q)
    variance: np.ndarray  # (T, Q) of the noise


class Weights(NamedTuple):
    """A learned network's E edges over T rows."""

    source: np.ndarray  # (E,)
    target: np.ndarray  # (E,)
    mean: np.ndarray  # (T, E)
    sd: np.ndarray  # (T, E)
    probability: np.ndarray  # (T, E) that the edge stands out, in the model's sense
    confident: float  # the probability from which it does
    reverse: np.ndarray | None = None  # (E,) each edge's, if only its sum with that is identified

    @classmethod
    def of(cls, state: xr.Dataset, prefix: str, confident: float) -> "Weights":
        mean, sd, probability = (state[f"{prefix}_{name}"].to_numpy() for name in ("mean", "sd", "probability"))
        return cls(state["edge_source"].to_numpy(), state["edge_target"].to_numpy(), mean, sd, probability, confident)

    def ties(self, rows: np.ndarray) -> np.ndarray:
        """The part of these rows' means that the data determine."""
        return self.mean[rows] if self.reverse is None else (self.mean[rows] + self.mean[rows][:, self.reverse]) / 2

    @property
    def _between(self) -> Iterator[np.ndarray]:
        return (row * (self.source != self.target) for row in self.mean)

    def received(self, nodes: int) -> np.ndarray:
        """(T, N): the row sums of W, without its diagonal."""
        return np.array([np.bincount(self.target, row, nodes) for row in self._between])

    def given(self, nodes: int) -> np.ndarray:
        return np.array([np.bincount(self.source, row, nodes) for row in self._between])


def frozen(value: Any) -> Any:
    """A copy with tuples for lists, so that a model neither follows its caller's nor changes by being saved."""
    if isinstance(value, Mapping):
        return {str(key): frozen(each) for key, each in value.items()}
    is_sequence = hasattr(value, "__len__") and not isinstance(value, str) and np.shape(value) != ()
    return tuple(map(frozen, value)) if is_sequence else value


def as_tuple(names: Any) -> tuple[str, ...]:
    """One name or several."""
    return tuple(map(str, names)) if np.iterable(names) and not isinstance(names, str) else (str(names),)


def entries(**columns: np.ndarray) -> xr.Dataset:
    """A table that is no full grid. A column named after a dimension holds positions along it."""
    return xr.Dataset({name: ("entry", values) for name, values in columns.items()})


class Forecaster(ABC):
    """What a backtest needs. Every model is one, and so are the baselines."""

    def family_on(self, panel: Panel, estimate: Estimate | None = None) -> str:
        """Its family as fitted in `estimate`, or as it would be on this panel."""
        return "gaussian"

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate | None:
        """The least that `origins` needs from these rows; None if that takes NUTS."""
        return None

    @abstractmethod
    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        """Filter the `panel`, which may be longer than the estimate's, with all that was learned held as it is."""

    def modelled(self, estimate: Estimate, panel: Panel) -> np.ndarray:
        """Which of the panel's cells the evidence covers."""
        return ~np.isnan(panel.values) & (np.arange(len(panel.times)) >= estimate.first_row)[:, None]

    def uses_network(self, panel: Panel) -> bool:
        """Whether its forecasts draw on the panel's networks."""
        return False

    def simpler(self, panel: Panel) -> dict[str, tuple["Forecaster", Panel]]:
        """Itself with ``"no network"``, and held ``"static"``, as far as it has either."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Model(Forecaster):
    """A frozen description: options only. To add one, subclass this and list it in `MODELS`."""

    methods: ClassVar[tuple[str, ...]]  # the first is the default
    smooths: ClassVar[bool] = True  # whether a row's estimates can draw on later rows
    takes_irregular_rows: ClassVar[bool] = False
    remedies: ClassVar[str] = ""  # for failed checks, if NetworkVAR's do not apply

    def options(self) -> dict[str, Any]:
        """Plain values, fit for JSON, from which `from_options` makes an equal model."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return cls(**options)

    def as_panel(self, data: Any) -> Panel:
        """What `fit` was given, as the panel to model."""
        panel = data if isinstance(data, Panel) else Panel(data)
        if panel.calendar.is_irregular and not self.takes_irregular_rows:
            raise InputError(f"{type(self).__name__} needs regular rows. Drop irregular, or use a NetworkVAR.")
        return panel

    def as_rows(self, rows: Any, panel: Panel) -> Any:
        """What `update` was given, as rows to append."""
        return read_rows(rows)

    def settled(self, method: str | None) -> tuple[Self, str]:
        """The method to use, and the model with any option that the method implies."""
        method = method or self.methods[0]
        require_choice("method", method, self.methods)
        return self, method

    def build(self, panel: Panel, *, fast: bool = False) -> "pm.Model":
        """The model as a ``pm.Model``."""
        raise InputError(f"{type(self).__name__} has no PyMC form. Fit it with a filter.")

    def plan(self, panel: Panel, extend: Extension | None) -> Plan:
        """How to sample the model by NUTS."""
        raise InputError(f"{type(self).__name__} cannot be sampled by NUTS. Fit it with a filter.")

    def propose(
        self, estimate: Estimate, draws: xr.Dataset, panel: Panel, rng: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        """Carry sampled `draws` over the rows that `panel` has gained; give their log importance weights."""
        raise InputError(f"A sampled {type(self).__name__} cannot be updated. Fit it again.")

    def with_draws(self, estimate: Estimate, draws: xr.Dataset, panel: Panel) -> Estimate:
        """The `estimate` for a longer panel, given the resampled outcome of `propose`."""
        raise NotImplementedError

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        """Fit by one of the model's sequential filters."""
        raise InputError(f"{type(self).__name__} has no filter. Fit it with method='nuts'.")

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        """Filter the rows that `panel` has gained since `estimate`."""
        raise NotImplementedError

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Posterior draws from a filter's moments, along a dimension ``draw``."""
        raise NotImplementedError

    @abstractmethod
    def simulate(
        self,
        estimate: Estimate,
        panel: Panel,
        horizon: int,
        count: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> Paths:
        """`count` joint draws of the next `horizon` rows."""

    @abstractmethod
    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        """The results by file name, as labelled grids or as `entries`."""

    @abstractmethod
    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        """The few numbers that describe the fit, along a dimension ``parameter`` that carries their names."""

    @abstractmethod
    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        """The answer in plain words, most important first."""

    @abstractmethod
    def describe(self) -> str:
        """The model in one phrase."""

    @abstractmethod
    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        """The modelled rows simulated again, from the posterior or from the prior."""

    @abstractmethod
    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        """How a disturbance travels at each row, under `count` posterior draws."""

    def growth(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the factor by which a disturbance grows each row, under the last row's coefficients."""
        return spectral_radius(next(self.propagation(estimate, panel, count, rng).at([len(panel.times) - 1])))

    @abstractmethod
    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        """How far the main results move, in posterior sds, when the priors count twice."""

    def impute(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, cell): the missing cells of the modelled rows, row by row."""
        raise InputError(f"{type(self).__name__} does not estimate missing cells. Use a NetworkVAR.")

    def checks(self, estimate: Estimate) -> dict[str, str]:
        """The model's own diagnostics, for the report."""
        return {}

    def simultaneous(self, estimate: Estimate) -> Simultaneous | None:
        """How the series move each other within a row, if they do."""
        return None

    def weights(self, estimate: Estimate, filtered: bool = False) -> Weights | None:
        """The network, if the model learns one."""
        return None

    def __repr__(self) -> str:
        defaults = type(self)()
        changed = (f.name for f in fields(self) if getattr(self, f.name) != getattr(defaults, f.name))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
