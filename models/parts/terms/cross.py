"""The lags of a node's other variables, and of its neighbours', as in a global VAR (Pesaran, Schuermann and Weiner
2004). For the variable v of node i,

    y[i, v, t] = sum_u a[v, u] y[i, u, t-1] + sum_u b[v, u] (W y[., u, t-1])[i] + ...

The terms with u = v are the plain lags. Each other u is one term here, whose column holds u's values at the series of
all the other variables. The design then gives each v its own coefficient.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from spillover.data.variables import Variables
from spillover.models.parts.past import Past
from spillover.models.parts.terms.basic import Lag, MeanLag, NodeTerm


@dataclass(frozen=True)
class Source:
    """One of the variables, as the source of a lag."""

    variables: Variables
    index: int

    @classmethod
    def each_of(cls, variables: Variables) -> list["Source"]:
        return [cls(variables, index) for index in range(len(variables.names))]

    @property
    def name(self) -> str:
        return self.variables.names[self.index]

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.variables.split(values)[self.index]


@dataclass(frozen=True)
class OfOneVariable(NodeTerm):
    """A lag that reads one variable, whichever variable it explains."""

    read: Source = field(kw_only=True)

    @property
    def variable(self) -> str:
        return self.read.name

    @property
    def selectors(self) -> set[str]:
        """The name of the plain lag stands for that lag of every variable."""
        return super().selectors | {super().name}

    def unit(self, scales: np.ndarray, variable: int) -> float:
        return float(scales[self.read.index] / scales[variable])


@dataclass(frozen=True)
class CrossLag(OfOneVariable, Lag):
    @classmethod
    def beside(cls, lags: list[Lag], variables: Variables) -> list["CrossLag"]:
        return [cls(lag.network, lag.hops, lag.order, read=each) for lag in lags for each in Source.each_of(variables)]

    @property
    def name(self) -> str:
        return f"{self.source}_{self.read.name}_lag{self.order}"

    @property
    def effect_kinds(self) -> set[str]:
        return set()

    def acts_on(self, variable: int) -> bool:
        return variable != self.read.index

    def gathered(self, values: np.ndarray) -> np.ndarray:
        found = self.read.variables.repeated(self.read.of(values))
        self.read.of(found)[:] = 0
        return found

    def gathering(self, size: int) -> sparse.csr_array:
        count = self.read.variables.count
        pairs = np.outer(np.arange(count) != self.read.index, np.eye(count)[self.read.index])
        return sparse.csr_array(sparse.kron(sparse.csr_array(pairs), sparse.eye_array(size // count), format="csr"))

    def own(self, past: Past) -> np.ndarray:
        return self.gathered(past.lag(self.order))


@dataclass(frozen=True)
class VariableMeanLag(OfOneVariable, MeanLag):
    """One variable's mean over the nodes. Every variable gets it, or else a cross lag could stand in for it."""

    @property
    def name(self) -> str:
        return f"mean_{self.read.name}_lag{self.order}"

    def own(self, past: Past) -> np.ndarray:
        lag = past.lag(self.order)
        return np.broadcast_to(self.read.of(lag).mean(axis=-1, keepdims=True), lag.shape)
