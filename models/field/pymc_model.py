"""The dynamic field in PyMC: as it is written, and in coordinates that suit NUTS.

Written with standard innovations, the posterior is narrow along smooth patterns and wide along rough ones, and the
hyperparameters can move only as far as thousands of innovations let them. The fast form samples other coordinates:

1. Cosines in time and the Laplacian's eigenvectors in space nearly diagonalise the field's prior. If every observation
   had the same weight, they would diagonalise the likelihood too.
2. Under those two approximations the posterior is normal given the hyperparameters, in closed form: first the common
   shock, then the baselines given that, then the field given both. The filter supplies the weights and the data.
3. Each is its approximate posterior mean plus its sd times a free variable. The exact prior, the exact likelihood and
   the Jacobian of that map are potentials. So the approximations affect only the speed.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.fft import dct

from spillover.data.time.calendar import as_coordinate
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters
from spillover.models.field.empirical_bayes import Mode
from spillover.models.parts.priors import Parameter
from spillover.models.parts.pymc_variables import SoftPower, hyperparameter, named_mean, observed
from spillover.models.pymc.ops import data, fused_log_likelihood


class _Latent(NamedTuple):
    regression: Any  # (K,) of the scaled regressors
    baseline: Any  # (N,)
    common: Any  # (T,)
    field: Any  # (T, N)

    @property
    def shift(self) -> Any:
        return self.field + self.common[:, None] + self.baseline


def _as_written(design: FieldDesign, values: FieldHyperparameters) -> _Latent:
    graph = design.graph
    weights = pm.Data("weights", graph.weights.toarray(), dims=("node", "source"))
    standard = pm.Normal("field_standard", dims=("time", "eigenvector"))
    innovations = (standard * pt.sqrt(graph.spectrum(values))) @ data(graph.vectors.T)
    shocks = values.common_sd * pm.Normal("common_standard", dims="time")
    first = innovations[0] / pt.sqrt(1 - values.persistence**2), shocks[0] / pt.sqrt(1 - values.common_persistence**2)
    transition = values.persistence * np.eye(len(graph.vectors))
    if design.model.diffusion:
        transition = transition + values.diffusion * weights
    field, common = pytensor.scan(
        lambda innovation, shock, field, common, matrix, decay: (matrix @ field + innovation, decay * common + shock),
        sequences=[innovations[1:], shocks[1:]],
        outputs_info=list(first),
        non_sequences=[transition, values.common_persistence],
        return_updates=False,
    )
    return _Latent(
        pm.Normal("regression", 0, data(design.prior_sd), dims="regressor"),
        values.baseline_sd * pm.Normal("baseline_standard", dims="node"),
        pt.concatenate([first[1][None], common]),
        pt.concatenate([first[0][None], field]),
    )


def _log_normal(value: Any, variance: Any) -> Any:
    """Up to the constant."""
    return -(value**2 / variance + pt.log(variance)).sum() / 2


def _precisions(cosines: np.ndarray, decay: Any, first: Any) -> Any:
    """(T, ...) along each cosine, for a unit autoregression that starts with the variance 1 / (1 - first^2)."""
    lagged, start, end = (cosines[:, 1:] * cosines[:, :-1]).sum(axis=1), cosines[:, 0] ** 2, cosines[:, -1] ** 2
    lagged, start, end = (data(each[:, None]) for each in (lagged, start, end))
    return 1 + decay**2 * (1 - end) - 2 * decay * lagged - first**2 * start


class _Surrogate(NamedTuple):
    """A normal likelihood that is diagonal in the cosines and the eigenvectors, and has the filter's slope at the
    filter's mean."""

    cosines: np.ndarray  # (T, T), one a row
    values: np.ndarray  # (T, N)
    variance: np.ndarray  # (N,) by eigenvector, per unit of noise variance
    columns: np.ndarray  # (K, T N) the regressors

    @classmethod
    def of(cls, design: FieldDesign, pilot: Mode) -> "_Surrogate":
        vectors, sites, mean = design.graph.vectors, pilot.sites, pilot.signal.mean
        cosines = dct(np.eye(len(mean)), axis=0, norm="ortho")
        weight = sites.weight.mean(axis=0) @ vectors**2
        values = cosines @ (mean @ vectors + (sites.weight * (sites.value - mean)) @ vectors / weight)
        columns = cosines @ design.loadings[..., 1:].transpose(2, 0, 1) @ vectors
        variance = 1 / weight / design.values_at(pilot.point).noise_sd ** 2
        return cls(cosines, values, variance, columns.reshape(len(columns), -1))


