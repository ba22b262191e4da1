"""Predictive log densities: of a mixture over draws, and of a filter's one-step moments."""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion, normaliser, with_shape
from spillover.filters.runtime.compiled import Array, kernel

# How `one_step` matches moments: for a family with a scale, for the negative binomial, and under a logit link.
LOCATION, COUNTS, LOGIT = range(3)
_LARGEST_VARIANCE = 50.0  # caps the variance of a count's log mean, so that its exponential cannot overflow


@kernel
def mixture_log_density(
    family: Density, y: Array, eta: Array, variance: Array, shape: Array, inflation: Array
) -> tuple[Array, Array]:
    """Each observation's log density averaged over the (draw, N) linear predictors, and each draw's joint log density.

    An observation that is NaN, or has a NaN predictor, gets NaN and is left out of the joint density. Either axis of
    `variance` and of `shape` may have length one, to be broadcast, and so may the (draw,) `inflation`.
    """
    count, nodes = eta.shape
    marginal, joint, logs = np.full(nodes, np.nan), np.zeros(count), np.empty(count)
    for i in range(nodes):
        if math.isnan(y[i]):
            continue
        scales, shapes = variance[:, i % variance.shape[1]], shape[:, i % shape.shape[1]]
        constant, is_shared = 0.0, len(scales) == len(shapes) == 1
        for r in range(count):
            density = with_shape(family, shapes[r if len(shapes) > 1 else 0], inflation[r if len(inflation) > 1 else 0])
            scale = scales[r if len(scales) > 1 else 0]
            if r == 0 or not is_shared:
                constant = normaliser(density, y[i], scale)
            logs[r] = constant + expansion(density, y[i], eta[r, i], scale)[0]
        top, is_defined = -math.inf, True
        for r in range(count):
            top, is_defined = max(top, logs[r]), is_defined and not math.isnan(logs[r])
        if is_defined:
            total = 0.0
            for r in range(count):
                total += math.exp(logs[r] - top)
                joint[r] += logs[r]
            marginal[i] = top + math.log(total / count)
    return marginal, joint


@kernel
def one_step(
    density: Density, match: int, y: Array, mean: Array, spread: Array, variance: Array, widths: Array
) -> Array:
    """(widths, T, N) one-step log densities, for a linear predictor with this `mean` and variance `spread`.

    They are approximated by matching moments within the family. Each width multiplies the noise sd, or the sd of a
    count's gamma factor.
    """
    out = np.zeros((len(widths), *y.shape))
    at_unit_scale = normaliser(density, 0.0, 1.0)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if math.isnan(y[t, i]):
                continue
            observed, eta, eta_variance = y[t, i], mean[t, i], spread[t, i]
            if match == LOCATION:
                for g, width in enumerate(widths):
                    scale = variance[t % len(variance), i] * width**2 + eta_variance
                    out[g, t, i] = at_unit_scale - 0.5 * math.log(scale) + expansion(density, observed, eta, scale)[0]
            elif match == COUNTS:
                eta_variance = min(eta_variance, _LARGEST_VARIANCE)
                growth = math.exp(eta_variance)
                for g, width in enumerate(widths):
                    matched = with_shape(density, 1 / ((1 + width**2 / density.shape) * growth - 1), density.inflation)
                    out[g, t, i] = (
                        normaliser(matched, observed, 1.0)
                        + expansion(matched, observed, eta + eta_variance / 2, 1.0)[0]
                    )
            elif match == LOGIT:
                eta /= math.sqrt(1 + math.pi * eta_variance / 8)  # the probit approximation to a logistic-normal mean
                for g in range(len(widths)):
                    out[g, t, i] = normaliser(density, observed, 1.0) + expansion(density, observed, eta, 1.0)[0]
            else:
                raise ValueError("There is no such way to match moments.")
    return out
