"""The design: which columns a model has on a given panel, and their values row by row."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing, require_within, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.models.network_var.design import missing_lags, within
from spillover.models.network_var.options import MOST_COEFFICIENTS, NetworkOptions, staged
from spillover.models.parts import factors
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.hyperparameters import MOVING
from spillover.models.parts.noises import NOISES
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.terms import NodeTerm, Term

_MOST_REGRESSORS, _MOST_COVARIANCES = 10**8, 10**7
NOISE_NETWORK = " noise"  # a name that no network of the panel has
_MOST_SAMPLED, _MOST_VISITED = 50_000, 10**7


class Column(NamedTuple):
    name: str
    term: Term
    nodes: np.ndarray | None  # 1 for the members of its group


class StepRegressors(NamedTuple):
    """One row's regressors, each broadcasting to (..., N)."""

    columns: list[Any]
    bases: list[Any]  # under the additive link, what each summand's exponential multiplies
    offset: Any


def _is_feedback(term: Term) -> bool:
    return isinstance(term, NodeTerm) and term.is_feedback


class Design:
    """The K columns, in the user's units. Under the additive link they act inside the exponentials.

    Imputed lags and the nodes' baselines are learned from the panel's first `fitted_rows`, by default all.
    """

    def __init__(self, model: NetworkOptions, panel: Panel, fitted_rows: int | None = None) -> None:
        self.fitted_rows = min(fitted_rows or len(panel.times), len(panel.times))
        self.model = model
        self.panel = panel
        self.family = FAMILIES[model.family]
        self.additive = model.link == "additive"
        self.log_lags = self.family.is_count and not (self.additive or model.raw_lags)
        first = panel.values[: self.fitted_rows]
        if self.log_lags:
            first = np.log1p(np.abs(first))  # negative counts are refused later
        self.terms = [term.fitted_to(first) for term in model.terms(panel)]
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
        # A lasting shock returns through the mean's lags. Only under `within` are those centred, and so can be scaled.
        self.is_loaded = self.is_shock | self.where(lambda term: term.is_common and model.within)
        self.is_intercept = self.where(lambda term: term.is_intercept)
        self.is_feedback = self.where(_is_feedback)
        self.is_network = self.is_feedback & self.where(lambda term: "network" in term.selectors)
        self.is_logged = (self.is_intercept | self.is_feedback) & self.additive
        self.moves = self._moves()
        self.evolution = EVOLUTIONS[model.evolution if self.moves.any() else "static"]
        self.member = self._summands()

    def _columns(self) -> list[Column]:
        groups = self.panel.groups
        is_split = _selected(self.model.by_group, "by_group", [term.selectors for term in self.terms])
        columns = []
        for term, split in zip(self.terms, is_split, strict=True):
            if split and groups is not None and not term.is_shock:
                columns += [Column(f"{term.name}[{g}]", term, 1.0 * (groups == g)) for g in sorted(set(groups))]
            else:
                columns.append(Column(term.name, term, None))
        require_within("A network VAR", {"coefficients": (len(columns), MOST_COEFFICIENTS)}, "Use fewer terms.")
        names = [column.name for column in columns]
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two terms are called {listing(twice)}. Rename the covariate or the network.")
        return columns

    def _moves(self) -> np.ndarray:
        model = self.model
        is_held = _selected(model.static, "static", [each.term.selectors | {each.name} for each in self.columns])
        moves = ~is_held & ~self.is_shock & EVOLUTIONS[model.evolution].moves
        if not moves.any() and model.state_sd not in (None, 0):
            raise InputError("Every coefficient is static, and so takes no steps. Drop state_sd, or let one move.")
        if model.center and moves.any() and not moves[self.is_intercept].all():
            raise InputError("Centred slopes move the intercept, so it cannot be static. Drop center, or let it move.")
        return moves

    def _summands(self) -> np.ndarray:
        """(C, K): which columns act on each summand of the additive link. The first is the endemic one, which has
        every column but the feedback terms'. A common shock multiplies them all."""
        if not self.additive:
            return np.zeros((0, len(self.columns)))
        epidemic = [[each.term == term for each in self.columns] for term in self.terms if _is_feedback(term)]
        return (np.array([~self.is_feedback, *epidemic]) | self.is_shock).astype(float)

    def where(self, condition: Callable[[Term], bool]) -> np.ndarray:
        return np.array([condition(column.term) for column in self.columns])

    @property
    def labels(self) -> dict[str, list[str]]:
        return {"coefficient": self.names, MOVING: [self.names[k] for k in np.flatnonzero(self.moves)]}

    def require_feasible(self) -> None:
        rows, nodes = self.panel.values.shape
        count = len(self.columns)
        limits = {
            "cells x coefficients": (rows * nodes * count, _MOST_REGRESSORS),
            "rows x squared coefficients": (rows * count**2, _MOST_COVARIANCES),
        }
        if self.effect_terms:
            limits["nodes x squared coefficients"] = nodes * count**2, _MOST_REGRESSORS
        require_within("A network VAR", limits, "Use fewer terms, rows or nodes.")
        self.evolution.require_feasible(rows, count)

    def require_samplable(self, is_integrated: bool) -> None:
        """Unless the path `is_integrated` out, or the noise is by node, each gradient visits every cell."""
        rows, nodes = self.panel.values.shape
        count = len(self.columns)
        by_node = NOISES[self.model.noise].by_node
        limits = {"rows x coefficients": (rows * count, _MOST_SAMPLED)}
        if is_integrated and by_node:
            limits["cells x squared coefficients"] = rows * nodes * count**2, _MOST_REGRESSORS
        if by_node or self.effect_terms or not is_integrated:
            limits["cells x coefficients"] = rows * nodes * count, _MOST_VISITED
        require_within("NUTS", limits, "Use the filter (--method filter), or fewer terms.")

    @cached_property
    def _stages(self) -> dict[str, tuple[str, int]]:
        stages = range(2, 1 + max(self.model.stages or [1]))
        return {staged(name, stage): (name, stage) for name in self.panel.networks for stage in stages}

    def stage_of(self, network: str | None) -> int:
        return self._stages.get(network or "", ("", 1))[1]

    @cached_property
    def networks(self) -> dict[str, Network]:
        """The panel's, their further stages, and the one that the noise follows."""
        given = self.panel.networks
        networks = given | {key: given[name].stage(stage) for key, (name, stage) in self._stages.items()}
        if self.model.network_noise:
            networks[NOISE_NETWORK] = next(iter(given.values())).replaced(normalize=True)
        return networks

    def _check_panel(self) -> None:
        model, panel = self.model, self.panel
        counts_steps = model.season or model.profiles or model.trend or EVOLUTIONS[model.evolution].counts_steps
        if panel.calendar.is_irregular and counts_steps:
            raise InputError(
                "Seasons, trends, breaks and mean reversion count rows, so they need regular ones. Drop them, or "
                "irregular; a season or a trend can be given as covariates."
            )
        if 1.5 * (longest := max(model.profile_periods, default=0)) > len(panel.times):
            raise InputError(
                f"A profile of {longest} rows needs one and a half cycles to learn from, and the panel has "
                f"{len(panel.times)} rows. Drop it, or use a season of harmonics."
            )
        if model.copula and (len(panel.nodes) < 2 or (model.copula == "network" and not panel.networks)):
            raise InputError("A copula needs two nodes, and a network copula needs a network. Give them, or drop it.")
        if model.network_noise and not panel.networks:
            raise InputError("Noise along the network needs a network. Give one, or drop network_noise.")
        if model.factors and model.factors > min(len(panel.nodes), self.fitted_rows) - 3:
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
        if model.node_effects and len(panel.nodes) < 2:
            raise InputError("Node effects need at least two nodes. Drop them.")
        if NOISES[model.noise].is_given and panel.noise_covariance is None:
            raise InputError("The noise is 'given', but the panel has no noise covariance. Give one.")
        matrices = [matrix for network in panel.networks.values() for matrix in network.matrices]
        if self.additive and any((matrix.data < 0).any() for matrix in matrices):
            raise InputError("The additive link needs positive edge weights. Remove the negative ones.")
        if model.offset and self.family.is_count and (panel.covariates[model.offset].values <= 0).any():
            raise InputError(f"The exposure '{model.offset}' must be positive. Leave a cell empty if it is not.")

    def require_covariates(self, times: pd.Index, purpose: str, *, whole: bool) -> None:
        """Each row needs some value of each covariate, or if `whole`, a value for every node."""
        for name in self.used_covariates:
            missing = np.isnan(self.panel.covariates[name].at(times))
            if (unknown := missing.any(axis=1) if whole else missing.all(axis=1)).any():
                raise InputError(
                    f"{purpose} of {counted(len(times), 'row')} needs {counted(len(times), 'future row')} of the "
                    f"covariate '{name}', and {unknown.sum()} are missing or incomplete: "
                    f"{listing(times[unknown].astype(str))}. Give them with the covariates (--covariates)."
                )

    @cached_property
    def lags(self) -> missing_lags.CompletedLags:
        return missing_lags.completed(self)

    @cached_property
    def baselines(self) -> dict[Term, within.Baseline]:
        return within.baselines(self) if self.model.within else {}

    @cached_property
    def _contrasts(self) -> np.ndarray | None:
        if not self.model.factors:
            return None
        past = Past(1, (), log_lags=self.log_lags, is_count=self.family.is_count)
        rows = [StepInputs(position, {}, {}) for position in range(self.fitted_rows)]
        timed = [term for term in self.terms if term.is_baseline and not isinstance(term, NodeTerm)]
        given = [np.array([term.column(past, row) for row in rows]) for term in timed]
        cells = past.transformed(self.panel.values[: self.fitted_rows])
        return factors.contrasts(cells, given, self.model.factors)

    def empty_past(self) -> Past:
        return Past(
            self.first_step,
            self.running_summaries,
            log_lags=self.log_lags,
            is_count=self.family.is_count,
            contrasts=self._contrasts,
        )

    def past(self, before: int) -> Past:
        """What the terms remember of the panel's rows before this one."""
        past = self.empty_past()
        first = 0 if self.running_summaries else max(before - max(self.first_step, 1), 0)
        for values in self.lags.values[first:before]:
            past.push(values)
        return past

    def rows(self, start: int, times: pd.Index) -> Iterator[StepInputs]:
        """The rows labelled `times`, the first of which has the index `start`."""
        networks = {name: network.at(times) for name, network in self.networks.items()}
        gaps = np.append(self.panel.gaps[start:], np.ones(len(times)))
        covariates = {name: self.panel.covariates[name].at(times) for name in self.used_covariates}
        for step in range(len(times)):
            yield StepInputs(
                start + step,
                {name: weights[step] for name, weights in networks.items()},
                {name: values[step] for name, values in covariates.items()},
                gaps[step],
            )

    def inputs_from(self, start: int) -> Iterator[StepInputs]:
        return self.rows(start, self.panel.times[start:])

    def walk(self, start: int, end: int | None = None) -> Iterator[tuple[Past, StepInputs]]:
        """Each of the panel's rows from `start`, with its past."""
        past = self.past(start)
        for row in self.rows(start, self.panel.times[start:end]):
            yield past, row
            past.push(self.lags.values[row.position])

    def term_columns(self, terms: Sequence[Term], end: int | None = None) -> np.ndarray:
        """(T, terms, N) for the modelled rows before `end`, as the terms give them."""
        columns = np.empty((len(self.panel.times[self.first_step : end]), len(terms), len(self.panel.nodes)))
        for own, (past, row) in zip(columns, self.walk(self.first_step, end), strict=True):
            for column, term in zip(own, terms, strict=True):
                column[:] = term.column(past, row)
        return columns

    def offset(self, row: StepInputs) -> Any:
        """On the predictor's scale."""
        if not self.model.offset:
            return 0.0
        exposure = row.covariates[self.model.offset]
        return np.log(exposure) if self.family.is_count else exposure

    def regressors(self, past: Past, row: StepInputs, common_past: Past | None = None) -> StepRegressors:
        """The terms that are common to all nodes read the `common_past`, if there is one."""
        values = {
            term: term.column(common_past if common_past and (term.is_baseline or term.is_shock) else past, row)
            for term in self.terms
        }
        values |= {term: values[term] - baseline(values) for term, baseline in self.baselines.items()}
        bases = []
        offset = 0.0 if self.additive else self.offset(row)
        if self.additive:
            exposure = row.covariates[self.model.offset] if self.model.offset else 1.0
            feedback = [term for term in self.terms if _is_feedback(term)]
            bases = [exposure, *(values[term] for term in feedback)]
            values |= dict.fromkeys(feedback, 1.0)
        columns = [values[each.term] if each.nodes is None else values[each.term] * each.nodes for each in self.columns]
        return StepRegressors(columns, bases, offset)

    def predictor(self, row: StepRegressors, coefficients: list[Any], log: Any = np.log, exp: Any = np.exp) -> Any:
        """eta from one coefficient a column; arrays and PyTensor tensors alike."""
        parts = [coefficient * column for coefficient, column in zip(coefficients, row.columns, strict=True)]
        if not self.additive:
            return sum(parts) + row.offset
        exponents = [sum(parts[k] for k in np.flatnonzero(members)) for members in self.member]
        return log(sum(exp(exponent) * base for exponent, base in zip(exponents, row.bases, strict=True)))

    def linear(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., K) coefficients as they enter the predictor: as logs where the additive link holds logs."""
        return np.log(coefficients, out=coefficients.copy(), where=self.is_logged)


def _selected(words: Sequence[str], option: str, selectors: list[set[str]]) -> np.ndarray:
    known = sorted({"all"}.union(*selectors))
    if unknown := [word for word in words if word not in known]:
        raise InputError(
            f"{option} names no term of this model: {with_near_matches(unknown, known)}. "
            f"Choose from {listing(known, most=30)}."
        )
    return np.array([bool({"all", *names} & set(words)) for names in selectors])
