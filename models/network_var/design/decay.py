"""The regressors as a function of the distance decay. `Observations` lays them out at a typical decay, and this module
works out again only what another decay changes."""

from typing import Any, NamedTuple

import numpy as np

from spillover.filters.likelihoods.expansion import RegressionData
from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.past import TYPICAL_DECAY
from spillover.models.parts.terms.basic import Term
from spillover.models.parts.terms.decay import RingProduct


class Changes(NamedTuple):
    """(T, N) arrays or tensors, by their position in the `RegressionData`."""

    added_to_columns: dict[int, Any]
    bases: dict[int, Any]


class DecayedData:
    """For `data` that holds the time steps from `start`, in the coordinates of `basis`. For tensors, `wrap` and
    `product` are as in `PowerLaw.of`."""

    def __init__(
        self,
        design: Design,
        start: int,
        data: RegressionData,
        basis: np.ndarray,
        wrap: Any = np.asarray,
        product: RingProduct | None = None,
    ) -> None:
        self.design = design
        self.data = data
        self._basis = basis
        self._wrap = wrap
        modifiers = [term for term in design.terms if term.modifies in design.decaying]
        columns: dict[Term, np.ndarray] = {term: np.empty(data.response.shape) for term in design.decaying + modifiers}
        self._sizes = np.empty(data.response.shape)
        for t, (past, inputs) in enumerate(design.walk(start)):
            net = design.net_columns(past, inputs)
            self._sizes[t] = design.sizes_at(inputs.position)
            for term, column in columns.items():
                column[t] = np.nan_to_num(net[term])
        self._modifiers = {term: wrap(columns[term]) for term in modifiers}
        self._spreads = {term: term.weights.of(columns[term], wrap, product) for term in design.decaying}
        self._used = ~np.isnan(data.response)
        self._typical = self._arranged(TYPICAL_DECAY)[0] if design.link.is_linear else {}

    def _arranged(self, decay: Any) -> tuple[dict[Term, Any], list[Any]]:
        values: dict[Term, Any] = {term: spread(decay) for term, spread in self._spreads.items()}
        return self.design.link.arranged(values | self._modifiers, None, self._wrap(self._sizes))[:2]

    def changes(self, decay: Any) -> Changes:
        values, bases = self._arranged(decay)
        added: dict[int, Any] = {}
        for k, column in enumerate(self.design.columns):
            if column.term in self._typical:
                change = (values[column.term] - self._typical[column.term]) * self._wrap(
                    column.within_group(self._used)
                )
                for j in np.flatnonzero(self._basis[k]).tolist():
                    added[j] = added.get(j, 0.0) + self._wrap(self._basis[k, j]) * change
        # The decaying lags are the first of the summands after the endemic one.
        return Changes(added, dict(enumerate(bases[1:], 1)))

    def at(self, decay: float) -> RegressionData:
        added, bases = self.changes(decay)
        design = self.data.design.copy() if added else self.data.design
        base = self.data.base.copy()
        for k, change in added.items():
            design[:, k] += change
        for c, values in bases.items():
            base[:, c] = values
        return self.data._replace(design=design, base=base)
