"""What is fixed before filtering, from the training period alone: the parents, the centring and the priors.

1. Parents that are not given are selected by stepwise regression (`filters.sgdlm.selection`).
2. Series and regressors are centred, unless the user gives a prior or a transition for the coefficients as written.
3. Each series gets a normal-gamma prior in its own units. A slope has mean zero, and a variance that is a fixed
   multiple of (the series' sd / the regressor's sd)^2. The intercept is centred on the series' mean, and the noise
   variance on the residual variance of least squares.

So the results do not depend on the series' units.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaln, polygamma

from spillover.data.errors import InputError, require_within, with_near_matches
from spillover.data.panel import Panel
from spillover.filters.sgdlm import selection
from spillover.filters.sgdlm.normal_gamma import NormalGamma
from spillover.filters.sgdlm.system import cycles
from spillover.models.core.penalties import PlugIns
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.options import SGDLMOptions

DEFAULT_PARENTS = 3  # the most that a series selects; more make more cycles, which cost time
ADAPTIVE_SETS = 3  # core, warm-up and cool-down, each with as many slots
_ADAPTIVE_START = 30  # time steps that select the first core set; reviews revise it later
FEWEST_STEPS = 3  # to estimate a variance from
_MOST_NUMBERS = 5 * 10**7  # in the history or the state: 0.4 GB an array
_SLOPE_VARIANCE = 0.5  # a priori, in standard units, where a slope is seldom beyond one
_PARENT_POWER = -1.5  # of the number of parents, so that even the sum of their prior variances falls with it
_CYCLE_SHRINKAGE = 4  # divides the prior variance of a parent on a cycle, where feedback could make I - Gamma singular

type Ranks = np.ndarray | None  # of the series; none may select a parent of higher rank than its own


class Setup(NamedTuple):
    parents: np.ndarray  # (Q, K) at the start
    centre: np.ndarray  # (Q,) taken from each series
    regressor_centre: np.ndarray  # (Q, P - K) taken from each regressor
    level: np.ndarray  # (Q,) each series' mean
    sd: np.ndarray  # (Q,)
    transition: np.ndarray  # (Q, P, P)
    mean: np.ndarray  # the prior at the first modelled time step
    scale: np.ndarray
    dof: np.ndarray
    variance: np.ndarray

    @property
    def prior(self) -> NormalGamma:
        return NormalGamma(self.mean, self.scale, self.dof, self.variance)

    def intercept_map(self, parents: np.ndarray) -> np.ndarray:
        """(Q, P): with this a, the intercept as the user writes it is centre + a'theta."""
        mapping = -np.hstack([self.regressor_centre, np.where(parents >= 0, self.centre[parents], 0)])
        mapping[:, 0] = 1
        return mapping


def parent_variance(count: int, on_cycle: bool) -> float:
    """The prior variance of each of so many parents' coefficients, for standardised series."""
    return max(count, 1) ** _PARENT_POWER / (_CYCLE_SHRINKAGE if on_cycle else 1)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd over time; what does not vary gets its size, or 1, as an sd."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, sd = np.nan_to_num(np.nanmean(values, axis=0)), np.nanstd(values, axis=0)
    return mean, np.where(sd > 1e-12 * np.abs(mean), sd, np.where(mean != 0, np.abs(mean), 1.0))


def _most_parents(equations: Equations) -> int:
    return min(DEFAULT_PARENTS if equations.model.parents is None else equations.model.parents, equations.size - 1)


def selection_optimism(equations: Equations, end: int, series: np.ndarray) -> np.ndarray:
    """The factor by which selecting their parents on data before `end` understates these series' variances."""
    if equations.given_parents() is not None:
        return np.ones(len(series))
    values = equations.panel.values[equations.first_step : end]
    return selection.optimism(values, equations.columns(end), _most_parents(equations), series)


def selection_log_prior(equations: Equations, parents: np.ndarray) -> float:
    """The log prior of the first `parents`, if they were selected. The number of edges is uniform up to its limit, and
    so is the graph given that number. The selected graph's term is a lower bound on the sum over all graphs."""
    if equations.given_parents() is not None:
        return 0.0
    edges = int((parents >= 0).sum())
    pairs = equations.size * (equations.size - 1)
    log_graphs = -betaln(edges + 1, pairs - edges + 1) - np.log(pairs + 1)
    return -float(log_graphs + np.log1p(_most_parents(equations) * equations.size))


def plug_ins(model: SGDLMOptions, panel: Panel) -> PlugIns:
    """The default priors are centred on each series' own mean and variance. They are wide, so the marginal likelihood
    needs a complexity penalty only for where they are centred."""
    options = [model.of_series(name) for name in panel.nodes]
    variances = pd.DataFrame(panel.values).var(ddof=0).to_numpy()
    given = np.array([each.prior_variance.get("intercept", np.nan) for each in options])
    widths = np.where(np.isnan(given), 1.0, given / np.where(variances > 0, variances, 1))
    return PlugIns(
        means=any(each.intercept and "intercept" not in each.prior_mean for each in options),
        scales=any(each.prior_noise_variance is None for each in options),
        own_lags=range(1, 1 + model.own_lags),
        has_intercept=False,
        learns_noise=False,
        mean_prior_variance=widths * [each.intercept for each in options],
        log_scale_prior_variance=polygamma(1, np.array([each.prior_dof for each in options]) / 2) / 4,
    )


