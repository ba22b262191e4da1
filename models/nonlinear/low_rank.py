"""`LowRankVAR`: a time-varying VAR whose coefficients are a sum of a few outer products."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from spillover.data.errors import InputError, counted, require_whole, require_within
from spillover.data.panel import Panel
from spillover.filters.walks.walk import Walk
from spillover.models.base import Estimate, Extension, Forecaster, Plan, Weights
from spillover.models.nonlinear import factors
from spillover.models.nonlinear.model import Nonlinear, Start
from spillover.models.nonlinear.system import Memory, System
from spillover.models.priors import Parameter, Prior, Values, is_positive
from spillover.models.propagation import Matrix, Operator, Propagation, require_room, split
from spillover.models.summaries import number

if TYPE_CHECKING:
    import pymc as pm

_CONFIDENT, _MOST_TOLD, _MOST_UNKNOWNS, _MOST_WEIGHTS, _OWN_LAG_SD = 0.975, 4, 1200, 10**7, 0.5


@dataclass(eq=False)
class Factors(System):
    """The state is U and V, (N, R) each; past one lag the (p, R) lag profiles; and any own lags."""

    rank: int = 1
    own_lag: bool = False

    @cached_property
    def _ends(self) -> np.ndarray:
        size, lags = len(self.level), self.first_row
        return np.cumsum([0, size * self.rank, size * self.rank, lags * self.rank * (lags > 1), size * self.own_lag])

    @cached_property
    def prior_sd(self) -> np.ndarray:
        """Such that a row of all the lags' coefficients has a norm of about one half."""
        factor = (0.5 / np.sqrt(self.rank * len(self.level))) ** 0.5
        return np.repeat([factor, factor, self.first_row**-0.5, _OWN_LAG_SD], np.diff(self._ends))

    def parts(self, states: Any) -> tuple[Any, Any, Any, Any]:
        """For arrays and tensors alike."""
        size, (u, v, c, own) = (
            len(self.level),
            (states[:, a:b] for a, b in zip(self._ends, self._ends[1:], strict=False)),
        )
        profiles = c.reshape((-1, self.first_row, self.rank)) if self.first_row > 1 else np.ones((1, 1, self.rank))
        return (
            u.reshape((-1, size, self.rank)),
            v.reshape((-1, size, self.rank)),
            profiles,
            own if self.own_lag else np.zeros((1, size)),
        )

    @property
    def names(self) -> list[str]:
        return ["mean_row_sum", "mean_own_weight"]

    def parameters(self) -> list[Parameter]:
        drift = Prior("log-normal", median=0.2 / np.sqrt(len(self.panel.times)), sigma=1.5)
        return [*super().parameters(), Parameter("state_sd", drift)]

    def walk(self, values: Values) -> Walk:
        return Walk(0 * self.prior_sd[None], self.prior_sd[None], values["state_sd"] * self.prior_sd[None])

    def start(self) -> np.ndarray:
        """Reduced-rank ridge regression; at zero, every derivative vanishes."""
        cells, size, lags = np.nan_to_num(self.cells), len(self.level), self.first_row
        design = np.hstack([cells[lags - order : -order] for order in range(1, lags + 1)])
        slopes = np.linalg.solve(
            design.T @ design + 4 * size * self.unit**2 * np.eye(size * lags), design.T @ cells[lags:]
        )
        own = np.diag(slopes) * self.own_lag
        slopes = slopes - np.eye(*slopes.shape) * own
        u = np.linalg.svd(design @ slopes, full_matrices=False)[2][: self.rank].T
        profiles, sizes, v = np.linalg.svd((slopes @ u).T.reshape(self.rank, lags, size), full_matrices=False)
        profiles, scale = profiles[:, :, 0].T, np.sqrt(sizes[:, 0])
        v = v[:, 0].T * (profiles if lags == 1 else 1)
        return np.concatenate(
            [
                (u * scale).ravel(),
                (v * scale).ravel(),
                profiles.ravel()[: np.diff(self._ends)[2]],
                own[: size * self.own_lag],
            ]
        )

    def mean(self, states: Any, memory: Memory) -> Any:
        u, v, profiles, own = self.parts(states)
        reached: Any = sum(
            profiles[:, index] * (v * lag[..., None]).sum(axis=1) for index, lag in enumerate(memory.lags)
        )
        return (u * reached[:, None]).sum(axis=-1) + own * memory.lags[0]

    def jacobian(self, state: np.ndarray, memory: Memory) -> np.ndarray:
        (u, v, profiles, _), lags = (each[0] for each in self.parts(state[None])), np.array(memory.lags)
        blocks = [
            np.eye(len(u))[:, :, None] * (profiles * (lags @ v)).sum(axis=0),
            u[:, None] * (lags.T @ profiles),
            *[u[:, None] * (lags @ v)] * (len(lags) > 1),
            *[np.diag(lags[0])] * self.own_lag,
        ]
        return np.hstack([each.reshape(len(u), -1) for each in blocks])

    def _matrix(self, states: np.ndarray, lags: slice) -> np.ndarray:
        """(draw, N, N), summed over these lags."""
        u, v, profiles, own = self.parts(states)
        return (u * profiles[:, lags].sum(axis=1)[:, None]) @ v.mT + own[:, None] * np.eye(u.shape[1]) * (
            not lags.start
        )

    def readings(self, states: np.ndarray) -> np.ndarray:
        total, size = self._matrix(states, slice(0, None)), len(self.level)
        own = np.einsum("dii->d", total) / size
        return np.column_stack([total.sum(axis=(1, 2)) / size - own, own, total.reshape(len(total), -1)])

    def operator(self, states: np.ndarray, noise_sd: float) -> Operator:
        require_room(len(states), size := len(self.level))
        networks: dict[str, Matrix] = {}
        links = [
            link
            for at in range(self.first_row)
            for link in split(at + 1, self._matrix(states, slice(at, at + 1)), networks)
        ]
        return Operator(size, len(states), links, networks, lambda: noise_sd**2 * np.eye(size))


