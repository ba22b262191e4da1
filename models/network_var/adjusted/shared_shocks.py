"""Can shared shocks and measurement noise explain why the neighbours' past predicts?

If neighbours share shocks and a series is noisy, their past helps to filter its noise, and so predicts it though
nothing travels. The rival model has just that: latent AR(1) fields whose innovations are positively correlated between
neighbours, plus MA(1) noise. On the eigenvectors of the normalised adjacency it nearly separates into scalar series.
That of eigenvalue l, which is 1 for the smoothest pattern, has the spectrum

    f(w, l) = s_1(l) / |1 - (a + b l) z|^2 + s_2(l) / |1 - c z|^2 + v |1 + m z|^2,        z = exp(-i w)

where each s rises with l. Diffusion, b > 0, makes smooth patterns last longer than rough ones.

1. Average the periodogram within bands of w and of l.
2. Maximise Whittle's (1953) likelihood, with b = 0 and with b free. The statistic is the ratio's signed root.
3. Shrink it if the frequencies' scores are overdispersed, as where the eigenvectors do not separate the series.
4. Do so with one field and with two. The second can be a lasting shock that a region shares, which mimics diffusion.
   In that form each band's s_1 may depart from the smooth shape, and the first field may be summed over time. Without
   that freedom, either b or the second field takes up the misfit, and the test cannot tell the two apart.

On real panels the estimate of b depends on the rival's form, so it is a test and is never reported as the spillover.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

_PATCH = 600  # nodes whose eigenvectors are taken together, at a cost that is cubic in them
_MOST_PATCHES = 4  # of a larger network; they give more power than the rival's approximations can bear
_BANDS = 24  # of frequencies, and of eigenvalues; finer ones change little
_SMOOTHEST = 3  # eigenvalues with a band each, since the power rises steeply there
_DETRENDED = 2  # the lowest frequencies, which a fitted level and trend distort
_STEEP = (3, 10)  # powers of (1 + l) / 2 in log s, which let it rise steeply at the smooth end
_LARGEST_ROOT = 0.995  # of an autoregression, which keeps the spectrum finite

# For residuals of unit variance: each parameter's bounds, and the mean and sd of a weak prior that keeps it identified.
_SHAPE = [(0.0, 8.0, 0.0, 3.0)] * (1 + len(_STEEP))
_LOG_VARIANCE = (-12.0, 4.0, -2.0, 4.0)  # from nothing to far above the total
_PARAMETERS = np.array([
    (-0.9, 0.9, 0.0, np.inf),  # b
    (-0.9, 0.99, 0.0, np.inf),  # a
    (-0.98, 0.0, 0.0, 0.7),  # m, as when some reports come a time step late
    _LOG_VARIANCE,  # v
    _LOG_VARIANCE, *_SHAPE,  # s_1
    (-0.9, 0.99, 0.0, 1.0),  # c
    _LOG_VARIANCE, *_SHAPE,  # s_2
    (0.0, 0.3, 0.0, np.inf),  # the first field's MA(1) coefficient, which summing over time raises to 0.27 at most
])  # fmt: skip
_DEPARTURE = (-np.inf, np.inf, 0.0, 0.3)  # of each band's log s_1
_FIRST_VARIANCE = 4  # the place of s_1's log variance
_ONE_FIELD = 8  # the number of those parameters that the form with one field has
# The likelihood has several modes. These start with the second field short-lived, lasting, and in between.
_WITHOUT_DIFFUSION = [
    [0.0, a, -0.1, -2.0, -1.0, 0.1, 0.0, 0.0, c, -2.0, slope, 0.5, 0.5]
    for a, c, slope in ((0.6, 0.0, 1.0), (0.2, 0.8, 1.0), (0.8, 0.3, 0.0))
]
# And this with one diffusing field.
_WITH_DIFFUSION = [0.15, 0.4, -0.1, -2.0, -1.0, 0.1, 0.0, 0.0, 0.0, -4.0, 0.0, 0.0, 0.0]


class Diffusion(NamedTuple):
    estimate: float
    z: float  # about standard normal without diffusion


class RivalTests(NamedTuple):
    one_field: Diffusion
    two_fields: Diffusion


def _patches(adjacency: sparse.csr_array) -> list[np.ndarray]:
    """All nodes if they are few, and otherwise connected sets of them, by breadth-first search."""
    left = np.arange(adjacency.shape[0])
    if len(left) <= _PATCH:
        return [left]
    patches: list[np.ndarray] = []
    while len(left) > 1 and sum(map(len, patches)) < _PATCH * _MOST_PATCHES:
        reached = breadth_first_order(adjacency[left][:, left], 0, return_predecessors=False)[:_PATCH]
        patches.append(left[reached])
        left = np.delete(left, reached)
    return patches


def _modes(residuals: np.ndarray, adjacency: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues in order, and their series. A patch's mean pattern holds the common shocks, and is dropped."""
    eigenvalues, series = [], []
    for nodes in _patches(adjacency):
        weights = adjacency[nodes][:, nodes].toarray()
        degrees = weights.sum(axis=1)
        roots = np.sqrt(np.where(degrees > 0, degrees, 1.0))
        values, vectors = np.linalg.eigh(weights / np.outer(roots, roots))
        eigenvalues.append(values[:-1])
        series.append(residuals[:, nodes] @ vectors[:, :-1])
    order = np.argsort(np.concatenate(eigenvalues))
    return np.concatenate(eigenvalues)[order], np.hstack(series)[:, order]


