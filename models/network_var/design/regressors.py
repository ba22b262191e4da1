"""The design matrix of a network VAR, built one time step at a time from the panel's past."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from spillover.models.network_var.design import missing_lags
from spillover.models.network_var.design.columns import Columns
from spillover.models.parts.links import StepRegressors
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.terms.basic import NodeTerm, Term
from spillover.models.parts.within import Baselines


class Design(Columns):
    """The columns' values, with missing lags imputed and the lag transformation applied."""

    @cached_property
    def lags(self) -> missing_lags.CompletedLags:
        return missing_lags.completed(self)

    @cached_property
    def baselines(self) -> Baselines:
        response = self.panel.values[self.first_step : self.fitted_rows]
        columns_of = partial(self.term_columns, end=self.fitted_rows)
        return self.lag_transform.baselines(self.terms, columns_of, response, self.panel._variables)

    def past(self, before: int) -> Past:
        """What the terms remember of the time steps before this one."""
        first = 0 if self.running_summaries else max(before - max(self.first_step, 1), 0)
        past = self.empty_past(first)
        for values in self.lags.values[first:before]:
            past.push(values)
        return past

    def walk(self, start: int, end: int | None = None) -> Iterator[tuple[Past, StepInputs]]:
        """Each of the panel's time steps from `start`, with its past."""
        past = self.past(start)
        for inputs in self.inputs(start, self.panel.times[start:end]):
            values = self.lags.values[inputs.position]
            yield past, inputs._replace(observed=values)
            past.push(values)

    def term_columns(self, terms: Sequence[Term], end: int | None = None) -> np.ndarray:
        """(T, terms, N) for the modelled time steps before `end`, without the lag transformation."""
        columns = np.empty((len(self.panel.times[self.first_step : end]), len(terms), len(self.panel.nodes)))
        for own, (past, inputs) in zip(columns, self.walk(self.first_step, end), strict=True):
            for column, term in zip(own, terms, strict=True):
                column[:] = term.column(past, inputs)
        return columns

    def net_columns(self, past: Past, inputs: StepInputs, common_past: Past | None = None) -> dict[Term, Any]:
        """After the lag transformation. The terms that are common to all nodes read the `common_past`, if any."""
        values: dict[Term, Any] = {
            term: term.column(common_past if common_past and (term.is_baseline or term.is_shock) else past, inputs)
            for term in self.terms
        }
        return values | {
            term: values[term] - baseline(map(values.get, given)) for term, (baseline, given) in self.baselines.items()
        }

    def regressors(self, past: Past, inputs: StepInputs, common_past: Past | None = None) -> StepRegressors:
        columns = self.net_columns(past, inputs, common_past)
        values = {term: term.regressor(column, inputs) for term, column in columns.items()}
        values, bases, offset = self.link.arranged(values, self.exposure(inputs), self.sizes_at(inputs.position))
        return StepRegressors([each.within_group(values[each.term]) for each in self.columns], bases, offset)

    def by_term(self, coefficients: Sequence[np.ndarray], inputs: StepInputs) -> dict[NodeTerm, np.ndarray]:
        """Each lagged term's (draw, 1 or N) linear coefficient, from its columns': with its groups joined, and with its
        modifiers at this time step's covariates."""
        found: dict[Any, Any] = dict.fromkeys(self.node_terms, 0.0)
        for column, coefficient in zip(self.columns, coefficients, strict=True):
            if parent := column.term.modifies:
                found[parent] = (
                    found[parent] + column.within_group(coefficient) * inputs.covariates[column.term.covariates[0]]
                )
            elif column.term in found:
                found[column.term] = found[column.term] + column.within_group(coefficient)
        return found

    def predictor(self, regressors: StepRegressors, coefficients: list[Any], xp: Any = np) -> Any:
        """From one coefficient for each column. For tensors, `xp` is ``pytensor.tensor``."""
        products = [each * column for each, column in zip(coefficients, regressors.columns, strict=True)]
        return self.link.predictor(regressors, products, self.summands, xp)

    def linear(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., K) coefficients as the states hold them: as logs, where the link asks for that."""
        return np.log(coefficients, out=coefficients.copy(), where=self.is_logged)