@dataclass(frozen=True, kw_only=True, repr=False)
class LowRankVAR(Nonlinear):
    """Theorem 3.6 of Papamichalis, Ruane and Papamichalis (2025), about each series' mean::

        y_t = sum over r of u_rt v_rt' (sum over l of c_lrt y_{t-l}) + noise

    The factors are random walks. Only their product is identified, and only that is reported and diagnosed.

    Parameters
    ----------
    rank, lags
        The number of outer products, and of lags.
    own_lag
        Add a moving coefficient on each series' last value, which a low rank cannot express.
    state_sd, noise_sd
        Fix a factor's step, as a share of its prior sd, or the sd of the noise.
    knots
        NUTS takes the walks as linear between this many rows, or steps at ``"all"``, as the filter does.
    """

    methods = ("filter", "nuts")
    remedies = "For a low-rank VAR, try --standardize, --own-lag, or another --rank or --lags."

    rank: int = 2
    lags: int = 1
    own_lag: bool = False
    state_sd: float | None = None
    knots: int | str = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole("rank", self.rank, 1)
        require_whole("lags", self.lags, 1)
        require_whole("knots, unless 'all',", 2 if self.knots == "all" else self.knots, 2)
        if not (self.state_sd in (None, 0) or is_positive(self.state_sd)):
            raise InputError(f"state_sd must be a number from 0, not {self.state_sd!r}.")

    def system(self, panel: Panel, level: np.ndarray, unit: float) -> Factors:
        system, size = Factors(panel, level, unit, self.lags, 0, self.rank, self.own_lag), len(level)
        if self.rank > min(size, len(panel.times) - self.lags):
            raise InputError(f"A rank of {self.rank} is more than the series or the rows. Lower it.")
        limits = {
            "factor entries": (len(system.prior_sd), _MOST_UNKNOWNS),
            "weights over all rows": (size * panel.values.size, _MOST_WEIGHTS),
        }
        require_within("LowRankVAR", limits, "Lower the rank, or give fewer series.")
        return system

    def _cautions(self, system: System, estimate: Estimate) -> list[str]:
        assert isinstance(system, Factors)
        u, v, *_ = system.parts(estimate.state["reference"].to_numpy())
        sizes = np.linalg.svd(np.hstack([u, v]).reshape(-1, self.rank), compute_uv=False) / np.sqrt(2 * u[..., 0].size)
        if not (idle := int((sizes < 0.1 * system.prior_sd[0]).sum())):
            return []
        return [
            f"The data support {self.rank - idle} of {counted(self.rank, 'factor')}. The filter leaves the others at "
            "their prior, which makes its intervals too wide. Lower the rank, or fit by NUTS."
        ]

    def build(self, panel: Panel, *, fast: bool = False) -> "pm.Model":
        system = self._first_system(panel)
        return factors.graph(system, self._parameters(system), self.train(panel, np.random.default_rng(0)), self.knots)

    def plan(self, panel: Panel, extend: Extension | None) -> Plan:
        if extend is not None:
            raise InputError("A LowRankVAR takes no extension. Work on the PyMC model from build().")
        system, pilot = self._first_system(panel), self.train(panel, np.random.default_rng(0))
        graph = factors.graph(system, self._parameters(system), pilot, self.knots, flat=True)
        pilot = replace(pilot, state=pilot.state.assign(sampled_rows=pilot.state.sizes["time"]))
        keep = ["factors", *(name for name, each in self._parameters(system).items() if each.is_free)]

        def finish(draws: xr.Dataset, rng: np.random.Generator) -> Estimate:
            return factors.concluded(system, pilot, draws.drop_vars(["knot", "slot"], errors="ignore"))

        return Plan(
            graph, keep, finish, pilot.labels, {"draws": 1000, "target_accept": 0.9}, 0.0, unidentified=("factors",)
        )

    def propose(
        self, estimate: Estimate, draws: xr.Dataset, panel: Panel, rng: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        system, learned = self._restored(estimate, panel)
        return factors.propose(system, learned, estimate, draws, rng)

    def with_draws(self, estimate: Estimate, draws: xr.Dataset, panel: Panel) -> Estimate:
        system, learned = self._restored(estimate, panel)
        filtered = self._estimate(system, learned)
        return factors.concluded(
            system, replace(filtered, state=filtered.state.assign(estimate.state[["sampled_rows"]])), draws
        )

    def _last(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> tuple[System, Start]:
        if estimate.posterior is None:
            return super()._last(estimate, panel, count, rng)
        system, learned = self._restored(estimate, panel)
        start = factors.last(system, learned.values, estimate.posterior)
        chosen = np.resize(rng.permutation(len(start.states)), count)
        return system, Start(*(each[chosen] for each in start))

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        if estimate.posterior is None:
            return super().propagation(estimate, panel, count, rng)
        return factors.Sampled(self._restored(estimate, panel)[0], estimate, count)

    def _drawn(self, system: System, states: np.ndarray) -> xr.Dataset:
        return super()._drawn(system, states).assign(factors.matrix(system, states, ("draw",)))

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return {"static": (replace(self, state_sd=0.0), panel)}

    def weights(self, estimate: Estimate, filtered: bool = False) -> Weights:
        """The coefficients summed over the lags, each series' own among them."""
        given, size = "filtered" if filtered else "smoothed", estimate.state.sizes["node"]
        mean, sd = (estimate.state[f"{given}_{name}"].to_numpy()[:, -(size**2) :] for name in ("mean", "sd"))
        target, source = np.divmod(np.arange(size**2), size)
        return Weights(source, target, mean, sd, ndtr(np.abs(mean) / sd), _CONFIDENT)

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        found, nodes = self.weights(estimate), panel.nodes
        clear = np.flatnonzero((found.probability[-1] >= _CONFIDENT) & (found.source != found.target))
        opening = (
            f"In {panel.times.astype(str)[-1]}, {len(clear):,} of {len(nodes) * (len(nodes) - 1):,} edges had a "
            "clear sign"
        )
        told = [
            f"{nodes[found.source[edge]]} -> {nodes[found.target[edge]]} ({number(found.mean[-1, edge])})"
            for edge in clear[np.argsort(-np.abs(found.mean[-1, clear]))[:_MOST_TOLD]]
        ]
        return [f"{opening}. The strongest: {'; '.join(told)}." if told else f"{opening}."]

    def describe(self) -> str:
        return f"Time-varying VAR of rank {self.rank} with {counted(self.lags, 'lag')}"
