"""What Laplace's approximation misses of the low-rank VAR's evidence.

The factors can change sign, rotate and swap without changing their product, and a weak one is far from normal, so one
mode holds only part of the integral. With constant factors the likelihood depends on the data through two matrices, and
each factor is normal given the others. Annealed importance sampling (Neal 2001) with those Gibbs steps then gives the
whole integral cheaply. Its gap from Laplace's approximation of the same constant model corrects the moving one's.
"""

import numpy as np

from spillover.models.core.empirical_bayes import Integral
from spillover.models.core.evidence import Correction
from spillover.models.nonlinear.filter import PathMode, steps
from spillover.models.nonlinear.low_rank.state_space import Factors, LowRankStateSpace

_CHAINS = 48  # annealed together as arrays; their spread gives the standard error
_TEMPERATURES = 600  # more make the weights more even, at a proportional cost
_MOST_SERIES = 150  # past this the annealing is too slow, and only an error bound is given
_MOST_SOLVED = 30  # the same past one lag, where each Gibbs step solves a system for each chain
_VARIANCE_PER_ERROR = 10  # the standard error is at least the log weights' variance over this


class _ConstantFactors:
    """Chains of a model with constant factors and unit noise, for (T, N) `responses` and their (T, p, N) `lags`."""

    def __init__(
        self,
        space: LowRankStateSpace,
        responses: np.ndarray,
        lags: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self.has_own = space.own_lag
        self.shape = lags.shape[1:]
        design = lags.reshape(len(lags), -1)
        self.gram = design.T @ design
        self.moments = responses.T @ design
        self.eigenvalues, self.eigenvectors = np.linalg.eigh(self.gram)
        self.root = self.eigenvectors * np.sqrt(self.eigenvalues.clip(0))
        self.sd = Factors(*(float(each.flat[0]) for each in space.factors(sd[None])))
        drawn = space.factors(sd * rng.standard_normal((_CHAINS, len(sd))))
        self.state = Factors(*(np.broadcast_to(each, (_CHAINS, *each.shape[1:])).copy() for each in drawn))

    def _loadings(self) -> np.ndarray:
        """(chain, R, p N): each factor's loadings on the stacked lags."""
        loadings = self.state.profiles.mT[..., None] * self.state.sources.mT[:, :, None]
        return loadings.reshape(*loadings.shape[:2], -1)

    def log_likelihood(self) -> np.ndarray:
        """Less that of no coefficients."""
        targets, own, loadings = self.state.targets, self.state.own, self._loadings()
        size = self.shape[1]
        pulled = loadings @ self.gram
        reached = loadings @ self.moments.T - own[:, None] * pulled[..., :size]
        of_own = own @ np.diag(self.moments) - own**2 @ np.diag(self.gram)[:size] / 2
        squares = (targets.mT @ targets) * (pulled @ loadings.mT)
        return (reached * targets.mT).sum(axis=(1, 2)) - squares.sum(axis=(1, 2)) / 2 + of_own

    def _normal(self, information: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return (information + np.sqrt(precision) * self.rng.standard_normal(information.shape)) / precision

    def _regressed(self, basis: np.ndarray, score: np.ndarray, weight: np.ndarray, sd: float) -> np.ndarray:
        """A draw of the coordinates of a loading in this (chain, p N, k) `basis`, by perturbed least squares."""
        score = score + np.sqrt(weight) * self.rng.standard_normal(score.shape) @ self.root.T
        information = np.vecmat(score, basis) + self.rng.standard_normal((_CHAINS, basis.shape[2])) / sd
        precision = weight[..., None] * (basis.mT @ self.gram @ basis) + np.eye(basis.shape[2]) / sd**2
        return np.linalg.solve(precision, information[..., None])[..., 0]

    def _move_factor(self, factor: int, power: float) -> None:
        targets, sources, profiles, own = self.state
        orders, size = self.shape
        loadings = self._loadings()
        pulled = loadings @ self.gram
        loading, others = loadings[:, factor], np.arange(targets.shape[2]) != factor
        shared = np.matvec(pulled, loading)
        score = loading @ self.moments.T - own * pulled[:, factor, :size] - np.matvec(targets, shared * others)
        target = self._normal(power * score, self.sd.targets**-2 + power * shared[:, [factor]])
        targets[..., factor] = target
        overlap = np.vecmat(target, targets)
        score = target @ self.moments - (target * own) @ self.gram[:size] - np.vecmat(overlap * others, pulled)
        score, weight = power * score, power * overlap[:, [factor]]
        if orders == 1:
            precision = self.sd.sources**-2 + weight * self.eigenvalues.clip(0)
            sources[..., factor] = self._normal(score @ self.eigenvectors, precision) @ self.eigenvectors.T
            return
        basis = (profiles[..., factor, None, None] * np.eye(size)).reshape(_CHAINS, -1, size)
        sources[..., factor] = self._regressed(basis, score, weight, self.sd.sources)
        basis = (np.eye(orders)[:, None] * sources[:, None, :, factor, None]).reshape(_CHAINS, -1, orders)
        profiles[..., factor] = self._regressed(basis, score, weight, self.sd.profiles)

    def move(self, power: float) -> None:
        """One sweep, with the likelihood raised to this `power`."""
        targets, own, size = self.state.targets, self.state.own, self.shape[1]
        for factor in range(targets.shape[2]):
            self._move_factor(factor, power)
        if self.has_own:
            explained = (targets.mT * (self._loadings() @ self.gram[:, :size])).sum(axis=1)
            precision = self.sd.own**-2 + power * np.diag(self.gram)[:size]
            own[:] = self._normal(power * (np.diag(self.moments) - explained), precision)

    def integral(self) -> Integral:
        """The powers are even steps in the log of the precision that the likelihood adds to the prior's."""
        strength = 1 + self.eigenvalues.max() * self.sd.targets**4 * self.shape[1]
        powers = np.expm1(np.linspace(0, np.log1p(strength), _TEMPERATURES + 1)) / strength
        log_weights = np.zeros(_CHAINS)
        for power, step in zip(powers[1:], np.diff(powers), strict=True):
            log_weights += step * self.log_likelihood()
            self.move(power)
        found = Integral.of(log_weights)
        # Weights that few chains carry understate their own error.
        return found._replace(se=max(found.se, float(log_weights.var()) / _VARIANCE_PER_ERROR))


def _inexactness(rank: int, size: int, drift: float, missing_share: float) -> float:
    """How far the constant model's gap may be from the moving one's, whose walks reach `drift` prior sds. This rule
    of thumb covers the gaps from a particle filter in benchmarks/evidence_errors.py."""
    return float((2 * drift**2 + rank * (drift / 4 + 2 * missing_share)) * np.sqrt(size / 4))


def correction(space: LowRankStateSpace, mode: PathMode) -> Correction:
    """Over the first fit. The values are taken net of the factors' movement about their mean."""
    n_steps, size = len(mode.reference), len(space.level)
    if size > (_MOST_SERIES if space.first_step == 1 else _MOST_SOLVED):
        return Correction(0.0, space.rank * size / 4)
    noise_sd, drift = float(mode.values.noise_sd), float(mode.values.state_sd) * np.sqrt(n_steps)
    sd = space.prior_sd * np.sqrt(1 + drift**2 / 3)
    state = mode.reference.mean(axis=0)
    observed = space.observed[space.first_step :][:n_steps]
    information, score, square = np.eye(len(sd)), np.zeros(len(sd)), 0.0
    responses, lags = [], []
    for values, moving, step in zip(observed, mode.reference, steps(space, mode), strict=False):
        predicted, constant = space.mean(np.array([moving, state]), step.before) / noise_sd
        errors = np.nan_to_num(values / noise_sd - predicted)
        jacobian = space.jacobian(state, step.before) * sd / noise_sd
        about_zero = errors + jacobian @ (state / sd)
        information += jacobian.T @ jacobian
        score += about_zero @ jacobian
        responses.append(errors + constant)
        lags.append(np.array(step.before.lags) / noise_sd)
        square += responses[-1] @ responses[-1] - about_zero @ about_zero
    laplace = (square + score @ np.linalg.solve(information, score) - np.linalg.slogdet(information)[1]) / 2
    whole = _ConstantFactors(space, np.array(responses), np.array(lags), sd, np.random.default_rng(0)).integral()
    inexact = _inexactness(space.rank, size, drift, float(np.isnan(observed).mean()))
    return Correction(float(whole.log_value - laplace), float(np.hypot(whole.se, inexact)))
