"""The online filter of a dynamic field, at fixed hyperparameters.

Each time step's sites are matched to its predictive distribution, and are never revisited: assumed-density filtering.
So a prediction uses no later observation. For Gaussian data this is the Kalman filter.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from spillover.filters.field import kalman
from spillover.filters.field.kalman import State
from spillover.filters.field.sites import of_one_step
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters

_libraries = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy each bring a BLAS, and their threads fight for the cores when calls alternate."""
    return _libraries().limit(limits=1)


class Step(NamedTuple):
    predicted: State
    filtered: State
    log_density: float


def steps(design: FieldDesign, values: FieldHyperparameters, hidden: np.ndarray | None = None) -> Iterator[Step]:
    data, system = design.likelihood(values), design.graph.system(values, design.prior_sd)
    if hidden is not None:
        data = data._replace(response=np.where(hidden, np.nan, data.response))
    state, mover = kalman.start(system), system.mover()
    for t, loadings in enumerate(design.loadings):
        with one_thread():
            predicted = state.copy()
            if t:
                kalman.predict(predicted, mover, system.innovation)
            sites, log_density = of_one_step(data.at(t), *signal_moments(predicted, loadings))
            kalman.update(state := predicted.copy(), loadings, sites)
        yield Step(predicted, state, log_density if not np.isnan(data.response[t]).all() else 0.0)


def signal_moments(state: State, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signals' mean and covariance."""
    return kalman.signal(loadings, state.mean), kalman.signal(loadings, kalman.signal(loadings, state.covariance).T)
