"""Which columns a model has on a given panel, and their values row by row."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing, require_within, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.models.evolutions import EVOLUTIONS
from spillover.models.families import FAMILIES
from spillover.models.network_var.options import MOST_COEFFICIENTS, Options
from spillover.models.noises import NOISES
from spillover.models.terms import Harmonic, Intercept, Lag, Level, Memory, Past, Regressor, Row, Shock, Term

_MOST_REGRESSORS, _MOST_COVARIANCES, _MOST_NODE_EFFECTS = 10**8, 10**7, 4000
_MOST_SAMPLED, _MOST_VISITED = 50_000, 10**7


class Column(NamedTuple):
    name: str
    term: Term
    nodes: np.ndarray | None  # 1 for the members of its group


class RowDesign(NamedTuple):
    """One row's regressors, each broadcasting to (..., N)."""

    columns: list[Any]
    bases: list[Any]
    offset: Any


def _staged(network: str, stage: int) -> str:
    return network if stage == 1 else f"{network}_stage{stage}"


def _terms(model: Options, panel: Panel) -> list[Term]:
    networks = [name for name in panel.networks if name not in model.side_networks and model.orders("network_lags")]
    sources = [*networks, None]
    terms: list[Term] = [Intercept()] if model.intercept else []
    for order in model.orders("network_lags"):
        reach = range(1, 1 + (model.stages[order - 1] if model.stages else 1))
        staged = [_staged(network, stage) for network in networks for stage in reach]
        terms += [Lag(network, hops, order) for network in staged for hops in range(1, model.hops + 1)]
    terms += [Lag(None, order=order) for order in model.orders("own_lags")]
    terms += [Memory(source) for source in sources if model.memory]
    terms += [Level(source) for source in sources if model.node_level]
    chosen = (
        [name for name in panel.covariates if name not in (model.offset, *model.totals, *model.totals.values())]
        if model.covariates is None
        else model.covariates
    )
    terms += [Regressor(name) for name in chosen]
    if model.season:
        waves = [(order, wave) for order in range(1, model.harmonics + 1) for wave in ("sin", "cos")]
        # At half the period the sine is zero on every row.
        terms += [Harmonic(model.season, *wave) for wave in waves if wave != (model.season / 2, "sin")]
    return terms + [Shock()] * model.common_shock