def _band_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges)


class Periodogram:
    """Of (T, N) residuals on a symmetric `adjacency`, and the rival's likelihood for it."""

    def __init__(self, residuals: np.ndarray, adjacency: sparse.csr_array) -> None:
        eigenvalues, series = _modes(residuals, adjacency)
        power = np.abs(np.fft.rfft(series, axis=0)[_DETRENDED:]) ** 2 / len(series)
        cosines = np.cos(2 * np.pi * (np.arange(len(power)) + _DETRENDED) / len(series))
        in_time = np.unique(np.geomspace(1, len(power) + 1, _BANDS).round().astype(int)) - 1
        even = np.linspace(0, len(eigenvalues), _BANDS + 1).round().astype(int)
        in_space = np.union1d(even, len(eigenvalues) - np.arange(_SMOOTHEST + 1))
        self._frequencies = np.diff(in_time)
        self._modes = np.diff(in_space)
        self._by_frequency = _band_means(power, in_space)
        self._power = _band_means(self._by_frequency.T, in_time).T
        self._counts = np.outer(self._frequencies, self._modes)
        self._cosine = _band_means(cosines, in_time)[:, None]
        self._eigenvalue = _band_means(eigenvalues, in_space)
        smoothness = (1 + self._eigenvalue) / 2
        self._priors = np.vstack([_PARAMETERS, [_DEPARTURE] * len(self._modes)])
        self._basis = np.array([np.ones(len(smoothness)), self._eigenvalue, *(smoothness**k for k in _STEEP)])

    def _field(self, root: np.ndarray, shape: np.ndarray, factor: Any = 1.0) -> tuple[np.ndarray, list[np.ndarray]]:
        """Its spectrum, and the derivatives in the autoregressive `root` and the `shape` of log s."""
        gain = 1 / (1 - 2 * root * self._cosine + root**2)
        spectrum = np.exp(shape @ self._basis) * gain * factor
        return spectrum, [2 * (self._cosine - root) * gain * spectrum, *(spectrum * each for each in self._basis)]

    def spectrum(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f by band, and its derivatives in the parameters other than the bands' departures."""
        diffusion, own, ma, log_noise = point[:_FIRST_VARIANCE]
        second, departures = point[_ONE_FIELD : len(_PARAMETERS)], point[len(_PARAMETERS) :]
        summing = 1 + 2 * second[-1] * self._cosine + second[-1] ** 2 if len(second) else 1.0
        factor = summing * np.exp(departures) if len(second) else 1.0
        root = np.clip(own + diffusion * self._eigenvalue, -_LARGEST_ROOT, _LARGEST_ROOT)
        first, (in_root, *in_shape) = self._field(root, point[_FIRST_VARIANCE:_ONE_FIELD], factor)
        in_root = in_root * (np.abs(root) < _LARGEST_ROOT)
        variance = np.full(first.shape, np.exp(log_noise))
        noise = variance * (1 + 2 * ma * self._cosine + ma**2)
        derivatives = [in_root * self._eigenvalue, in_root, 2 * variance * (self._cosine + ma), noise, *in_shape]
        if not len(second):
            return first + noise, np.array(derivatives)
        other, in_other = self._field(second[0], second[1:-1])
        in_summing = 2 * first * (self._cosine + second[-1]) / summing
        return first + other + noise, np.array([*derivatives, *in_other, in_summing])

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, and its gradient."""
        spectrum, derivatives = self.spectrum(point)
        _, _, mean, sd = self._priors[: len(point)].T
        ratio, standard = self._power / spectrum, (point - mean) / sd
        value = np.vdot(self._counts, np.log(spectrum) + ratio) + standard @ standard / 2
        by_band = (derivatives * (self._counts * (1 - ratio) / spectrum)).sum(axis=1)
        gradient = np.append(by_band.sum(axis=1), by_band[_FIRST_VARIANCE])  # a departure is one band's log variance
        return float(value), gradient[: len(point)] + standard / sd

    def _minimum(self, starts: list[np.ndarray], has_diffusion: bool) -> tuple[float, np.ndarray]:
        from scipy.optimize import minimize  # slow to import

        bounds = self._priors[: len(starts[0]), :2].copy()
        bounds[0] *= has_diffusion
        runs = (minimize(self.loss, each, jac=True, method="L-BFGS-B", bounds=bounds) for each in starts)
        best = min(runs, key=lambda run: run.fun)
        return best.fun, best.x

    def _overdispersion(self, point: np.ndarray) -> float:
        """The variance of the efficient score for b over the frequencies, which are independent, over the model's."""
        spectrum, derivatives = self.spectrum(point)
        slopes = derivatives / spectrum
        information = np.einsum("jfm,kfm->jk", slopes * self._counts, slopes)
        information += np.diag(_PARAMETERS[: len(slopes), 3] ** -2)
        efficient = np.tensordot(np.linalg.pinv(information)[0], slopes, 1)
        expected, weights = (each.repeat(self._frequencies, axis=0) for each in (spectrum, efficient))
        scores = ((self._by_frequency / expected - 1) * weights) @ self._modes
        return float(scores @ scores / (np.vdot(self._counts, efficient**2) or np.inf))

    def diffusion(self, has_two_fields: bool) -> Diffusion:
        def start(values: list[float]) -> np.ndarray:
            padded = np.pad(values, (0, len(self._priors) - len(values)))
            return padded if has_two_fields else padded[:_ONE_FIELD]

        starts = _WITHOUT_DIFFUSION if has_two_fields else _WITHOUT_DIFFUSION[:1]
        without, point = self._minimum(list(map(start, starts)), False)
        free, point = self._minimum([point, start(_WITH_DIFFUSION)], True)
        # The free fit may have found a better mode, which the other must then be given too.
        near = np.concatenate([[0.0, point[1] + point[0] / 2], point[2:]])
        without = min(without, self._minimum([near], False)[0])
        ratio = 2 * max(without - free, 0.0) / max(self._overdispersion(point), 1.0)
        return Diffusion(float(point[0]), float(np.sign(point[0]) * np.sqrt(ratio)))


def against_the_rival(residuals: np.ndarray, adjacency: sparse.csr_array) -> RivalTests:
    periodogram = Periodogram(residuals, adjacency)
    return RivalTests(periodogram.diffusion(False), periodogram.diffusion(True))
