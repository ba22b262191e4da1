"""The covariance of a fit's one-step errors, constant or moving, for connectedness.

The long-run correlation C is the errors' sample correlation, shrunk as far as the difference could be chance (Schäfer
and Strimmer 2005). The target is the model's own correlation, with a common shock for any clear excess in the mean
correlation (Ledoit and Wolf 2004). Unshrunk, a wide panel's noise alone would look connected.

The moving covariance discounts the past, as RiskMetrics does. With z the standardised errors and d the discount,

    S_t = (C + sum over s <= t of d^(t-s) z_s z_s') / (1 + sum over s <= t of d^(t-s))

1. Its correlations R_t are fitted by a target with two coefficients: the long-run pattern weakened, I + a_t (C - I),
   and then mixed with a common shock, as in dynamic equicorrelation (Engle and Kelly 2012). All pairs inform those
   two, so they are precise even where no single correlation is.
2. R_t is shrunk towards that target, and the variances towards their mean, again as far as the differences could be
   chance.
3. The discount is the one that best predicts each error from the earlier ones. The score is the angular Gaussian
   density (Tyler 1987), which, like connectedness, ignores a scale that all series share.

Draws are a Bayesian bootstrap over the time steps (Rubin 1981).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spillover.models.core.propagation import thinned

_DISCOUNTS = (0.995, 0.99, 0.98, 0.96, 0.93)  # memories of 200 to 14 time steps; a shorter one is mostly noise
_CONVINCING_GAIN = 5.0  # in log score over a constant covariance, which chance seldom gives
_MOST_SCORED = 30  # series on which the discount is chosen, since the score costs their cube at each time step
_MOSTLY_SEEN = 0.8  # of the fullest pair's errors, for a series to be scored; a long gap would look like a change
_FIRST_WINDOW = 2  # memories of errors that the earliest time steps share, having too few before them
_MOST_COMMON = 0.99  # a common shock's share of a target, below 1 so that the target stays positive definite
_CLEAR = 2.0  # standard errors of the mean correlation, which chance gives to one panel in forty


def correlation(covariance: np.ndarray) -> np.ndarray:
    sds = _sds(covariance)
    return covariance / _outer(sds)


def _sds(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...ii->...i", covariance))


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def _sample_weight(variances: np.ndarray, gaps: np.ndarray) -> float:
    """What shrinkage leaves to the sample, given its entries' sampling variances and their gaps from the target."""
    distance = np.sum(gaps**2)
    return max(1 - variances.sum() / distance, 0.0) if distance > 0 else 0.0


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def _has_common_shock(scores: np.ndarray, seen: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether the correlations' `gaps` are clearly positive on average. They are dependent, so the standard error of
    their sum comes from the time steps."""
    products = scores.sum(axis=1) ** 2 - np.sum(scores**2, axis=1)
    steps_per_pair = max(_off_diagonal(seen.T @ seen).sum() / max(gaps.size, 1), 1)
    return bool(gaps.sum() > _CLEAR * np.sqrt(len(products)) * products.std() / steps_per_pair)


def _share(gaps: np.ndarray, direction: np.ndarray, most: float) -> np.ndarray:
    """The least-squares coefficient of each matrix of `gaps` on the `direction`, from 0 to `most`."""
    across, along = (np.sum(each * direction, axis=(-2, -1), keepdims=True) for each in (gaps, direction))
    return np.clip(across / np.where(along > 0, along, np.inf), 0, most)


class ResidualCorrelation:
    """The long-run correlation of the (T, N) one-step `errors`, with `count` draws of it."""

    def __init__(self, errors: np.ndarray, model_covariance: np.ndarray, count: int, rng: np.random.Generator) -> None:
        self.seen = seen = 1.0 * ~np.isnan(errors)
        centred = np.nan_to_num(errors - np.nansum(errors, axis=0) / np.maximum(seen.sum(axis=0), 1))
        pairs = np.maximum(seen.T @ seen, 1)
        sds = np.sqrt((centred**2).sum(axis=0) / np.diag(pairs))
        self.scores = scores = np.divide(centred, sds, out=np.zeros(centred.shape), where=sds > 0)
        self.sds = np.where(sds > 0, sds, _sds(model_covariance))
        sample = scores.T @ scores / pairs
        variances = ((scores**2).T @ scores**2 / pairs - sample**2) / np.maximum(pairs - 1, 1)
        self._model = correlation(model_covariance)
        self._has_common_shock = _has_common_shock(scores, seen, _off_diagonal(sample - self._model))
        target = self._target(self._model, sample)
        self.weight = _sample_weight(_off_diagonal(variances), _off_diagonal(sample - target))
        self.estimate = (1 - self.weight) * target + self.weight * sample
        np.fill_diagonal(self.estimate, 1)
        self.bootstrap = rng.exponential(size=(count, len(errors), 1))
        self._draws = np.empty((count, *sample.shape))
        for draw, weights in zip(self._draws, self.bootstrap, strict=True):
            covariance = (weights * scores).T @ scores / np.maximum((weights * seen).T @ seen, 1e-12)
            draw[:] = correlation(covariance + np.diag(np.diag(covariance) == 0))

    def _target(self, model: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """The `model`'s correlations, raised by a common shock towards the `sample`'s mean."""
        return model + self._has_common_shock * _share(sample - model, 1 - model, _MOST_COMMON) * (1 - model)

    def covariance(self, model_covariance: np.ndarray | None = None) -> np.ndarray:
        """(draw, N, N), with the model's variances; by default they are 1."""
        model = self._model if model_covariance is None else model_covariance
        target = self._target(correlation(model), self._draws)
        return ((1 - self.weight) * target + self.weight * self._draws) * _outer(_sds(model))


class _Discounted:
    """Exponentially weighted sums over the time steps so far, and the shrunk covariance that they give."""

    def __init__(self, long_run: np.ndarray, discount: float) -> None:
        self.long_run = long_run
        self.discount = discount
        self.pattern = long_run - np.eye(len(long_run))
        leading = np.linalg.eigh(long_run)[1][:, -1]
        self.in_unison = _outer(np.where(leading * leading.sum() < 0, -1.0, 1.0))
        self.products, self.fourths, self.weights, self.squared_weights = np.zeros((4, *long_run.shape))

    def add(self, scores: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Take in the next (T, N) standardised errors, and return their (T, 1) weights."""
        weights = self.discount ** np.arange(len(scores))[::-1, None]
        kept = self.discount ** len(scores)
        self.products = kept * self.products + (weights * scores).T @ scores
        self.fourths = kept * self.fourths + (weights * scores**2).T @ scores**2
        self.weights = kept * self.weights + (weights * seen).T @ seen
        self.squared_weights = kept**2 * self.squared_weights + (weights**2 * seen).T @ seen
        return weights

    def sample(self, products: np.ndarray) -> np.ndarray:
        return (self.long_run + products) / (1 + self.weights)

    def target(self, correlations: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """A mixture of correlation matrices, and so one itself: the identity, the long run's, and a common shock's."""
        weakened = np.eye(len(self.pattern)) + _share(correlations, self.pattern, 1) * pattern
        room = self.in_unison - weakened
        return weakened + _share(correlations - weakened, room, _MOST_COMMON) * room

    def shrunk(self, products: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """From its own products and pattern, or from (draw, N, N) bootstrapped ones."""
        own = self.sample(self.products)
        spread = (1 + 2 * self.long_run**2 + self.fourths) / (1 + self.weights) - own**2
        sampling = spread * (1 + self.squared_weights) / (1 + self.weights) ** 2  # each entry's variance
        gaps = correlation(own) - self.target(correlation(own), self.pattern)
        of_correlations = _sample_weight(_off_diagonal(sampling / _outer(np.diag(own))), _off_diagonal(gaps))
        of_variances = _sample_weight(np.diag(sampling), np.diag(own) - np.diag(own).mean())
        sample = self.sample(products)
        correlations, variances = correlation(sample), _sds(sample) ** 2
        correlations = of_correlations * correlations + (1 - of_correlations) * self.target(correlations, pattern)
        variances = of_variances * variances + (1 - of_variances) * variances.mean(axis=-1, keepdims=True)
        return correlations * _outer(np.sqrt(variances))


def _log_score(scores: np.ndarray, seen: np.ndarray, long_run: np.ndarray, discount: float) -> float:
    """Missing errors are zero in the sums, which keeps the covariance positive definite, and are not scored."""
    sums = _Discounted(long_run, discount)
    total = 0.0
    for errors, is_seen in zip(scores, seen > 0, strict=True):
        if errors.any():
            covariance = sums.shrunk(sums.products, sums.pattern)[np.ix_(is_seen, is_seen)]
            distance = errors[is_seen] @ np.linalg.solve(covariance, errors[is_seen])
            total -= (np.linalg.slogdet(covariance)[1] + is_seen.sum() * np.log(distance)) / 2
        sums.add(errors[None], np.ones((1, len(errors))))
    return total


def best_discount(residuals: ResidualCorrelation) -> float:
    """1 unless a moving covariance predicts the errors clearly better."""
    counts = residuals.seen.sum(axis=0)
    complete = np.flatnonzero(counts >= _MOSTLY_SEEN * np.sort(counts)[-2:].min())
    chosen = complete[thinned(len(complete), min(len(complete), _MOST_SCORED))]
    given = residuals.scores[:, chosen], residuals.seen[:, chosen], residuals.estimate[np.ix_(chosen, chosen)]
    found = {discount: _log_score(*given, discount) for discount in _DISCOUNTS}
    found[1.0] = _log_score(*given, 1.0) + _CONVINCING_GAIN
    return max(found, key=found.__getitem__)


def moving(residuals: ResidualCorrelation, discount: float, ends: Sequence[int]) -> Iterator[np.ndarray]:
    """(draw, N, N) covariances, from the errors before each of these increasing `ends`."""
    sums = _Discounted(residuals.estimate, discount)
    patterns = residuals.covariance() - np.eye(len(residuals.sds))
    products = np.zeros(patterns.shape)
    first_window = min(round(_FIRST_WINDOW / (1 - discount)), len(residuals.scores) // 2)
    done = 0
    for end in ends:
        new = slice(done, max(end, first_window))
        scores = residuals.scores[new]
        weights = sums.add(scores, residuals.seen[new]) * residuals.bootstrap[:, new]
        products = discount ** len(scores) * products + (weights * scores).mT @ scores
        done = new.stop
        yield sums.shrunk(products, patterns) * _outer(residuals.sds)
