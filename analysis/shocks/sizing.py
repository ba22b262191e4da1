"""The shock with which an impulse response starts.

With e the noise, S its covariance, M = (I - Gamma)^-1 the contemporaneous multiplier and j the node:

    a shock to the node alone:    e is proportional to the j-th unit vector
    the generalised shock:        e is proportional to S M' (that vector)

The second is the expected noise, given the node's own forecast error (Pesaran and Shin 1998). It depends only on the
forecast errors' covariance M S M', so it is the same whether that comes from links or from correlated noise.
"""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError
from spillover.inference.checking.residuals import mean_test, worst
from spillover.models.core.propagation import NonlinearPropagation, Operator, Propagation

type Size = float | Literal["sd"]

_SIGNIFICANCE = 0.01  # of the test of the residuals, so that few correct models get its note
_NOTABLE_CORRELATION = 0.05  # below this, a neighbour's move on impact would be negligible beside the shock
_GENERALISED = (
    "This is the generalised response (Pesaran and Shin): the other nodes' errors move with this one as they usually "
    "do, at the estimated covariance. That co-movement is at hop 0, and may be a shared cause."
)
_NOTHING_TO_GENERALISE = (
    "In this model the node's error is independent of the others', so the generalised response is that to its own "
    "error alone."
)
_LEFT_OUT = (
    " The model's errors are correlated, and this response leaves out their same-period co-movement. The generalised "
    "response includes it (`generalized=True`)."
)


class Shock(NamedTuple):
    noise: np.ndarray  # (draw or 1, N), on the modelled scale
    leaves_out_correlation: bool
    note: str  # which response it gives


def require_valid(size: Size, generalized: bool, propagation: Propagation) -> None:
    is_number = isinstance(size, Real) and not isinstance(size, bool) and np.isfinite(float(size))
    if not (size != 0 if is_number else isinstance(size, str) and size == "sd"):
        raise InputError(f"The shock's `size` is a number other than 0, or 'sd', and not {size!r}.")
    if not isinstance(propagation, NonlinearPropagation):
        return
    if generalized:
        raise InputError("Counts and binary data have no additive errors to correlate. Drop `generalized`.")
    if isinstance(size, str) or size < 0:
        raise InputError("A shock to counts or binary data is added to the observation. Give a positive `size`.")


def clear_correlation(errors: np.ndarray, networks: Sequence[Iterable[Any]]) -> float | None:
    """Moran's I of the (T, N) errors, if it is credible and large enough to matter. Each network is a row-normalised
    matrix for each time step, and the clearest counts. The test's errors are clustered by time step."""
    frame = pd.DataFrame(errors)
    scores = ((frame - frame.mean()) / frame.std()).to_numpy()
    tests = []
    for matrices in networks:
        around = [weights @ np.nan_to_num(each) for weights, each in zip(matrices, scores, strict=True)]
        tests.append(mean_test(scores * np.array(around)))
    value, p_value = worst(tests)
    return value if p_value < _SIGNIFICANCE and abs(value) > _NOTABLE_CORRELATION else None


def _unmodelled(correlation: float | None, is_continuous: bool) -> str:
    if correlation is None:
        return ""
    remedy = (
        " If it is transmission, fit a same-period lag (`network_lags=(0, 1)`). If it is a shared cause, fit "
        "`network_noise=True`."
    )
    return (
        f" Neighbours' one-step errors are correlated (Moran's I is {correlation:.2f}), and this response leaves out "
        f"their same-period co-movement.{remedy if is_continuous else ''}"
    )


def _generalised(row: np.ndarray, size: Size, operator: Operator, unit: float) -> np.ndarray:
    noise = operator.noise_times(row)
    variance = np.vecdot(noise, row)[:, None]
    return noise / variance * (np.sqrt(variance) if size == "sd" else size / unit)


def shock_to(
    place: int,
    size: Size,
    generalized: bool,
    operator: Operator,
    propagation: Propagation,
    unit: float,
    residual_correlation: Callable[[], float | None],
) -> Shock:
    """A numeric `size` is in the user's units, of which there are `unit` to one modelled unit. The residuals are
    consulted only if the model has no same-period dependence of its own."""
    alone = np.eye(1, operator.size, place)
    if isinstance(propagation, NonlinearPropagation):
        missed = _unmodelled(residual_correlation(), is_continuous=False)
        note = f"The shock is added to the node's own observation alone.{missed}"
        return Shock(alone * float(size) / unit, bool(missed), note)
    row = operator.solve(alone[..., None], transpose=True)[..., 0]  # of M
    covariances = operator.noise_times(alone)[0]
    is_correlated = bool(np.delete(covariances, place).any())
    missed = "" if is_correlated or operator.is_simultaneous else _unmodelled(residual_correlation(), True)
    if generalized:
        note = _GENERALISED if is_correlated or operator.is_simultaneous else _NOTHING_TO_GENERALISE
        return Shock(_generalised(row, size, operator, unit), bool(missed), note + missed)
    note = "The shock is to the node's own error alone."
    if size == "sd":
        noise = alone * np.sqrt(covariances[place])
    else:
        noise = alone * size / unit
        if operator.is_simultaneous and propagation.is_sized_on_impact:
            noise = noise / row[:, [place]]
            note += " Its size is the node's move on impact, with the same-period feedback included."
        elif operator.is_simultaneous:
            note += " Its size is that of the error, to which any same-period feedback adds."
    if operator.is_simultaneous and propagation.is_sized_on_impact:
        note += " The model takes same-period co-movement for transmission; see the fit's notes."
    missed = _LEFT_OUT if is_correlated else missed
    return Shock(noise, bool(missed), note + missed)
