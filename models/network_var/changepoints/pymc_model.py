"""The PyMC form for breaks. `chain` moves the path, and NUTS moves the other parameters given that path."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from spillover.models.core.model import OwnStep
from spillover.models.network_var.changepoints.chain import BreakDraw
from spillover.models.network_var.changepoints.filter import chain_for
from spillover.models.network_var.sampling.nuts import is_integrated
from spillover.models.network_var.sampling.pymc_model import FastForm
from spillover.models.parts.hyperparameters import MOVING
from spillover.models.parts.priors import Parameter
from spillover.models.pymc.ops import data


class ConditionalForm(FastForm):
    def _is_chains_own(self, parameter: Parameter) -> bool:
        return parameter.is_free and parameter.name in self.space.states.sampled_apart

    def _hyperparameter(self, parameter: Parameter) -> Any:
        if self._is_chains_own(parameter):
            return pm.Flat(parameter.name, dims=parameter.dim)
        return super()._hyperparameter(parameter)

    def _add_path_and_likelihood(self) -> None:
        pm.Flat("is_break", dims=("time", MOVING))
        path = pm.Flat("path", shape=(self.space.length, len(self.space.states.column_of)))
        likelihood = self._reported(path)
        if not is_integrated(self.space, self.extend):
            likelihood.observe_fast()
            return
        information, potential, constant = self._gaussian_likelihood
        slope = potential - (information * path[:, None]).sum(axis=-1) / 2
        pm.Potential("likelihood", constant + (slope * path).sum())

    def own_step(self) -> OwnStep:
        space = self.space
        about = self.pilot.smoother.conditional.mean
        is_exact = is_integrated(space, self.extend)
        start = {name: each.initial() for name, each in space.parameters.items() if self._is_chains_own(each)}
        start |= {"path": about, "is_break": np.zeros((space.length, space.design.moves.sum()))}
        if is_exact:
            lifted = (
                pt.as_tensor(self._gaussian_likelihood.information),
                pt.as_tensor(self._gaussian_likelihood.potential),
            )
        else:
            lifted = self._lifted_about(about)
        return OwnStep(start, lifted, not is_exact, self._begin)

    def _lifted_about(self, path: np.ndarray) -> tuple[Any, Any]:
        """The (J, h) about this path: the pilot's curvature, with the gradient at the model's current values. So they
        follow the dispersion, the node effects and any extension."""
        information = self.pilot.smoother.lifted[0]
        value = self.model.rvs_to_values[self.model["path"]]
        slope = graph_replace(pt.grad(self.model.logp(), value), {value: data(path)}, strict=False)
        return data(information), slope + data(np.einsum("tij,tj->ti", information, path))

    def _begin(self, tune: int, rng: np.random.Generator) -> Callable[..., dict[str, Any]]:
        chain = chain_for(self.space, tune, rng, passes=2)

        def named(draw: BreakDraw) -> dict[str, Any]:
            values = {each.name: each.read(draw.values) for each in chain.free}
            return values | {"path": draw.path, "is_break": draw.is_break}

        def advance(lifted: list[np.ndarray], log_density: Callable[[dict], float] | None) -> dict[str, Any]:
            draw = chain.advance(
                (lifted[0], lifted[1]), None if log_density is None else lambda each: log_density(named(each))
            )
            return named(draw) | {"break_acceptance": chain.acceptance}

        return advance