def _choose_parents(equations: Equations, values: np.ndarray, columns: np.ndarray, ranks: Ranks) -> np.ndarray:
    model, parents = equations.model, equations.given_parents()
    if parents is None:
        span = slice(_ADAPTIVE_START if model.adaptive else None)
        parents = selection.select(values[span], columns[span], _most_parents(equations), ranks)
    if model.adaptive:
        spare = ADAPTIVE_SETS * max(parents.shape[1], 1) - parents.shape[1]
        return np.pad(parents, ((0, 0), (0, spare)), constant_values=-1)
    return parents[:, : (parents >= 0).sum(axis=1).max()]


def _residual_variance(response: np.ndarray, design: np.ndarray, sd: float) -> float:
    """That of least squares, or the series' own variance if there are too few observations."""
    complete = ~np.isnan(response + design.sum(axis=1))
    spare = complete.sum() - design.shape[1] - 1
    if spare < FEWEST_STEPS:
        return sd**2
    response = response[complete] - response[complete].mean()
    design = design[complete] - design[complete].mean(axis=0)
    errors = response - design @ np.linalg.lstsq(design, response)[0]
    return float(errors @ errors / spare + 1e-10 * sd**2)


def _by_name(given: Mapping[str, float], terms: list[tuple[str, str]], defaults: np.ndarray) -> np.ndarray:
    """A value for each (name, kind): by its name, else by its kind, else the default."""
    return np.array(
        [given.get(name, given.get(kind, default)) for (name, kind), default in zip(terms, defaults, strict=True)]
    )


def _check_names(equations: Equations) -> None:
    known = {"intercept", "lags", "covariates", "parents", *equations.coefficient_names}
    for options in {id(each): each for each in equations.options}.values():
        named = [*options.prior_mean, *options.prior_variance]
        if isinstance(options.transition, Mapping):
            named += options.transition
        if unknown := [name for name in named if name not in known]:
            raise InputError(
                f"No coefficient is called {with_near_matches(unknown, known)}. Use its name, or 'intercept', "
                "'lags', 'covariates' or 'parents'."
            )


def _require_feasible(equations: Equations) -> None:
    given = equations.given_parents()
    parents = _most_parents(equations) if given is None else given.shape[1]
    slots = equations.width + parents * (ADAPTIVE_SETS if equations.model.adaptive else 1)
    limits = {
        "observations x coefficients of a series": (equations.panel.values.size * slots, _MOST_NUMBERS),
        "series x squared coefficients of a series": (equations.size * slots**2, _MOST_NUMBERS),
    }
    require_within("An SGDLM", limits, "Use fewer parents, lags, time steps or series.")


def prepare(equations: Equations, end: int, ranks: Ranks = None) -> Setup:
    """From the panel's time steps before `end`."""
    _check_names(equations)
    size, width = equations.size, equations.width
    names = equations.coefficient_names
    if end - equations.first_step < FEWEST_STEPS:
        raise InputError(
            f"Too few time steps: there are {end} to learn from, and the model needs {equations.first_step} for its "
            f"lags and {FEWEST_STEPS} to fit. Give a longer panel, or use fewer lags."
        )
    _require_feasible(equations)
    values = equations.panel.values[equations.first_step : end]
    columns = equations.columns(end)
    parents = _choose_parents(equations, values, columns, ranks)
    level, sd = _moments(values)
    column_level, column_sd = _moments(columns)
    column_level[equations.has_intercept, 0] = 0
    # A prior or a transition that the user gives refers to the coefficients as written.
    centred = all(
        each.intercept and not (each.prior_mean or each.prior_variance or each.transition) for each in equations.options
    )
    centre = level * centred
    regressor_centre = np.where(equations.lags.series >= 0, centre[equations.lags.series], column_level * centred)
    cyclic = {j for members in cycles(parents) for j in members}
    total = width + parents.shape[1]
    transition = np.tile(np.eye(total), (size, 1, 1))
    prior = NormalGamma(np.zeros((size, total)), np.zeros((size, total, total)), np.empty(size), np.empty(size))
    setup = Setup(parents, centre, regressor_centre, level, sd, transition, *prior)
    for j, (options, regressors) in enumerate(zip(equations.options, equations.regressors, strict=True)):
        own = parents[j][parents[j] >= 0]
        count = len(regressors)
        slots = np.concatenate([np.arange(count), width + np.arange(len(own))])
        terms = [(each.name, each.kind) for each in regressors] + [(names[k - size], "parents") for k in own]
        spreads = np.concatenate([column_sd[j, :count], sd[own]])
        mean = np.zeros(len(slots))
        standard = np.repeat([_SLOPE_VARIANCE, parent_variance(len(own), j in cyclic)], [count, len(own)])
        variance = standard * (sd[j] / spreads) ** 2
        if options.intercept:
            offsets = np.concatenate([(column_level - regressor_centre)[j, :count], (level - centre)[own]])
            mean[0] = level[j] - centre[j]
            variance[0] = sd[j] ** 2 + variance @ offsets**2
        setup.mean[j, slots] = _by_name(options.prior_mean, terms, mean)
        setup.scale[j, slots, slots] = _by_name(options.prior_variance, terms, variance)
        design = (np.hstack([columns[:, j, :count], values[:, own]]) / spreads)[:, options.intercept :]
        setup.dof[j] = options.prior_dof
        setup.variance[j] = options.prior_noise_variance or _residual_variance(values[:, j], design, sd[j])
        setup.transition[j][np.ix_(slots, slots)] = _transition(options.transition, terms, equations.panel.nodes[j])
    return setup


def _transition(given: object, terms: list[tuple[str, str]], series: str) -> np.ndarray:
    if given is None or isinstance(given, Mapping):
        return np.diag(_by_name(given or {}, terms, np.ones(len(terms))))
    matrix = np.array(given, dtype=float)
    if matrix.shape != (len(terms),) * 2:
        raise InputError(f"The transition of '{series}' must be a square matrix over {', '.join(dict(terms))}.")
    return matrix
