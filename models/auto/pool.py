"""The candidates' filters, their weights row by row, and forecasts from their mixture."""

import copy
import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from spillover.data.panel import Panel
from spillover.filters import scoring, stacking
from spillover.filters.compiled import in_threads
from spillover.models.auto.candidates import Candidate
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.scaling import Scaling
from spillover.models.network_var.tracking import Timeline, Tracker
from spillover.models.origins import Origin, Pass, Simulated, joined
from spillover.models.priors import Values

_SCORED_CELLS, _FEWEST_SCORED_NODES = 200_000, 20
_SHORTEST_MEMORY, _MEMORY_CELLS = 12, 800


def to_arrays(candidates: list[Candidate], widths: tuple[float, ...], rows: int) -> xr.Dataset:
    """Saved whole, so that a fit keeps its candidates whatever later releases would choose."""
    described = [
        {"name": each.name, "options": each.model.options(), "scaling": [part.tolist() for part in each.scaling]}
        for each in candidates
    ]
    return xr.Dataset({"candidates": json.dumps(described), "widths": ("width", list(widths)), "chosen_rows": rows})


class Pool:
    def __init__(self, state: xr.Dataset, panel: Panel, hidden: np.ndarray | None = None) -> None:
        self.state, self.panel, self.hidden, self.widths = state, panel, hidden, state["widths"].to_numpy()
        self.candidates = [
            Candidate(each["name"], NetworkVAR.from_options(each["options"]), Scaling(*map(np.array, each["scaling"])))
            for each in json.loads(state["candidates"].item())
        ]
        self._timelines: dict[NetworkVAR, Timeline] = {}
        self._trackers: dict[int, Tracker] = {}

    def _timeline(self, index: int) -> Timeline:
        _, model, scaling = self.candidates[index]
        if (design := replace(model, state_sd=None, priors={})) not in self._timelines:
            self._timelines[design] = Timeline(Problem(design, self.panel, scaling), self.hidden)
            _ = self._timelines[design].problem.used  # builds the cells, before threads share them
        return self._timelines[design]

    def problem(self, index: int) -> Problem:
        problem = copy.copy(self._timeline(index).problem)
        problem.model = self.candidates[index].model
        return problem

    def tracker(self, index: int) -> Tracker:
        if index not in self._trackers:
            values = {name: each.initial() for name, each in self.problem(index).parameters(online=True).items()}
            self._trackers[index] = Tracker(self._timeline(index), values, np.random.default_rng(0))  # it draws nothing
        return self._trackers[index]

    def _scores(self, nodes: slice, index: int) -> np.ndarray:
        tracker = self.tracker(index)
        cells = tracker.problem.cells.response, *tracker.predicted(), tracker.variance
        density = tracker.problem.family.density(tracker.online.values)
        response, mean, spread, variance = (np.array(each[:, nodes]) for each in cells)
        return scoring.one_step(density, response, mean, spread, variance, self.widths).astype(np.float32)

    @cached_property
    def weights(self) -> np.ndarray:
        """(T + 1, candidate, width), each from the rows before it. A large panel is judged on every so many nodes."""
        size, count = len(self.panel.nodes), len(self.candidates)
        used = np.logical_and.reduce([self._timeline(index).problem.used for index in range(count)])
        nodes = slice(
            None, None, -(-size // max(_SCORED_CELLS // int(self.state["chosen_rows"]), _FEWEST_SCORED_NODES))
        )
        scores = np.concatenate(in_threads(partial(self._scores, nodes), range(count)))
        memory = max(_MEMORY_CELLS / size, _SHORTEST_MEMORY)
        return stacking.weights(scores, used[:, nodes], memory).reshape(-1, count, len(self.widths))

    def log_density(self, row: int, in_sample: bool) -> float:
        """Of the candidates as they are filtered, without the widths."""
        shares = self.weights[row - self.tracker(0).problem.start].sum(axis=1)
        return float(
            logsumexp([self.tracker(index).log_density(row, in_sample) for index in range(len(shares))], b=shares)
        )

    def allot(self, weights: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[tuple[int, int, Values]]:
        """Each candidate that gets any of `count` paths, how many, and their widths, drawn node by node."""
        edges = np.floor(count * weights.sum(axis=1).cumsum()[:-1] + rng.random()).astype(int).clip(max=count)
        for index, paths in enumerate(np.diff(edges, prepend=0, append=count)):
            if paths:
                model, chances = self.candidates[index].model, weights[index] / weights[index].sum()
                widths = rng.choice(self.widths, (paths, len(self.panel.nodes)), p=chances)
                is_count = "dispersion" in model.priors
                yield (
                    index,
                    int(paths),
                    {"dispersion": np.asarray(model.priors["dispersion"]) / widths**2}
                    if is_count
                    else {"node_noise": widths},
                )

    def _roll(
        self, end: int, in_sample: bool, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        allotted = list(self.allot(self.weights[end - self.tracker(0).problem.start], count, rng))
        return joined(
            [
                self.tracker(index).roll(end, in_sample, None, widths, horizon, paths, rng)
                for index, paths, widths in allotted
            ]
        )

    def origins(self, wanted: Pass) -> Iterator[Origin]:
        for row in range(wanted.start, len(self.panel.times)):
            yield Origin(partial(self._roll, row, wanted.in_sample), self.log_density(row, wanted.in_sample))