def _standardised(design: FieldDesign, values: FieldHyperparameters, pilot: Mode) -> _Latent:
    graph, surrogate = design.graph, _Surrogate.of(design, pilot)
    (length, nodes), cosines = surrogate.values.shape, surrogate.cosines
    own = slice(nodes + 1, -nodes)
    root = np.linalg.cholesky(pilot.last.covariance[own, own])
    regression = data(pilot.last.mean[own]) + (data(root) * pm.Flat("regression_standard", dims="regressor")).sum(
        axis=1
    )
    size = length * nodes + length + nodes + len(root)
    total = (
        _log_normal(regression, data(design.prior_sd**2)) + np.log(np.diag(root)).sum() - size * np.log(2 * np.pi) / 2
    )

    mixing = graph.vectors.T @ (graph.weights @ graph.vectors)
    spectrum, noise = graph.spectrum(values), data(surrogate.variance) * values.noise_sd**2
    decay = values.persistence + values.diffusion * data(np.diag(mixing))
    prior = spectrum / _precisions(cosines, decay, values.persistence)
    # A baseline lies along the first cosine, which is constant; the common shock along the eigenvectors' sums.
    constant, ones = data(np.sqrt(length) * np.eye(length, 1)), data(graph.vectors.sum(axis=0))
    errors = data(surrogate.values) - (regression @ data(surrogate.columns)).reshape((length, nodes))
    precision = 1 / (prior + noise)

    without_baseline = ones / (prior + noise + (constant * values.baseline_sd) ** 2)
    of_common = _precisions(cosines, values.common_persistence, values.common_persistence)[:, 0] / values.common_sd**2
    variance = 1 / (of_common + without_baseline @ ones)
    common = variance * (without_baseline * errors).sum(axis=1) + pt.sqrt(variance) * pm.Flat(
        "common_standard", shape=length
    )
    total += pt.log(variance).sum() / 2
    errors -= common[:, None] * ones

    variance = 1 / (values.baseline_sd**-2 + float(length) * precision[0])
    baseline = variance * np.sqrt(length) * precision[0] * errors[0]
    baseline += pt.sqrt(variance) * pm.Flat("baseline_standard", shape=nodes)
    total += pt.log(variance).sum() / 2 + _log_normal(baseline, values.baseline_sd**2)
    errors -= constant * baseline

    share = prior * precision
    field = share * errors + pt.sqrt(share * noise) * pm.Flat("field_standard", shape=(length, nodes))
    total += pt.log(share * noise).sum() / 2

    field, common = data(cosines.T) @ field, data(cosines.T) @ common
    innovations = field[1:] - values.persistence * field[:-1]
    if design.model.diffusion:
        innovations -= values.diffusion * (field[:-1] @ data(mixing.T))
    squares = (innovations**2).sum(axis=0) + (1 - values.persistence**2) * field[0] ** 2
    total -= (squares / spectrum + float(length) * pt.log(spectrum)).sum() / 2
    total += nodes / 2 * pt.log1p(-(values.persistence**2))
    total += _log_normal(common[1:] - values.common_persistence * common[:-1], values.common_sd**2)
    total += _log_normal(common[0], values.common_sd**2 / (1 - values.common_persistence**2))
    pm.Potential("prior", total)
    return _Latent(regression, data(graph.vectors) @ baseline, common, field @ data(graph.vectors.T))


