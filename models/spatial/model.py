"""`SpatialWeights`: the options, joined to the filters."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.spatial.regression import split
from spillover.models.base import Estimate, Forecaster, Paths, Replicas, Weights
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import ByRow, Propagation, require_room
from spillover.models.spatial import learning, prediction, record, results
from spillover.models.spatial.options import Options
from spillover.models.spatial.prediction import Standpoint

_BATCH = 5 * 10**6  # numbers in the matrices that are drawn at once
_CHECKED_DRAWS = 200


@dataclass(frozen=True, kw_only=True, repr=False)
class SpatialWeights(Options):
    """A spatial autoregression whose weights follow random walks (Liu, Caporin and Paterlini 2022)::

        M2:  y_t = a_t y_{t-1} + (I - W_t)^-1 e_t                    likelihood, particle, variational
        M1:  y_t = a_t y_{t-1} + (W_t + ... + W_t^K) y_t + e_t       kalman, extended, ensemble

    Parameters
    ----------
    order
        K, which selects M1. By default the model is M2, unless the method is one of M1's.
    own_lag
        Give each series a moving coefficient on its last value.
    noise, correlation
        ``"independent"``, or ``"equicorrelated"`` with a `correlation` that is learned unless given.
    symmetric, candidates, basis
        Make W symmetric; allow only the edges of one of the panel's networks; or make it a moving mix of several.
    covariance
        The likelihood filter keeps a ``"full"`` one, or one ``"by-target"``, which scales. ``"auto"`` goes by size.
    sparse
        Let the likelihood filter's weights have a prior under which a tie may be absent.
    reciprocity
        The prior correlation of an edge with its reverse: 0.5 in M2 and 0 in M1.
    center
        Subtract each series' mean.
    state_sd, noise_sd, prior_mean, prior_sd
        A weight's step, the noise, and a weight's first value, on the modelled scale. What is not given is learned,
        except that M1 has the paper's prior, with 1 / D as its mean and its sd.
    particles, iterations
        The size of an ensemble or a particle set, and the steps of variational SMC's ascent.
    """

    remedies = "For spatial weights, try --standardize, --own-lag or --noise equicorrelated, or else an SGDLM."

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        return record.estimate_of(learning.learn(self, panel, method), method, int(rng.integers(2**62)))

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        """One pass over all rows, since new rows change what the smoother says of old ones."""
        state, method = estimate.state, estimate.state.attrs["method"]
        learning.layout_for(self, panel, method)
        learned = learning.Learned(
            record.problem_of(self, estimate, panel), state["occam"].item(), bool(state["is_settled"])
        )
        return record.estimate_of(learned, method, state["seed"].item())

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self.filter(panel, self.gaussian_method, rng, None)

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        """The last row's Gaussian belief."""
        standpoint = record.standpoint_of(self, estimate, panel)
        return _drawn(standpoint, np.vstack([standpoint.draw(size, rng) for size in _batches(count, panel)]))

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        if options:
            raise InputError(f"A forecast from spatial weights has no option {listing(options)}. Drop it.")
        standpoint = record.standpoint_of(self, estimate, panel)
        paths = [
            np.stack([row.cells for row in standpoint.roll(horizon, size, rng)], axis=1)
            for size in _batches(count, panel)
        ]
        return Paths(np.concatenate(paths), [], self._singular(standpoint, horizon, rng))

    def _singular(self, standpoint: Standpoint, horizon: int, rng: np.random.Generator) -> list[str]:
        problem = standpoint.problem
        last = standpoint.draw(_CHECKED_DRAWS, rng) + np.sqrt(horizon) * problem.walk.steps(_CHECKED_DRAWS, rng)
        share = np.mean(np.linalg.slogdet(np.eye(problem.layout.size) - split(problem.layout.states(last))[0])[0] <= 0)
        return [
            f"In about {share:.1%} of the paths I - W passes through a singular matrix, so the tails are too heavy. "
            "Use the medians, a shorter horizon or a smaller state_sd."
        ] * bool(share and self.order is None)

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        return prediction.origins(record.problem_of(self, estimate, panel, wanted.hidden), wanted.start)

    def uses_network(self, panel: Panel) -> bool:
        return bool(self.basis or self.candidates)

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return {"static": (replace(self, state_sd=0.0), panel)}

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        """The weights walk on from the prior, or stay at a draw of the last row's."""
        standpoint = record.standpoint_of(self, estimate, panel)
        problem, rows = standpoint.problem, len(panel.times) - estimate.first_row
        path = [problem.walk.first(count, rng) if prior else standpoint.draw(count, rng)]
        known = np.where(np.isnan(problem.rows), estimate.state["nowcast"].to_numpy() - problem.centre, problem.rows)
        one_step, free, coordinates = [], [problem.lags[0] + problem.centre], path[0]
        for lag in [problem.lags[0], *known[: rows - 1]]:
            coordinates = coordinates + problem.walk.steps(count, rng) if prior else coordinates
            one_step.append(standpoint.step(coordinates, lag, rng).cells)
            free.append(standpoint.step(coordinates, free[-1] - problem.centre, rng).cells)
        return Replicas(np.stack(one_step, axis=1), np.stack(free[1:], axis=1), _drawn(standpoint, path[0]))

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        if self.order is not None:
            raise InputError("The regression form (M1) does not say how a shock travels. Fit by the likelihood filter.")
        require_room(count, len(panel.nodes))
        problem = record.problem_of(self, estimate, panel)
        return ByRow(partial(prediction.operators, problem, count, int(rng.integers(2**62))))

    def growth(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        standpoint = record.standpoint_of(self, estimate, panel)
        return np.abs(split(standpoint.problem.layout.states(standpoint.draw(count, rng)))[1]).max(axis=1)

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        problem, ends = record.problem_of(self, estimate, panel), []
        for factor in (1.0, np.sqrt(0.5)):
            narrowed = replace(problem, values=problem.values | {"prior_sd": factor * problem.values["prior_sd"]})
            belief = deque(narrowed.filtered(), maxlen=1)[0][0]
            ends.append((problem.layout.means(belief.mean[None])[0], problem.layout.variances(belief.covariance)))
        shifts, edges = np.abs(ends[1][0] - ends[0][0]) / np.sqrt(ends[0][1]), estimate.state.sizes["edge"]
        return {
            "the typical tie": float(np.median(shifts[edges : 2 * edges])),
            "mean_row_sum": float(shifts[2 * edges]),
        }

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return results.tables(estimate, level, filtered)

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        return results.summary(estimate, level)

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        return results.findings(self, estimate, panel, level)

    def checks(self, estimate: Estimate) -> dict[str, str]:
        return results.checks(estimate)

    def weights(self, estimate: Estimate, filtered: bool = False) -> Weights:
        return results.weights(estimate, filtered)

    def describe(self) -> str:
        form = "a mix of known networks" if self.basis else "symmetric" if self.symmetric else "free"
        return f"Spatial weights ({form}; {f'M1 of order {self.order}' if self.order else 'M2'})"


def _batches(count: int, panel: Panel) -> list[int]:
    most = _BATCH // len(panel.nodes) ** 2
    return [min(most, count - done) for done in range(0, count, most)]


def _drawn(standpoint: Standpoint, coordinates: np.ndarray) -> xr.Dataset:
    layout, nodes = standpoint.problem.layout, standpoint.problem.panel.nodes
    means, (target, source) = layout.means(coordinates), np.nonzero(layout.allowed)
    arrays = {
        "weights": (("draw", "edge"), means[:, : len(source)]),
        "coefficients": (("draw", "coefficient"), means[:, 2 * len(source) :]),
    }
    return xr.Dataset(arrays, {"edge": np.array(nodes[source] + " -> " + nodes[target], dtype=object)})
