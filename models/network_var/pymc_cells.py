"""The cells of a network VAR in a PyMC model, given its path: as PyMC's own distributions, or by one fused kernel."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.laplace import loading
from spillover.models.network_var.design import RowDesign
from spillover.models.network_var.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.pymc import ops
from spillover.models.pymc.ops import data


class CellModel(NamedTuple):
    """Its methods add to the model in context."""

    space: StateSpace
    values: Hyperparameters
    path: Any  # (T, S)
    extra_term: Any  # (T, N) from an extension, or None

    def _column_states(self) -> Any:
        space = self.space
        summed = self.path @ loading(space.states.column_of) if space.design.evolution.reverts else self.path
        return summed + data(space.scaling.reference)

    def _predictor(self) -> Any:
        space, cells = self.space, self.space.cells
        states = self._column_states()
        coefficients = [states[:, k, None] for k in range(len(space.design.columns))]
        for effect, sizes in zip(self.values.effects, space.effect_loading, strict=True):
            for k in np.flatnonzero(sizes):
                coefficients[k] = coefficients[k] + data(sizes[k]) * effect
        columns = [data(each) for each in cells.design.swapaxes(0, 1)]
        bases = [data(each) for each in cells.base.swapaxes(0, 1)]
        offset = data(cells.offset) if space.model.offset else 0.0
        predictor = space.design.predictor(RowDesign(columns, bases, offset), coefficients, pt.log, pt.exp)
        return predictor if self.extra_term is None else predictor + self.extra_term

    def observe(self) -> None:
        """As the observed variable ``y``: (time, node), or a vector if any cell is left out."""
        space, values = self.space, self.values
        predictor = self._predictor()
        if space.noise.is_given:
            self._observe_correlated(predictor)
            return
        response, used = space.cells.response, space.used
        sd = pt.shape_padright(values.noise_sd) * values.node_noise
        dims: tuple[str, ...] | None = ("time", "node")
        if not used.all():
            kept = np.flatnonzero(used)
            if space.noise.by_node:
                sd = pt.broadcast_to(sd, used.shape).ravel()[kept]
            predictor = predictor.ravel()[kept]
            response = response[used]
            dims = None
        name, arguments = space.family.in_pymc(predictor, sd, values.shape)
        if space.model.zero_inflated:
            parts = [pm.DiracDelta.dist(0), getattr(pm, name).dist(**arguments)]
            weights = pt.stack([values.zero_share, 1 - values.zero_share])
            pm.Mixture("y", weights, parts, observed=data(response), dims=dims)
        else:
            getattr(pm, name)("y", **arguments, observed=data(response), dims=dims)

    def _observe_correlated(self, predictor: Any) -> None:
        """One variable for each pattern of missing cells."""
        noise = self.space.observations.correlated
        for index, (rows, seen) in enumerate(each for each in noise.patterns if each[1].any()):
            block = np.ix_(rows, seen)
            covariance = noise.covariance[np.ix_(seen, seen)]
            observed = self.space.cells.response[block]
            pm.MvNormal(f"y{index or ''}", mu=predictor[block], cov=covariance, observed=observed)

    def observe_fast(self) -> None:
        """The same log likelihood as one potential, where a kernel can compute it."""
        if self.space.noise.is_given or self.space.family.fused_kernel is None:
            self.observe()
        else:
            pm.Potential("likelihood", self._fused_log_likelihood(self.space.family.fused_kernel))

    def _fused_log_likelihood(self, code: int) -> Any:
        space, values = self.space, self.values
        cells, used = space.cells, space.used
        states = self._column_states()
        deviation = shift = precisions = None
        if space.design.additive:  # the kernel's own predictor is linear, so it is given this one whole
            cells = cells._replace(design=cells.design[:, :0], offset=np.zeros_like(cells.offset))
            states = data(np.zeros((space.length, 0)))
            shift = self._predictor()
        else:
            if space.effects:
                loadings = zip(values.effects, space.effect_loading, strict=True)
                deviation = sum(data(sizes[:, None]) * effect for effect, sizes in loadings)
            if self.extra_term is not None:
                shift = self.extra_term + data(np.zeros(used.shape))
        total = space.family.fused_constant(cells.response[used], values.shape)
        if space.family.is_continuous:
            row_sd = values.noise_sd * data(np.ones(space.length))
            node_sd = values.node_noise if space.noise.by_node else data(np.ones(space.nodes))
            precisions = row_sd**-2, node_sd**-2
            total -= (data(used.sum(axis=1)) * pt.log(row_sd)).sum() + (data(used.sum(axis=0)) * pt.log(node_sd)).sum()
        return total + ops.cell_log_likelihood(
            code,
            cells,
            states,
            deviation=deviation,
            shift=shift,
            precisions=precisions,
            shape=values.shape,
            zero_share=values.zero_share,
        )
