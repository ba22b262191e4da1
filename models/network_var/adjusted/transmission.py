"""Evidence that something travels along the edges, beyond the neighbours' past being a predictor.

Both tests take each series net of its level, trend, season, covariates and offset. One also takes out the panel's mean,
and sets diffusion against `shared_shocks`. The other needs edges that run one way. Shared shocks look the same
backwards in time, and transmission does not, so with u those residuals and D the one-way edges,

    lead_t = u_t' D u_{t-1} - u_{t-1}' D u_t

has mean zero unless sources lead their targets. Its t statistic has Newey and West's (1987) standard error. Targets
that are more persistent than their sources mimic a lead in the changes of u, and noisier targets mimic one in the
innovations of each node's autoregression. Neither mimics both, so the weaker of those two statistics counts.
"""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.adjusted.shared_shocks import RivalTests, against_the_rival
from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.terms.basic import Harmonic, Lag, Regressor

FEWEST_STEPS = 30  # with fewer, neither statistic is near its normal distribution
_USUAL_LAGS = 4  # of those time steps may go to the model's lags, as many as are ever selected for a node's own
FEWEST_NODES = 8  # with fewer, the eigenvalues are too few for the rival's shapes
_LEAST_OBSERVED = 0.5  # of a node's time steps; the zeros that fill its gaps act as noise, and more would swamp it
_OUTLIER = 5.0  # sds at which residuals are capped, since a few wild values would decide a Gaussian likelihood
_OWN_LAGS = 2  # of each node's autoregression; two come close to an AR(1) with noise
_BANDWIDTH = 5  # of the Newey-West kernel; the products of differenced or whitened series are short-lived
_STEEPEST_LOGISTIC = 0.25  # the slope of a probability in its log odds, at one half
_NEGLIGIBLE = 1e-9  # a relative size that is put down to rounding


class TransmissionTests(NamedTuple):
    rival: RivalTests | None  # None if the network is too small
    lead: float  # the t statistic; NaN if no edge runs one way
    one_way_share: float  # of the edges' weight