def _observe(design: FieldDesign, values: FieldHyperparameters, latent: _Latent, is_plain: bool) -> None:
    """The observations are a vector if any is missing."""
    response, is_seen = design.observations.response, ~np.isnan(design.observations.response)
    columns = pm.Data("regressors", design.loadings[..., 1:], dims=("time", "node", "regressor"))
    offset = pm.Data("offset", design.observations.offset, dims=("time", "node"))
    predictor = offset + (columns * latent.regression).sum(axis=2) + latent.shift
    predictor = pm.Deterministic("predictor", predictor, dims=("time", "node"))
    if is_plain:
        predictor = design.family.through_mean(predictor, named_mean)
    if not is_seen.all():
        predictor, response = predictor[is_seen], response[is_seen]
    name, arguments = design.family.in_pymc(predictor, values.noise_sd, values.shape)
    getattr(pm, name)("y", **arguments, **observed(response))


def _observe_fused(design: FieldDesign, values: FieldHyperparameters, latent: _Latent, code: int) -> None:
    family, response = design.family, design.observations.response
    (length, nodes), seen = response.shape, response[~np.isnan(response)]
    total, precisions = family.fused_constant(seen, values.shape), None
    if family.is_continuous:
        precisions = values.noise_sd**-2 * data(np.ones(length)), data(np.ones(nodes))
        total -= float(seen.size) * pt.log(values.noise_sd)
    columns, unused = design.loadings[..., 1:].transpose(0, 2, 1), np.zeros((0, 0))
    regression = RegressionData(response, columns, design.observations.offset, unused, unused, unused)
    path = data(np.ones((length, 1))) * latent.regression
    total += fused_log_likelihood(code, regression, path, shift=latent.shift, precisions=precisions, shape=values.shape)
    pm.Potential("likelihood", total)


def _transform(design: FieldDesign, parameter: Parameter, pilot: Mode | None) -> dict[str, Any]:
    """For the sds that often pile up at zero, a scale that is logarithmic only below their posterior sd."""
    if pilot is None or not parameter.is_free or parameter.name not in ("common_sd", "baseline_sd"):
        return {}
    j = design.free.index(parameter)
    return {"default_transform": SoftPower(np.exp(pilot.point[j]) * np.sqrt(pilot.covariance[j, j]), 1)}


def build(design: FieldDesign, pilot: Mode | None) -> pm.Model:
    """The fast form if there is a `pilot` fit by the filter."""
    panel, (matrix, shift) = design.panel, design.unscaling
    coords = {"time": as_coordinate(panel.times), "node": panel.nodes, "source": panel.nodes, **design.labels}
    with pm.Model(coords=coords | {"regressor": design.regressors, "eigenvector": range(len(panel.nodes))}) as model:
        values = FieldHyperparameters()
        for each in design.parameters:
            values = each.write(values, hyperparameter(each, **_transform(design, each, pilot)))
        latent = _as_written(design, values) if pilot is None else _standardised(design, values, pilot)
        dynamics = pt.stack([getattr(values, name) for name in design.dynamics])
        regression = (latent.regression[:, None] * data(matrix)).sum(axis=0) + data(shift)
        pm.Deterministic("coefficients", pt.concatenate([dynamics, regression]), dims="coefficient")
        latent = latent._replace(
            baseline=pm.Deterministic("baseline", latent.baseline, dims="node"),
            common=pm.Deterministic("common", latent.common, dims="time"),
            field=pm.Deterministic("field", latent.field, dims=("time", "node")),
        )
        if pilot is None or (code := design.family.fused_kernel) is None:
            _observe(design, values, latent, is_plain=pilot is None)
        else:
            _observe_fused(design, values, latent, code)
    return model
