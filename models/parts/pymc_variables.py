"""PyMC variables that models share: hyperparameters, and pooled effects in coordinates that suit NUTS."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from spillover.models.parts.priors import DoubleGamma, Parameter, double_gamma_log_density
from spillover.models.pymc.ops import data, pooled_effects


class SoftPower(Transform):
    """x = resolution * softplus(u)^power, for an sd whose posterior may pile up at zero.

    On the log scale such a posterior has a long tail on one side and a steep drop on the other, where NUTS
    diverges. This map is logarithmic only below the `resolution` of the data.
    """

    name = "soft"
    ndim_supp = 0

    def __init__(self, resolution: Any, power: int) -> None:
        self.resolution = np.asarray(resolution, dtype=np.float64)
        self.power = power

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = (value / self.resolution) ** (1 / self.power)
        return root + pt.log1mexp(-root)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.resolution * pt.softplus(value) ** self.power

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.power * self.resolution * pt.softplus(value) ** (self.power - 1)) - pt.softplus(-value)


def _draw_double_gamma(shape: float, scale: Any, size: Any) -> Any:
    return pm.HalfNormal.dist(scale * pt.sqrt(pm.Gamma.dist(shape, shape, size=size)), size=size)


def _double_gamma_logp(shape: float, value: Any, scale: Any) -> Any:
    return double_gamma_log_density(value, shape, scale, pt.log, pt.kve)


def hyperparameter(parameter: Parameter, given: Any = None, **options: Any) -> Any:
    """Add the parameter to the model in context; a fixed one is only data. `given` holds those added before."""
    prior = parameter.prior
    if not parameter.is_free:
        return data(parameter.initial())
    if isinstance(prior, DoubleGamma):
        return pm.CustomDist(
            parameter.name,
            given.shrinkage_scale * data(prior.unit),
            dist=partial(_draw_double_gamma, prior.shape),
            logp=partial(_double_gamma_logp, prior.shape),
            support_point=lambda variable, size, scale: scale / 2,
            dims=parameter.dim,
            **options,
        )
    name, arguments = prior.in_pymc()
    arguments = {key: data(value) for key, value in arguments.items()}
    return getattr(pm, name)(parameter.name, **arguments, dims=parameter.dim, **options)


def pooled_plain(name: str, sd: Any, size: int) -> Any:
    """Normal effects that sum to zero."""
    return sd * pm.ZeroSumNormal(f"{name}_standard", shape=size)


def pooled_fast(name: str, sds: Sequence[Any], information: np.ndarray, potential: np.ndarray) -> Any:
    """(E, N): several kinds of such effects, standardised by their approximate posterior given the `sds`."""
    standard = pm.Flat(f"{name}_standard", shape=information.shape)
    effects, log_density = pooled_effects(pt.stack(list(sds)), standard, information, potential)
    pm.Potential(f"{name}_prior", log_density)
    return effects
