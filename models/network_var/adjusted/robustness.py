"""The adjusted model's network coefficients under neighbouring specifications.

Each changes one choice: the lags, the factors, the tails, or the sample. It is filtered from the main fit's estimates.
The node effects, the noise's scale and a new family's shape are learned again, until the coefficients settle. The
other hyperparameters are held, which hardly changes a time average and saves most of the time. For the same reason,
the node effects' uncertainty is taken to widen each interval by as much as it does the main one.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.models.core.arrays import by_name
from spillover.models.network_var.adjusted.estimate import time_average, variance_given_effects
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import node_effects
from spillover.models.network_var.filtering.empirical_bayes import Blocks
from spillover.models.network_var.filtering.filter import Smoother, filter_and_smooth
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.noises import NOISES
from spillover.models.selection.specification_tests import NODES_FOR_A_FACTOR

_MOST_ROUNDS = 6  # of learning; two or three are usual
_STEPS = 3  # towards the path's mode in each round
_SETTLED = 0.003  # a change in each coefficient from one round to the next, on the scale of a correlation
_OTHER_TAILS = {
    "gaussian": "student-t",
    "student-t": "gaussian",
    "negative-binomial": "poisson",
    "poisson": "negative-binomial",
}


class Specification(NamedTuple):
    """One change to the adjusted model."""

    option: str  # or "half", for the sample
    value: object


class Estimate(NamedTuple):
    mean: float
    variance: float
    obstacle: str = ""


def _with_kind(model: NetworkOptions, kind: str, is_there: bool) -> dict[str, list[str]]:
    """The options that give a kind of baseline its node effect and hold it constant, or that drop both."""
    names = ("node_effects", "static")
    return {name: [*(each for each in getattr(model, name) if each != kind), *[kind] * is_there] for name in names}


def _changed_models(model: NetworkVAR, nodes: int) -> Iterator[tuple[Specification, dict[str, object]]]:
    lags = model.orders("own_lags")
    longer = max(lags, default=0) + 1
    more_lags: dict[str, object] = {"own_lags": [*lags, longer], "static": [*model.static, f"own_lag{longer}"]}
    if model.orders("mean_lags"):
        more_lags["mean_lags"] = sorted({*model.orders("mean_lags"), longer})
    yield Specification("own_lags", longer), more_lags
    for count in sorted({0, model.factors - 1, model.factors + 1}) if model.factors else (1, 2):
        if count <= nodes // NODES_FOR_A_FACTOR:
            yield Specification("factors", count), {"factors": count, **_with_kind(model, "factors", count > 0)}
    if model.family in _OTHER_TAILS and not NOISES[model.noise].is_given:
        yield Specification("family", _OTHER_TAILS[model.family]), {"family": _OTHER_TAILS[model.family]}


class Robustness:
    """About the `main` smoother, of which it keeps only the design and the estimates."""

    def __init__(self, main: Smoother) -> None:
        self._design = main.space.design
        self._scaling = main.space.scaling
        self._named = by_name(main.space.named(main.values))
        self._names = np.array(self._design.names)[self._design.is_network].tolist()
        columns = np.flatnonzero(self._design.is_network).tolist()
        self._widenings = [time_average(main, k)[1] / (variance_given_effects(main, k) or 1.0) for k in columns]
        self._estimates: dict[Specification, dict[str, Estimate]] = {}

    def _improved(self, smoother: Smoother) -> Hyperparameters:
        space, values, blocks = smoother.space, smoother.values, Blocks(smoother)
        if space.model.family != self._design.model.family:  # by name, since a worker holds a copy of the family
            values = blocks.improved()
        elif space.effects:
            values = node_effects.improved(space, smoother.coupling, values)
        if space.family.is_continuous and not (space.noise.by_time or space.noise.is_given):
            excess = np.nanmean(blocks.squares / smoother.variance)
            return values._replace(noise_sd=smoother.values.noise_sd * np.sqrt(excess))
        return values

    def _relearned(self, space: StateSpace, steps: slice = slice(None)) -> dict[str, Estimate]:
        columns = [space.design.names.index(name) for name in self._names]
        values = space.values_from(self._named, node_effects.first_guess(space))
        before = np.full(len(columns), np.inf)
        for _ in range(_MOST_ROUNDS):
            smoother = filter_and_smooth(space, values, steps=_STEPS).smoother
            means = space.linear_coefficients(smoother.conditional.mean)[steps, columns].mean(axis=0)
            if np.abs(means - before).max() < _SETTLED:
                break
            values, before = self._improved(smoother), means
        variances = np.multiply(self._widenings, [variance_given_effects(smoother, k, steps) for k in columns])
        return dict(zip(self._names, map(Estimate, means.tolist(), variances.tolist()), strict=True))

    def _under(self, options: dict[str, object]) -> dict[str, Estimate]:
        model = replace(self._design.model, **options)  # type: ignore[arg-type]
        return self._relearned(StateSpace.of(model, self._design.panel).for_filter())

    def _on_half(self, half: int) -> dict[str, Estimate]:
        """The other half is hidden from the likelihood, and still gives the lags their baselines."""
        design = self._design
        middle = (len(design.panel.times) - design.first_step) // 2
        steps = slice(middle, None) if half == 2 else slice(middle)
        hidden = np.ones(design.panel.values.shape, dtype=bool)
        hidden[design.first_step :][steps] = False
        observations = Observations(design, self._scaling, hidden=hidden)
        if not observations.used.any():
            raise InputError("That half has no observations.")
        return self._relearned(StateSpace(design.model, observations, NOISES[design.model.noise].for_filter()), steps)

    def _attempted(self, run: Callable[[], dict[str, Estimate]]) -> dict[str, Estimate]:
        try:
            return run()
        except InputError as error:
            return dict.fromkeys(self._names, Estimate(np.nan, np.nan, str(error)))

    def estimates(self, executor: Executor | None = None) -> dict[Specification, dict[str, Estimate]]:
        """By coefficient, fitted on first use. A specification that cannot be fitted has the reason."""
        if not self._estimates:
            assert isinstance(self._design.model, NetworkVAR)
            changes = _changed_models(self._design.model, len(self._design.panel._sites))
            runs = {each: partial(self._under, options) for each, options in changes}
            runs |= {Specification("half", half): partial(self._on_half, half) for half in (1, 2)}
            found = (executor.map if executor else map)(self._attempted, runs.values())
            self._estimates = dict(zip(runs, found, strict=True))
        return self._estimates
