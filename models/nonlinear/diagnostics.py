"""What a user should know about such a fit."""

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.data.panel import Panel
from spillover.models.nonlinear.state_space import NonlinearStateSpace
from spillover.models.parts.noises import unequal_scales

_CORRELATED = 0.2
_UNSETTLED = "The search for the mode did not settle. Lower the rank or the order, or fit by NUTS where it is offered."


def notes(panel: Panel) -> list[str]:
    found = [
        "The filter is linearised about the mode given all the rows first fitted. Its results are approximate, take "
        "the hyperparameters as known, and even when filtered owe something to later rows."
    ]
    if missing := int(np.isnan(panel.values).sum()):
        found.append(f"As a lag, each of {counted(missing, 'missing cell')} is its forecast.")
    if panel.covariates:
        found.append(f"Not used by this model: {listing(panel.covariates)}.")
    return found


def warnings(space: NonlinearStateSpace, forecasts: np.ndarray, is_settled: bool) -> list[str]:
    """`forecasts` are the one-step means of the centred cells."""
    found = [] if is_settled else [_UNSETTLED]
    errors = space.cells[space.first_step :] - forecasts
    later = errors[len(errors) // 4 :]
    return found + unequal_scales(space.comparable_cells, space.panel.nodes) + _common_movement(later)


def _common_movement(errors: np.ndarray) -> list[str]:
    rows, size = errors.shape
    found = pd.DataFrame(errors).corr().to_numpy()[~np.eye(size, dtype=bool)]
    if np.isnan(found).all() or (typical := np.nanmean(found)) < _CORRELATED + 1 / np.sqrt(rows * size):
        return []
    return [
        f"The series' forecast errors have a mean correlation of {typical:.2f}, but the model takes them as "
        "independent. Its intervals are far too narrow, and shared shocks can pass for edges. Subtract each row's "
        "mean from the series, or use a model with a common shock (--common-shock)."
    ]
