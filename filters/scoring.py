"""Predictive log densities: of a mixture over draws, and of a filter's one-step moments."""

import math

import numpy as np

from spillover.filters.compiled import Array, kernel
from spillover.filters.densities import BERNOULLI, NEGATIVE_BINOMIAL, Density, expansion, normaliser


@kernel
def mixture_log_density(
    family: int, y: Array, eta: Array, variance: Array, shape: Array, inflation: Array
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
            density = Density(family, shapes[r if len(shapes) > 1 else 0], inflation[r if len(inflation) > 1 else 0])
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
def one_step(density: Density, y: Array, mean: Array, spread: Array, variance: Array, widths: Array) -> Array:
    """(widths, T, N) log densities of cells whose predictor has this `mean` and variance `spread`, approximated by
    matching moments within the family. Each width multiplies the noise sd, or that of a count's gamma factor."""
    out = np.zeros((len(widths), *y.shape))
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if math.isnan(y[t, i]):
                continue
            eta, blur = mean[t, i], spread[t, i]
            growth = math.exp(min(blur, 50.0))
            for g, width in enumerate(widths):
                law, centre, scale = density, eta, variance[t % len(variance), i] * width**2 + blur
                if density.family == NEGATIVE_BINOMIAL:
                    law, centre = (
                        Density(density.family, 1 / ((1 + width**2 / density.shape) * growth - 1), density.inflation),
                        eta + min(blur, 50.0) / 2,
                    )
                elif density.family == BERNOULLI:
                    centre = eta / math.sqrt(1 + math.pi * blur / 8)
                out[g, t, i] = normaliser(law, y[t, i], scale) + expansion(law, y[t, i], centre, scale)[0]
    return out
