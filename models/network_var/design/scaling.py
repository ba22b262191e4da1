"""The change of coordinates between the user's coefficients and the well-scaled states.

    coefficients = basis @ (states + reference),    exponentiated where the additive link holds logs

It is fixed at the first fit. The default prior is stated in these coordinates, so it follows the data's units.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.design import coefficient_priors
from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.lag_priors import Normal

# The prior sd of the effect of one sd of a regressor. Both are weakly informative.
_CONTINUOUS_PRIOR = 2.5  # in sds of continuous data
_LINK_PRIOR = 1.5  # on the log or logit scale: a factor of 4.5
_CONSTANT = 1e-12  # a column whose spread is below this share of its size is constant but for rounding
_EXACT = 1e-13  # likewise a residual sd, as a share of the largest observation


class Scaling(NamedTuple):
    basis: np.ndarray  # (K, K)
    reference: np.ndarray  # (K,) the prior mean, in the states' coordinates
    covariance: np.ndarray  # (K, K) the prior covariance, likewise
    unit: np.ndarray  # () the size of the noise; 1 on a link's scale
    fitted_rows: np.ndarray | None = None  # () the length of the panel that it was chosen on; None in format 1

    @property
    def scale(self) -> np.ndarray:
        return 1 / np.diag(self.basis)


def _anchors(design: Design, k: int) -> list[int]:
    """The columns that this one is centred on. Under the additive link they must act on the same summand."""
    parent = design.columns[k].term.modifies
    found = [*np.flatnonzero(design.where(lambda term: term == parent)), *np.flatnonzero(design.is_intercept)]
    return [g for g in found if (design.summands[:, g] == design.summands[:, k]).all()]


def _standardizing_basis(design: Design, raw: RegressionData, used: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Centre the `centred` columns on the intercepts and on the terms that they modify, and scale each column by its
    spread about those."""
    basis = np.diag(np.where(design.is_intercept, 1 / design.units, 1.0))
    sizes = cache(lambda g: np.einsum("tn,tn", raw.design[:, g], raw.design[:, g]) or 1.0)
    for k in np.flatnonzero(~(design.is_intercept | design.is_logged | design.is_shock)).tolist():
        column = raw.design[:, k].copy()
        size = np.sqrt(np.vdot(column, column) / used.sum())
        for g in _anchors(design, k):
            mean = np.einsum("tn,tn", column, raw.design[:, g]) / sizes(g)
            column -= mean * raw.design[:, g]
            basis[g, k] = -mean * (centred[k] and not design.columns[k].term.is_net)
        spread = np.sqrt(np.vdot(column, column) / used.sum())
        basis[:, k] /= spread if spread > _CONSTANT * size else size or 1.0
    return basis


def _residual_sd(design: Design, raw: RegressionData, used: np.ndarray, basis: np.ndarray, centre: np.ndarray) -> float:
    """The residual sd of least squares with constant coefficients."""
    target = np.where(used, raw.response - raw.offset - centre, 0)
    if design.is_absorbed.any() and used.sum(axis=0).max() > 2 * len(basis):
        target = used * NodeRegressions(raw.design[:, design.is_absorbed & ~design.is_intercept], used).residuals(
            target
        )
    gram, moment = np.zeros(basis.shape), np.zeros(len(basis))
    for regressors, values in zip(raw.design, target, strict=True):
        scaled = basis.T @ regressors
        gram += scaled @ scaled.T
        moment += scaled @ values
    fitted = (basis @ np.linalg.lstsq(gram, moment)[0]) @ raw.design
    return float(np.linalg.norm(target - fitted) / np.sqrt(used.sum() - len(basis)))


def _with_prior(mean: np.ndarray, root: np.ndarray, k: int, prior: Normal) -> tuple[np.ndarray, np.ndarray]:
    """The prior mean + root @ z, with coefficient k made independent of those that it was centred for. The intercept
    still offsets it, so the prediction at the regressors' means keeps its prior."""
    direction = root[:, k] / root[k, k]
    root = root - np.outer(direction, root[k])
    root[:, k] = direction * prior.sd
    return mean + direction * (prior.mean - mean[k]), root


def _centres(design: Design, raw: RegressionData, used: np.ndarray) -> np.ndarray:
    """(V,) each variable's typical predictor, less the offset."""
    found = []
    for name, block in design.panel._variables.named_blocks(used.shape[1]).items():
        if not (is_used := used[:, block]).any():
            raise InputError(
                f"No observation of '{name}' can be modelled. Check its values, or drop it from `variables`."
            )
        offset = np.broadcast_to(raw.offset, used.shape)[:, block]
        found.append(design.family.centre(raw.response[:, block][is_used]) - offset[is_used].mean())
    return np.array(found)


def choose_scaling(design: Design, raw: RegressionData) -> Scaling:
    """From data in the user's units, whose design is zero wherever the response is left out."""
    model, family = design.model, design.family
    used = ~np.isnan(raw.response)
    response = raw.response[used]
    offset = np.broadcast_to(raw.offset, used.shape)[used]
    centres = _centres(design, raw, used) * model.intercept
    centre = design.panel._variables.spread(centres, used.shape[1])
    centred = _standardizing_basis(design, raw, used, np.ones(len(design.columns), dtype=bool))
    # For a static slope, centring is a mere change of coordinates. For a moving one it changes the model,
    # since the slope's innovations then move the intercept.
    basis = centred if model.center else _standardizing_basis(design, raw, used, ~design.moves)
    unit = 1.0
    prior_sd = _LINK_PRIOR
    if family.is_continuous:
        spread = float(np.sqrt(np.mean((response - offset - np.broadcast_to(centre, used.shape)[used]) ** 2)))
        unit = _residual_sd(design, raw, used, centred, centre) if response.size > 2 * len(basis) else spread
        if unit <= _EXACT * np.abs(response).max():
            if model.noise_sd is None and model.noise != "given":
                raise InputError(
                    "The terms reproduce the data exactly, so there is no noise to learn. Check that the "
                    "series vary and that no covariate is a copy of them, or fix noise_sd."
                )
            unit = model.noise_sd or 1.0
        prior_sd = _CONTINUOUS_PRIOR * max(spread, unit)
    variables = [design.variable_of(k) for k in range(len(basis))]
    mean = centres[variables] * design.is_intercept / design.units
    root = prior_sd * centred
    for k, column in enumerate(design.columns):
        if column.term.prior_sd is not None:
            root[:, k] *= column.term.prior_sd / root[k, k]
    for members, base in zip(design.summands, np.moveaxis(raw.base, 1, 0), strict=True):
        # A priori each summand carries an equal share of the mean.
        for k in np.flatnonzero((members > 0) & design.is_logged).tolist():
            series = design.series_of(k)
            typical = base[:, series][used[:, series]].mean() or 1.0
            mean[k] = centres[variables[k]] - np.log(len(design.summands) * typical)
    if model.prior_sd is not None:
        mean = np.zeros(len(mean))
        root = model.prior_sd * np.eye(len(mean))
    for k, prior in coefficient_priors.initial(design).items():
        mean, root = _with_prior(mean, root, k, prior)
    root = np.linalg.solve(basis, root) * ~design.is_shock
    return Scaling(
        basis, np.linalg.solve(basis, mean), root @ root.T, np.asarray(unit), np.asarray(len(design.panel.times))
    )
