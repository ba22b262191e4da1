"""Predictive log densities: of a mixture over draws, and of a filter's one-step moments."""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion, normaliser, with_shape
from spillover.filters.runtime.compiled import Array, kernel

# How `one_step` matches moments: for a family with a scale, for the negative binomial, and under a logit link.
LOCATION, COUNTS, LOGIT = range(3)


@kernel
def mixture_log_density(
    family: Density, y: Array, eta: Array, variance: Array, shape: Array, inflation: Array
) -> tuple[Array, Array]:
    """Each cell's log mean density over the (draw, N) predictors, NaN where either is, and each draw's sum over the
    other cells. Either axis of `variance` and of `shape` may have one entry for all, and so may the (draw,)
    `inflation`."""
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
    """(widths, T, N) log densities of cells whose predictor has this `mean` and variance `spread`, approximated by
    matching moments within the family. Each width multiplies the noise sd, or that of a count's gamma factor."""
    out = np.zeros((len(widths), *y.shape))
    at_unit_scale = normaliser(density, 0.0, 1.0)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if math.isnan(y[t, i]):
                continue
            cell, eta, blur = y[t, i], mean[t, i], spread[t, i]
            if match == LOCATION:
                for g, width in enumerate(widths):
                    scale = variance[t % len(variance), i] * width**2 + blur
                    out[g, t, i] = at_unit_scale - 0.5 * math.log(scale) + expansion(density, cell, eta, scale)[0]
            elif match == COUNTS:
                blur = min(blur, 50.0)
                growth = math.exp(blur)
                for g, width in enumerate(widths):
                    matched = with_shape(density, 1 / ((1 + width**2 / density.shape) * growth - 1), density.inflation)
                    out[g, t, i] = normaliser(matched, cell, 1.0) + expansion(matched, cell, eta + blur / 2, 1.0)[0]
            elif match == LOGIT:
                eta /= math.sqrt(1 + math.pi * blur / 8)
                for g in range(len(widths)):
                    out[g, t, i] = normaliser(density, cell, 1.0) + expansion(density, cell, eta, 1.0)[0]
            else:
                raise ValueError("There is no such way to match moments.")
    return out
