"""The notes and warnings of a low-rank VAR or a network ARIMA."""

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.data.panel import Panel
from spillover.models.nonlinear.state_space import NonlinearStateSpace
from spillover.models.parts.noises import unequal_scales

_CORRELATED = 0.2  # the errors' mean correlation, beyond its standard error, from which independence misleads
_BURN_IN = 4  # the first one in so many time steps is left out, since its errors mostly show the prior
_NOT_CONVERGED = "The search for the mode did not converge. Lower the rank or the order, or fit by NUTS if offered."


def notes(panel: Panel) -> list[str]:
    found = [
        "The filter is linearised about the mode given all the data of the first fit. Its results are approximate, "
        "take the hyperparameters as known, and even when filtered owe something to later data."
    ]
    if missing := int(np.isnan(panel.values).sum()):
        found.append(f"As a lag, each of {counted(missing, 'missing value')} is its forecast.")
    if panel.covariates:
        found.append(f"Not used by this model: {listing(panel.covariates)}.")
    return found


def warnings(space: NonlinearStateSpace, forecasts: np.ndarray, converged: bool) -> list[str]:
    """`forecasts` are the one-step means of the centred values."""
    found = [] if converged else [_NOT_CONVERGED]
    errors = space.observed[space.first_step :] - forecasts
    later = errors[len(errors) // _BURN_IN :]
    return found + unequal_scales(space.comparable_values, space.panel.nodes) + _common_movement(later)


def _common_movement(errors: np.ndarray) -> list[str]:
    n_steps, size = errors.shape
    found = pd.DataFrame(errors).corr().to_numpy()[~np.eye(size, dtype=bool)]
    if np.isnan(found).all() or (typical := np.nanmean(found)) < _CORRELATED + 1 / np.sqrt(n_steps * size):
        return []
    return [
        f"The series' forecast errors have a mean correlation of {typical:.2f}, but the model takes them as "
        "independent. Its intervals are far too narrow, and shared shocks can pass for edges. Subtract the "
        "cross-sectional mean from the series, or use a model with a `common_shock`."
    ]
