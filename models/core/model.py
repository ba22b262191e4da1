"""`Model`: a frozen description, which fitting turns into a `Posterior`.

A model has options, says what it is, and restores its saved posteriors. It is `Filterable`, `Samplable` or both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_choice
from spillover.data.panel import Panel
from spillover.data.readers import read_observations
from spillover.data.screening.findings import NEGATIVE, OUTLIER, UNITS
from spillover.data.screening.problems import Problem
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import Posterior, SampledPosterior, Saved
from spillover.models.parts.families import FAMILIES, Family

if TYPE_CHECKING:
    import pymc as pm

type Extension = Callable[[pm.Model], Any]


def require_double_precision() -> None:
    """The kernels work in float64, and would read single-precision arrays as garbage."""
    import pytensor

    if pytensor.config.floatX != "float64":
        raise InputError(
            f"PyTensor is set to floatX={pytensor.config.floatX}, and these models need float64. Set "
            'pytensor.config.floatX = "float64" or PYTENSOR_FLAGS=floatX=float64, or fit with `method="filter"`.'
        )


class Adjustment(NamedTuple):
    """The options and the panel with which `spillover.adjusted` estimates the same network coefficients as a model."""

    options: dict[str, Any]
    panel: Panel
    is_comparable: bool = True  # or else the model's own coefficients have the same names and another meaning


class Trainable(ABC):
    """What a backtest takes: a model, or a baseline."""

    @abstractmethod
    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster | None:
        """Learn from this panel what forecasts from later origins need. None if that takes a fit by NUTS."""

    def family_on(self, panel: Panel) -> Family:
        """The family that it would have on this panel."""
        return FAMILIES["gaussian"]

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        """The panel as this model takes it, after the screening. In an update, only the original time steps from
        `since` on may change."""
        if len((negatives := panel._screening.negatives).steps):
            valid = panel._omitting(negatives, since)
            panel = valid if self.family_on(valid).is_count else panel
        return panel._omitting(panel._screening.wild, since) if panel.outliers == "missing" else panel

    def uses_network(self, panel: Panel) -> bool:
        """Whether its forecasts draw on the panel's networks."""
        return False

    def ablations(self, panel: Panel) -> dict[str, tuple["Trainable", Panel]]:
        """Its variants with ``"no network"`` and with ``"static"`` coefficients, where those differ from it."""
        return {}

    def with_covariate(self, name: str) -> "Trainable | None":
        """The same model with this covariate as a further regressor; None if it takes no covariates."""
        return None


@dataclass(frozen=True, kw_only=True)
class Model(Trainable):
    """Options only. To add a model, subclass this and list it in `MODELS`."""

    methods: ClassVar[tuple[str, ...]]  # the first is the default
    smooths: ClassVar[bool] = True  # whether the estimates at one time can draw on later observations
    takes_irregular_times: ClassVar[bool] = False
    takes_any_units: ClassVar[bool] = False  # whether each series may have its own
    # Why it cannot take several variables a node, as a clause; empty if it can, if only as plain series.
    against_variables: ClassVar[str] = "its series share parameters, which unlike variables cannot"
    # The advice for a failed check that none of its options addresses.
    remedies: ClassVar[str] = "A backtest against the automatic model shows whether it matters to the forecasts."
    has_options: ClassVar[bool] = True  # that a failed check's remedy may name

    @abstractmethod
    def describe(self) -> str:
        """The model in one phrase."""

    @abstractmethod
    def restore(self, panel: Panel, saved: Saved) -> Posterior:
        """The posterior whose `to_arrays` was saved."""

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster | None:
        if not isinstance(self, Filterable):
            return None
        return self.filter(panel, self.resolve_method("filter")[1], rng, None)

    def build(self, panel: Panel, *, fast: bool = False) -> "pm.Model":
        """The model in PyMC.

        Parameters
        ----------
        panel
            The data that it observes.
        fast
            Give a form that has the same posterior and samples far faster, but cannot simulate data.

        Returns
        -------
        pymc.Model

        Raises
        ------
        InputError
            For a model that only a filter can fit.
        """
        if not isinstance(self, Samplable):
            raise InputError(f"{type(self).__name__} has no PyMC form. Fit it with a filter.")
        require_double_precision()
        return self.pymc_model(self.as_panel(panel), fast)

    def options(self) -> dict[str, Any]:
        """Plain values, fit for JSON, from which `from_options` makes an equal model."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return cls(**options)

    def as_panel(self, data: Any) -> Panel:
        """What `fit` was given, as the panel to model."""
        panel = data if isinstance(data, Panel) else Panel(data)
        if panel.calendar.is_irregular and not self.takes_irregular_times:
            raise InputError(
                f"{type(self).__name__} needs evenly spaced time steps. Drop `irregular`, or use a NetworkVAR."
            )
        self.require_suited(panel)
        return panel

    def require_suited(self, panel: Panel) -> None:
        if panel.variables and self.against_variables:
            raise InputError(
                f"This model takes one variable a node, since {self.against_variables}. Name only one in `variables`."
            )

    @property
    def sampling_remedy(self) -> str:
        """What to add to a warning that NUTS did not converge."""
        return ""

    @property
    def named_networks(self) -> tuple[str, ...]:
        """Those of the panel that its options name, for a model that learns its own."""
        return ()

    def against_false_links(self, panel: Panel) -> str:
        """What to do if the network that it learns fails its placebo."""
        if panel.transform.steps_lost:
            return "Fit an undirected LatentNetwork, which first removes each series' own behaviour."
        return "Trends and slow swings can pass for links: difference the series (`transform`)."

    def tolerates(self, problem: Problem, panel: Panel) -> bool:
        """Whether a problem that the screening found is no threat to this model's results."""
        if problem.problem == OUTLIER:
            return panel.outliers == "keep"
        return problem.problem == NEGATIVE or (problem.problem == UNITS and self.takes_any_units)

    def remedy_for(self, problem: Problem) -> str:
        """The screening's remedies name options of `Panel`, which a model that builds its own panel may lack."""
        return problem.remedy

    def selected_on(self, panel: Panel) -> "Model":
        """The model with its automatically selected options filled in."""
        return self

    def adjustment(self, panel: Panel) -> Adjustment | None:
        """None unless it estimates spillover along a known network."""
        return None

    def as_rows(self, rows: Any, panel: Panel) -> Any:
        """What `update` was given, as a table to append to the panel."""
        return read_observations(rows, panel)

    def resolve_method(self, method: str | None) -> tuple[Self, str]:
        """The model with any option that the method implies, and the method to use: by default its first."""
        method = method or self.methods[0]
        require_choice("method", method, self.methods)
        return self, method

    def __repr__(self) -> str:
        defaults = type(self)()
        shown = [option.name for option in fields(self) if option.repr]
        changed = [name for name in shown if getattr(self, name) != getattr(defaults, name)]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