class Layout:
    """The columns in the user's units. Under the additive link they act inside the exponentials."""

    def __init__(self, model: Options, panel: Panel) -> None:
        self.model, self.panel = model, panel
        self.terms, self.additive = _terms(model, panel), model.link == "additive"
        self.used_covariates = [term.name for term in self.terms if isinstance(term, Regressor)]
        self.used_covariates += [model.offset] if model.offset else []
        self._check_panel()
        grouped = self._select(model.by_group, "by_group", [term.selectors for term in self.terms])
        self.columns: list[Column] = []
        for term, split in zip(self.terms, grouped, strict=True):
            if split and panel.groups is not None and not isinstance(term, Shock):
                groups = sorted(set(panel.groups))
                self.columns += [Column(f"{term.name}[{g}]", term, 1.0 * (panel.groups == g)) for g in groups]
            else:
                self.columns.append(Column(term.name, term, None))
        require_within("A network VAR", {"coefficients": (len(self.columns), MOST_COEFFICIENTS)}, "Use fewer terms.")
        self.names = [column.name for column in self.columns]
        if twice := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"Two terms are called {listing(twice)}. Rename the covariate or the network.")
        self.is_shock = self.where(lambda term: isinstance(term, Shock))
        self.is_intercept = self.where(lambda term: term.kind == "intercept")
        self.is_feedback = self.where(lambda term: term.is_feedback)
        self.is_logged = (self.is_intercept | self.is_feedback) & self.additive
        held = self._select(model.static, "static", [each.term.selectors | {each.name} for each in self.columns])
        self.moves = ~held & ~self.is_shock & EVOLUTIONS[model.evolution].moves
        if not self.moves.any() and model.state_sd not in (None, 0):
            raise InputError("Every coefficient is static, and so takes no steps. Drop state_sd, or let one move.")
        if model.center and self.moves.any() and not self.moves[self.is_intercept].all():
            raise InputError("Centred slopes move the intercept, so it cannot be static. Drop center, or let it move.")
        self.first_row = max(term.reach for term in self.terms)
        summands = [term for term in self.terms if self.additive and (term.is_feedback or term.kind == "intercept")]
        self.member = np.array(
            [self.where(term.__eq__) if term.is_feedback else ~self.is_feedback for term in summands],
            dtype=float,
        ).reshape(len(summands), len(self.columns))
        self.member[:, self.is_shock] = 1

    def require_feasible(self) -> None:
        (rows, nodes), count = self.panel.values.shape, len(self.columns)
        limits = {
            "cells x coefficients": (rows * nodes * count, _MOST_REGRESSORS),
            "rows x squared coefficients": (rows * count**2, _MOST_COVARIANCES),
        }
        require_within("A network VAR", limits, "Use fewer terms, rows or nodes.")
        effects = {"node effects": (len(set(self.model.node_effects)) * nodes, _MOST_NODE_EFFECTS)}
        require_within("A network VAR", effects, "Use node_level, which has no such limit.")
        if self.moves.any() and EVOLUTIONS[self.model.evolution].breaks:
            path = {"rows x coefficients": (rows * count, _MOST_SAMPLED)}
            require_within("A model with breaks", path, "Use fewer terms or rows, or another evolution.")

    def require_samplable(self, is_integrated: bool) -> None:
        """Unless the path `is_integrated` out, or the noise is by node, each gradient visits every cell."""
        (rows, nodes), count, by_node = self.panel.values.shape, len(self.columns), NOISES[self.model.noise].by_node
        limits = {"rows x coefficients": (rows * count, _MOST_SAMPLED)}
        if is_integrated and by_node:
            limits["cells x squared coefficients"] = rows * nodes * count**2, _MOST_REGRESSORS
        if by_node or not is_integrated:
            limits["cells x coefficients"] = rows * nodes * count, _MOST_VISITED
        require_within("NUTS", limits, "Use the filter (--method filter), or fewer terms.")

    def where(self, condition: Any) -> np.ndarray:
        return np.array([condition(column.term) is True for column in self.columns])

    @cached_property
    def _stages(self) -> dict[str, tuple[str, int]]:
        stages = range(2, 1 + max(self.model.stages or [1]))
        return {_staged(name, stage): (name, stage) for name in self.panel.networks for stage in stages}

    def stage_of(self, network: str | None) -> int:
        return self._stages.get(network or "", ("", 1))[1]

    @cached_property
    def networks(self) -> dict[str, Network]:
        """The panel's, and their further stages."""
        given = self.panel.networks
        return given | {staged: given[name].stage(stage) for staged, (name, stage) in self._stages.items()}

    def _check_panel(self) -> None:
        model, panel, evolution = self.model, self.panel, EVOLUTIONS[self.model.evolution]
        if panel.calendar.is_irregular and (model.season or evolution.reverts or evolution.breaks):
            raise InputError(
                "Seasons, breaks and mean reversion count rows, so they need regular ones. Drop them, or irregular; "
                "a season can be given as covariates."
            )
        if model.copula and (len(panel.nodes) < 2 or (model.copula == "network" and not panel.networks)):
            raise InputError("A copula needs two nodes, and a network copula needs a network. Give them, or drop it.")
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
        if (model.noise == "given") and panel.noise_covariance is None:
            raise InputError("The noise is 'given', but the panel has no noise covariance. Give one.")
        matrices = [matrix for network in panel.networks.values() for matrix in network.matrices]
        if self.additive and any((matrix.data < 0).any() for matrix in matrices):
            raise InputError("The additive link needs positive edge weights. Remove the negative ones.")
        if model.offset and FAMILIES[model.family].is_count and (panel.covariates[model.offset].values <= 0).any():
            raise InputError(f"The exposure '{model.offset}' must be positive. Leave a cell empty if it is not.")

    @staticmethod
    def _select(words: Sequence[str], option: str, selectors: list[set[str]]) -> np.ndarray:
        known = sorted({"all"}.union(*selectors))
        if unknown := [word for word in words if word not in known]:
            raise InputError(
                f"{option} names no term of this model: {with_near_matches(unknown, known)}. "
                f"Choose from {listing(known, most=30)}."
            )
        return np.array([bool({"all", *names} & set(words)) for names in selectors])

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

    def past(self, before: int) -> Past:
        """What the terms remember of the panel's rows before this one."""
        is_count = FAMILIES[self.model.family].is_count
        log_lags = is_count and not (self.additive or self.model.raw_lags)
        past = Past(self.terms, log_lags=log_lags, is_count=is_count)
        forgets = past.older is None and past.sums is None
        for values in self.panel.values[max(before - max(self.first_row, 1), 0) if forgets else 0 : before]:
            past.push(values)
        return past

    def rows(self, start: int, times: pd.Index) -> Iterator[Row]:
        """The rows labelled `times`, the first of which has the index `start`."""
        networks = {name: network.at(times) for name, network in self.networks.items()}
        gaps = np.append(self.panel.gaps[start:], np.ones(len(times)))
        covariates = {name: self.panel.covariates[name].at(times) for name in self.used_covariates}
        for step in range(len(times)):
            yield Row(
                start + step,
                {name: weights[step] for name, weights in networks.items()},
                {name: values[step] for name, values in covariates.items()},
                gaps[step],
            )

    def design(self, past: Past, row: Row) -> RowDesign:
        values = {term: term.column(past, row) for term in self.terms}
        offset = row.covariates[self.model.offset] if self.model.offset else None
        bases = []
        if self.additive:
            bases = [
                1.0 if offset is None else offset,
                *(values[term] for term in self.terms if term.is_feedback),
            ]
            values |= {term: 1.0 for term in self.terms if term.is_feedback}
        elif offset is not None and FAMILIES[self.model.family].is_count:
            offset = np.log(offset)
        columns = [values[each.term] if each.nodes is None else values[each.term] * each.nodes for each in self.columns]
        return RowDesign(columns, bases, 0.0 if offset is None or self.additive else offset)

    def predictor(self, design: RowDesign, coefficients: list[Any], log: Any = np.log, exp: Any = np.exp) -> Any:
        """eta from one coefficient a column; arrays and PyTensor tensors alike."""
        parts = [coefficient * column for coefficient, column in zip(coefficients, design.columns, strict=True)]
        if not self.additive:
            return sum(parts) + design.offset
        exponents = [sum(parts[k] for k in np.flatnonzero(members)) for members in self.member]
        return log(sum(exp(exponent) * base for exponent, base in zip(exponents, design.bases, strict=True)))
