"""Which columns a network VAR has on a given panel, and what is known of each time step before it is observed."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing, require_within, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.models.network_var.options import NetworkOptions, staged
from spillover.models.network_var.validation import MOST_COEFFICIENTS
from spillover.models.options import require_covariates
from spillover.models.parts import factors
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.hyperparameters import MOVING
from spillover.models.parts.links import is_feedback
from spillover.models.parts.noises import NOISES
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.terms.basic import Lag, NodeTerm, Term
from spillover.models.parts.terms.decay import DecayingLag
from spillover.models.selection.variables import scales_of

# Size limits, at which a fit is refused before it takes the memory or the time; docs/limits.md has the measurements.
_MOST_REGRESSORS = 10**8  # entries of the design array: 0.8 GB
_MOST_COVARIANCES = 10**7  # entries of the states' covariances over time, of which a filter keeps several
_MOST_SAMPLED = 50_000  # coordinates of a path under NUTS
_MOST_VISITED = 10**7  # entries of the design that each gradient of NUTS reads
_FEWEST_CYCLES = 1.5  # of a seasonal profile: one to learn it from, and some time steps to estimate its coefficient
_SPARE_DIMENSIONS = 3  # that factors must leave, for the panel's mean, the nodes' levels and the noise


class Column(NamedTuple):
    name: str
    term: Term
    nodes: np.ndarray | None  # its `unit` for the members of its group or variable, and 0 for the others

    @property
    def unit(self) -> float:
        """See `Term.unit`."""
        return 1.0 if self.nodes is None else float(self.nodes.max())

    def within_group(self, values: Any) -> Any:
        return values if self.nodes is None else values * self.nodes


class Columns:
    """The K columns, in the user's units. Whatever they learn from data comes from the first `fitted_rows` time steps,
    by default all."""

    _holds_sizes = False

    def __init__(self, model: NetworkOptions, panel: Panel, fitted_rows: int | None = None) -> None:
        self.fitted_rows = min(fitted_rows or len(panel.times), len(panel.times))
        model.require_suited(panel)
        self.model = model
        self.panel = panel
        self.family = FAMILIES[model.family]
        self.link = model.make_link()
        self.lag_transform = model.make_lag_transform()
        self.observation = model.make_observation_model(panel)
        first = panel.values[: self.fitted_rows]
        if self.link.log_lags:
            first = np.log1p(np.abs(first))  # negative counts are refused later
        self.terms = [term.fitted_to_each(panel._variables.split(first)) for term in model.terms(panel)]
        self.node_terms = [term for term in self.terms if isinstance(term, NodeTerm)]
        self.effect_terms = [term for term in self.terms if term.effect_kinds & set(model.node_effects)]
        self.first_step = max((term.reach for term in self.node_terms), default=0)
        self.running_summaries = {term.running_summary for term in self.terms if term.running_summary}
        self.used_covariates = [name for term in self.terms for name in term.covariates]
        if model.offset:
            self.used_covariates.append(model.offset)
        self._check_panel()
        self.columns = self._columns()
        self.names = [column.name for column in self.columns]
        self.is_shock = self.where(lambda term: term.is_shock)
        self.is_absorbed = self.where(self.lag_transform.absorbs)
        # A lasting shock returns through the mean's lags. A loading can scale those only once they are absorbed.
        self.is_loaded = self.is_shock | (self.is_absorbed & self.where(lambda term: term.is_common))
        self.is_intercept = self.where(lambda term: term.is_intercept)
        self.is_feedback = self.where(is_feedback)
        self.is_network = self.is_feedback & self.where(lambda term: "network" in term.selectors)
        self.is_contemporaneous = self.where(lambda term: term.is_contemporaneous)
        self.decaying = [term for term in self.terms if isinstance(term, DecayingLag)]
        self.is_logged = self.where(self.link.is_logged)
        self.moves = self._moves()
        self.evolution = EVOLUTIONS[model.evolution if self.moves.any() else "static"]
        self.summands = self.link.summands([column.term for column in self.columns])

    def _columns(self) -> list[Column]:
        is_split = _selected(self.model.by_group, "by_group", [term.selectors for term in self.terms])
        columns = []
        for term, split in zip(self.terms, is_split, strict=True):
            if split and term.is_contemporaneous:
                raise InputError(
                    f"{term.name} cannot differ by group, since its determinant has one coefficient. Name the other "
                    "terms in by_group."
                )
            columns += self._columns_of(term, self.panel.groups if split and not term.is_shock else None)
        require_within("A network VAR", {"coefficients": (len(columns), MOST_COEFFICIENTS)}, "Use fewer terms.")
        names = [column.name for column in columns]
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two terms are called {listing(twice)}. Rename the covariate or the network.")
        return columns

    def _columns_of(self, term: Term, groups: pd.Index | None) -> list[Column]:
        """One for each variable that it acts on, and each of the `groups`."""
        panel, scales = self.panel, scales_of(self.panel)
        members = zip(panel.variables, panel._variables.members(len(panel.nodes)), strict=False)
        by_variable = {name: each * term.unit(scales, v) for v, (name, each) in enumerate(members) if term.acts_on(v)}
        by_group = {} if groups is None else {name: 1.0 * (groups == name) for name in sorted(set(groups))}
        parts = by_variable or by_group
        if by_variable and by_group:
            parts = {f"{v}, {g}": one * other for v, one in by_variable.items() for g, other in by_group.items()}
        return [Column(f"{term.name}[{name}]", term, each) for name, each in parts.items()] or [
            Column(term.name, term, None)
        ]

    def variable_of(self, k: int) -> int:
        """The one in whose equation this column is."""
        members = self.columns[k].nodes
        return 0 if members is None else int(members.argmax()) * self.panel._variables.count // len(members)

    def series_of(self, k: int) -> slice:
        """That variable's."""
        return self.panel._variables.blocks(len(self.panel.nodes))[self.variable_of(k)]

    def is_shared(self, k: int) -> bool:
        """Whether all nodes have this coefficient, and not only a group."""
        members = self.columns[k].nodes
        return members is None or bool(self.panel.variables and members[self.series_of(k)].all())

    @cached_property
    def units(self) -> np.ndarray:
        return np.array([column.unit for column in self.columns])

    def _moves(self) -> np.ndarray:
        model = self.model
        is_held = _selected(model.static, "static", [each.term.selectors | {each.name} for each in self.columns])
        moves = ~is_held & ~self.is_shock & EVOLUTIONS[model.evolution].moves
        if not moves.any() and model.state_sd not in (None, 0):
            raise InputError("Every coefficient is static, and so takes no steps. Drop state_sd, or let one move.")
        if model.center and moves.any() and not moves[self.is_intercept].all():
            raise InputError("Centred slopes move the intercept, so it cannot be static. Drop center, or let it move.")
        return moves

    def where(self, condition: Callable[[Term], bool]) -> np.ndarray:
        return np.array([condition(column.term) for column in self.columns])

    @property
    def labels(self) -> dict[str, list[str]]:
        return {"coefficient": self.names, MOVING: [self.names[k] for k in np.flatnonzero(self.moves)]}

    def require_feasible(self) -> None:
        length, nodes = self.panel.values.shape
        count = len(self.columns)
        limits = {
            "observations x coefficients": (length * nodes * count, _MOST_REGRESSORS),
            "time steps x squared coefficients": (length * count**2, _MOST_COVARIANCES),
        }
        if self.effect_terms:
            limits["nodes x squared coefficients"] = nodes * count**2, _MOST_REGRESSORS
        require_within("A network VAR", limits, "Use fewer terms, time steps or nodes.")
        self.evolution.require_feasible(length, count)

    @property
    def can_integrate_path(self) -> bool:
        """Whether NUTS integrates the coefficients out. That repays its cost only while each time step's information
        is cheap to compute, which it is not with loadings or with node effects on a whole baseline."""
        has_costly_effects = self.is_absorbed.any() or any(term.is_shock for term in self.effect_terms)
        is_costly = has_costly_effects or bool(self.decaying)
        return self.observation.can_integrate_path(bool(self.effect_terms)) and not is_costly

    def require_samplable(self, is_integrated: bool) -> None:
        """Each gradient visits every observation, unless the path `is_integrated` out and nothing differs by node."""
        length, nodes = self.panel.values.shape
        count = len(self.columns)
        by_node = NOISES[self.model.noise].by_node
        limits = {"time steps x coefficients": (length * count, _MOST_SAMPLED)}
        if is_integrated and by_node:
            limits["observations x squared coefficients"] = length * nodes * count**2, _MOST_REGRESSORS
        if by_node or self.effect_terms or not is_integrated:
            limits["observations x coefficients"] = length * nodes * count, _MOST_VISITED
        require_within("NUTS", limits, 'Use the filter (`method="filter"`), or fewer terms.')

    @cached_property
    def _stages(self) -> dict[str, tuple[str, int]]:
        stages = range(2, 1 + max(self.model.stages or [1]))
        return {staged(name, stage): (name, stage) for name in self.panel.networks for stage in stages}

    def stage_of(self, network: str | None) -> int:
        return self._stages.get(network or "", ("", 1))[1]

    def source_of(self, network: str | None) -> str | None:
        """The panel's network that this one is a stage of, or else itself."""
        return self._stages.get(network or "", (network, 1))[0]

    @cached_property
    def networks(self) -> dict[str, Network]:
        """The panel's, their further stages, and any that the observation model needs."""
        given = self.panel.networks
        further = {key: given[name].stage(stage) for key, (name, stage) in self._stages.items()}
        return given | further | self.observation.networks

    def _check_panel(self) -> None:
        model, panel = self.model, self.panel
        counts_steps = model.season or model.profiles or model.trend or EVOLUTIONS[model.evolution].counts_steps
        if panel.calendar.is_irregular and counts_steps:
            raise InputError(
                "Seasons, trends, breaks and mean reversion need evenly spaced time steps. Drop them, or `irregular`; "
                "a season or a trend can be given as covariates."
            )
        if _FEWEST_CYCLES * (longest := max(model.profile_periods, default=0)) > len(panel.times):
            raise InputError(
                f"A profile of {longest} time steps needs one and a half cycles to learn from, and the panel has "
                f"{len(panel.times)}. Drop it, or use a season of harmonics."
            )
        if model.factors and model.factors > min(len(panel._sites), self.fitted_rows) - _SPARE_DIMENSIONS:
            raise InputError(f"A panel this small has no room for {counted(model.factors, 'factor')}. Take fewer.")
        if not self.terms:
            raise InputError("The model has no terms. Keep the intercept, or add a lag or a covariate.")
        if unknown := [name for name in self.used_covariates if name not in panel.covariates]:
            raise InputError(
                f"The panel has no covariate {with_near_matches(unknown, panel.covariates)}. It has "
                f"{listing(panel.covariates) or 'none'}; add the column to the covariates."
            )
        if model.by_group and panel.groups is None:
            raise InputError("Coefficients can differ by group only if the panel has groups. Give them.")
        if model.hops > 1 and not any("network" in term.selectors for term in self.terms):
            raise InputError("Further hops need a network and a network lag. Give a network, or drop hops.")
        if model.node_effects and len(panel._sites) < 2:
            raise InputError("Node effects need at least two nodes. Drop them.")
        if "network_lag" in model.node_effects and not any(isinstance(t, Lag) and t.network for t in self.terms):
            raise InputError("The node effect 'network_lag' needs a network. Give one (`network`), or drop it.")
        if common := [name for name in model.network_covariates if panel.covariates[name].values.shape[1] == 1]:
            raise InputError(
                f"The covariate {listing(common)} is the same for all nodes, so the neighbours' values add nothing to "
                "it. Drop it from `network_covariates`."
            )
        self.link.validate(panel)
        if model.offset and self.family.is_count and (panel.covariates[model.offset].values <= 0).any():
            raise InputError(f"The exposure '{model.offset}' must be positive. Leave it missing where it is not.")

    def require_covariates(self, times: pd.Index, purpose: str, *, whole: bool) -> None:
        require_covariates(self.panel, self.used_covariates, times, purpose, whole=whole)

    @cached_property
    def _contrasts(self) -> np.ndarray | None:
        if not self.model.factors:
            return None
        past = Past(1, (), log_lags=self.link.log_lags, is_count=self.family.is_count)
        steps = [StepInputs(position, {}, {}) for position in range(self.fitted_rows)]
        timed = [term for term in self.terms if term.is_baseline and not isinstance(term, NodeTerm)]
        given = [np.array([term.column(past, inputs) for inputs in steps]) for term in timed]
        by_variable = self.panel._variables.split(past.transformed(self.panel.values[: self.fitted_rows]))
        return np.hstack([factors.contrasts(each, given, self.model.factors) for each in by_variable])

    def empty_past(self, position: int = 0) -> Past:
        return Past(
            self.first_step,
            self.running_summaries,
            log_lags=self.link.log_lags,
            is_count=self.family.is_count,
            contrasts=self._contrasts,
            sizes=self.sizes_at if self.model.rate_lags else None,
            mean_count=self._mean_count if self.model.rate_lags else 0.0,
            position=position,
            variables=self.panel._variables,
        )

    def inputs(self, start: int, times: pd.Index) -> Iterator[StepInputs]:
        """For the time steps labelled `times`, the first of which has the position `start`."""
        networks = {name: network.at(times) for name, network in self.networks.items()}
        gaps = np.append(self.panel.gaps[start:], np.ones(len(times)))
        covariates = {name: self.panel.covariates[name].at(times) for name in self.used_covariates}
        for t in range(len(times)):
            yield StepInputs(
                start + t,
                {name: weights[t] for name, weights in networks.items()},
                {name: values[t] for name, values in covariates.items()},
                gaps[t],
            )

    def inputs_from(self, start: int) -> Iterator[StepInputs]:
        return self.inputs(start, self.panel.times[start:])

    @cached_property
    def _exposures(self) -> np.ndarray:
        """(T, N or 1). Where one is missing, the last known one or else the next stands for it."""
        known = pd.DataFrame(self.panel.covariates[self.model.offset or ""].at(self.panel.times))
        return known.ffill().bfill().to_numpy()

    @cached_property
    def _mean_exposure(self) -> float:
        return float(np.nanmean(self._exposures[: self.fitted_rows]))

    @cached_property
    def _mean_count(self) -> np.ndarray:
        variables = self.panel._variables
        parts = variables.split(self.panel.values[: self.fitted_rows])
        means = [np.nansum(each) / max((~np.isnan(each)).sum(), 1) for each in parts]
        return variables.spread(np.array(means), len(self.panel.nodes))

    def sizes_at(self, position: int) -> Any:
        """What lags are divided by: under `rate_lags`, each node's exposure over the mean of all."""
        if not self.model.rate_lags:
            return 1.0
        last = len(self.panel.times) - 1
        exposure = self._exposures[min(position, last)]
        if position > last and not self._holds_sizes:
            future = self.panel.covariates[self.model.offset or ""].at(self.panel.future_times(position - last))[-1]
            exposure = np.where(np.isnan(future), exposure, future)
        return np.nan_to_num(exposure / self._mean_exposure, nan=1.0)

    def with_sizes_held(self) -> Self:
        """Past the panel's end it keeps the last sizes, even if later exposures are known."""
        other = copy(self)
        other._holds_sizes = True
        return other

    def exposure(self, inputs: StepInputs) -> np.ndarray | None:
        return inputs.covariates[self.model.offset] if self.model.offset else None


def _selected(words: Sequence[str], option: str, selectors: list[set[str]]) -> np.ndarray:
    known = sorted({"all"}.union(*selectors))
    if unknown := [word for word in words if word not in known]:
        raise InputError(
            f"{option} names no term of this model: {with_near_matches(unknown, known)}. "
            f"Choose from {listing(known, most=30)}."
        )
    return np.array([bool({"all", *names} & set(words)) for names in selectors])