@runtime_checkable
class Filterable(Protocol):
    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Posterior:
        """Fit by one of the model's sequential filters."""


class OwnStep(NamedTuple):
    """A Markov step for variables that NUTS cannot move. The PyMC model gives them flat priors.

    `begin(tune, rng)` starts a chain. Each call of its result takes the current values of the tensors that are `given`,
    and if it `needs_density` the model's log density as a function of these variables. It gives their new values, by
    their names in the PyMC model, and any statistic whose name ends in ``acceptance``.

    A chain may run in another process, so all that it keeps outside the PyMC model must come back through `records`.
    That takes the result of `begin`, and gives picklable objects by name. The plan's `finish` finds them among the
    draws, one for each chain.
    """

    start: dict[str, np.ndarray]
    given: tuple[Any, ...]
    needs_density: bool
    begin: Callable[[int, np.random.Generator], Callable[..., dict[str, Any]]]
    records: Callable[[Any], dict[str, Any]] = lambda advance: {}


class SamplingPlan(NamedTuple):
    """A PyMC model to sample, the variables to keep, and the step that makes a posterior of their draws."""

    model: "pm.Model"
    keep: list[str]
    finish: Callable[[xr.Dataset, np.random.Generator], SampledPosterior]
    labels: dict[str, list[str]]  # as the posterior will have them
    draws: int  # per chain, unless the user says otherwise
    target_accept: float
    seconds: float = 0.0  # spent on the data so far, such as in a pilot run
    own_steps: tuple[OwnStep, ...] = ()
    unidentified: tuple[str, ...] = ()  # variables that are not diagnosed; then `finish` supplies the evidence
    coordinates: tuple[str, ...] = ()  # variables that are kept only for PyMC's sake, and not diagnosed either
    evidence_by_filter: bool = False  # since bridge sampling cannot cover the variables of `own_steps`
    starts: Mapping[str, np.ndarray] = MappingProxyType({})  # values that chains start near, if not the priors'
    # Tensors for the observations' (T, N) linear predictor and variance, the family's shape, and the share of zeros.
    observation_tensors: Callable[[], tuple[Any, Any, Any, Any]] | None = None

    @property
    def held(self) -> dict[str, np.ndarray]:
        """The initial values of the variables that NUTS does not move."""
        return {name: value for step in self.own_steps for name, value in step.start.items()}


@runtime_checkable
class Samplable(Protocol):
    def pymc_model(self, panel: Panel, fast: bool) -> "pm.Model":
        """What `Model.build` gives."""

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        """How to sample the model by NUTS."""
