"""PyMC variables that models share: labelled data, hyperparameters, and pooled effects."""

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


def axes(**lengths: int) -> dict[str, Any]:
    """A variable's `shape` and `dims`. A dimension that the model in context lacks is added, and numbered."""
    model = pm.modelcontext(None)
    model.add_coords({dim: range(length) for dim, length in lengths.items() if dim not in model.coords})
    # With dims alone the lengths could change, and PyMC would not know them while the graph is built.
    return {"shape": tuple(lengths.values()), "dims": tuple(lengths)}


def named_data(name: str, values: np.ndarray, *dims: str) -> Any:
    """``pm.Data``, whose values can be replaced, but not its shape."""
    array = np.array(values, dtype=np.float64, order="C")
    return pm.Data(name, array, **axes(**dict(zip(dims, array.shape, strict=True))))


def observed(values: np.ndarray, name: str = "y", dims: tuple[str, ...] = ("time", "node")) -> dict[str, Any]:
    """The arguments that make the variable `name` observe these values. A vector holds those that are not missing."""
    dims = ("observation",) if values.ndim == 1 else dims
    return {"observed": named_data(f"{name}_observed", values, *dims), "dims": dims}


def named_mean(mean: Any) -> Any:
    return pm.Deterministic("mu", mean, dims=("time", "node"))


def gamma(name: str, alpha: Any, beta: Any, shape: Any = None, **options: Any) -> Any:
    """``pm.Gamma`` with fixed arguments. PyMC holds the scale, and prints it only if it is given as a number."""
    model = pm.modelcontext(None)
    if shape is None and options.get("dims"):
        shape = len(model.coords[options["dims"]])
    variable = super(pm.Gamma, pm.Gamma).dist([data(alpha), data(1 / np.asarray(beta))], shape=shape)
    return model.register_rv(variable, name, **options)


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
            class_name="DoubleGamma",
            dims=parameter.dim,
            **options,
        )
    name, arguments = prior.in_pymc()
    if name == "Gamma":
        return gamma(parameter.name, **arguments, dims=parameter.dim, **options)
    arguments = {key: data(value) for key, value in arguments.items()}
    return getattr(pm, name)(parameter.name, **arguments, dims=parameter.dim, **options)


def pooled_plain(name: str, sd: Any, size: int) -> Any:
    """Normal effects that sum to zero, for all the nodes or for `size` of them."""
    model = pm.modelcontext(None)
    dims = axes(**{"node" if size == len(model.coords["node"]) else "varying_node": size})["dims"]
    # Made apart from its dims, since it would read its length from those, and PyMC would take that for changing data.
    return sd * model.register_rv(pm.ZeroSumNormal.dist(shape=size), f"{name}_standard", dims=dims)


def pooled_fast(name: str, sds: Sequence[Any], size: int, information: Any, potential: Any) -> Any:
    """(E, size): several kinds of such effects, standardised by their approximate posterior given the `sds`."""
    standard = pm.Flat(f"{name}_standard", shape=(len(sds), size))
    effects, log_density = pooled_effects(pt.stack(list(sds)), standard, information, potential)
    pm.Potential(f"{name}_prior", log_density)
    return effects