def _unit_variance(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    sds = np.sqrt((used * values**2).sum(axis=0) / np.maximum(used.sum(axis=0), 1))
    return np.divide(used * values, sds, out=np.zeros(values.shape), where=sds > _NEGLIGIBLE * sds.max())


def _net_of_the_mean(residuals: np.ndarray) -> np.ndarray:
    """Each node has its own loading on it."""
    used = residuals != 0
    mean = residuals.sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    column = np.broadcast_to(mean[:, None, None], (len(mean), 1, residuals.shape[1]))
    return _unit_variance(NodeRegressions(column, used).residuals(residuals), used)


def _t_statistic(series: np.ndarray) -> float:
    centred = series - series.mean()
    covariances = (2 * (1 - lag / _BANDWIDTH) * centred[lag:] @ centred[:-lag] for lag in range(1, _BANDWIDTH))
    return float(series.sum() / (np.sqrt(centred @ centred + sum(covariances)) or np.inf))


def lead(residuals: np.ndarray, one_way: sparse.csr_array) -> float:
    """The weaker of the two statistics, or zero if they disagree."""
    is_seen = residuals != 0
    lags = np.stack([residuals[_OWN_LAGS - k : -k] for k in range(1, _OWN_LAGS + 1)], axis=1)
    innovations = NodeRegressions(lags, is_seen[_OWN_LAGS:]).residuals(residuals[_OWN_LAGS:])
    found = []
    for series in (
        _unit_variance(np.diff(residuals, axis=0), is_seen[1:] & is_seen[:-1]),
        _unit_variance(innovations, is_seen[_OWN_LAGS:]),
    ):
        sources = (one_way @ series.T).T
        found.append(_t_statistic(np.vecdot(series[1:], sources[:-1]) - np.vecdot(series[:-1], sources[1:])))
    return min(found, key=abs) if np.prod(found) > 0 else 0.0


def _mean_network(design: Design, name: str) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A coefficient's network as it was given, and as W, over the modelled time steps that have one."""
    term = design.columns[design.names.index(name)].term
    assert isinstance(term, Lag)
    network = design.networks[term.network or ""]
    uses = Counter(map(id, network.at(design.panel.times[design.first_step :])))
    steps = np.array([uses[id(each)] for each in network.weights])
    given, weights = (
        sparse.csr_array(sum(each[k] * (steps[k] / steps.sum()) for k in np.flatnonzero(steps)))
        for each in (network.matrices, network.weights)
    )
    return given, weights


class Transmission:
    """The tests for the network coefficients of an adjusted model's `design`, each run when it is first asked for."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._networks: dict[str, tuple[sparse.csr_array, sparse.csr_array]] = {}
        self._found: dict[str, TransmissionTests] = {}

    @cached_property
    def _residuals(self) -> np.ndarray:
        """(T, N), of unit variance, and zero where they are missing."""
        design = self.design
        values = design.link.on_lag_scale(design.panel.values)[design.first_step :]
        columns = design.term_columns([each for each in design.terms if isinstance(each, Harmonic | Regressor)])
        offsets = (design.link.offset(design.exposure(each)) for each in design.inputs_from(design.first_step))
        offset = np.array([np.broadcast_to(each, values.shape[1]) for each in offsets])
        if design.family.is_continuous:
            values = values - offset
        elif design.model.offset:  # rare counts and binary values follow it far less than one for one
            columns = np.concatenate([columns, offset[:, None]], axis=1)
        used = ~np.isnan(values + columns.sum(axis=1))
        used &= used.mean(axis=0) >= _LEAST_OBSERVED
        values = np.where(used, values, 0.0)
        trend = np.broadcast_to(np.arange(len(values))[:, None, None], (len(values), 1, values.shape[1]))
        regressions = NodeRegressions(np.concatenate([trend, np.nan_to_num(columns)], axis=1), used)
        capped = np.clip(_unit_variance(regressions.residuals(values), used), -_OUTLIER, _OUTLIER)
        return _unit_variance(capped, used)

    def _network(self, name: str) -> tuple[sparse.csr_array, sparse.csr_array]:
        if name not in self._networks:
            self._networks[name] = _mean_network(self.design, name)
        return self._networks[name]

    def _varying(self, name: str) -> np.ndarray:
        """The positions of the series that vary, of this coefficient's variable."""
        series = self.design.series_of(self.design.names.index(name))
        return series.start + np.flatnonzero(self._residuals[:, series].any(axis=0))

    def obstacle(self, name: str) -> str:
        """Why this coefficient cannot be tested, if it cannot."""
        design = self.design
        k = design.names.index(name)
        term = design.columns[k].term
        if isinstance(term, Lag) and term.variable:
            return "only a variable's effect on itself is tested"
        if not (type(term) is Lag and term.order == term.hops == 1 and design.is_shared(k)):
            return "only a first lag that all nodes share is tested"
        if design.panel.calendar.is_irregular:
            return "the tests need evenly spaced time steps"
        if len(design.panel.times) < FEWEST_STEPS or len(self._varying(name)) < 2:
            return f"the tests need {FEWEST_STEPS} time steps, of which at least half are observed"
        if len(self._residuals) < FEWEST_STEPS - _USUAL_LAGS:
            return "the model's lags leave too few time steps for the tests"
        if self._network(name)[1].min() < 0:
            return "the tests need a network without negative weights"
        return ""

    def coefficient_scale(self, name: str) -> float:
        """What puts a coefficient roughly on the scale of the rival's, for which W is a mean and the lag is linear."""
        totals = self._network(name)[1].sum(axis=1)
        return float(totals.mean()) * (_STEEPEST_LOGISTIC if self.design.family.link == "logit" else 1.0)

    def _tested(self, name: str) -> TransmissionTests:
        varies = self._varying(name)
        given, weights = (each[varies][:, varies] for each in self._network(name))
        one_way = weights - weights.multiply(weights.T > 0)
        share = float(one_way.sum() / (weights.sum() or 1.0))
        # Normalising an undirected network's rows keeps its eigenvalues, and symmetrising those would not.
        adjacency = weights + weights.T if (given != given.T).nnz else given
        linked = np.flatnonzero(adjacency.sum(axis=1))
        residuals, rival = self._residuals[:, varies], None
        if len(linked) >= FEWEST_NODES:
            among = sparse.csr_array(adjacency[linked][:, linked])
            rival = against_the_rival(_net_of_the_mean(residuals)[:, linked], among)
        return TransmissionTests(rival, lead(residuals, one_way) if share else np.nan, share)

    def tests(self, name: str) -> TransmissionTests:
        if name not in self._found:
            self._found[name] = self._tested(name)
        return self._found[name]
