"""The cells of a network VAR in a PyMC model, given its path: as PyMC's own distributions, or by one fused kernel."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.gaussian.laplace import loading
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.filters.numerics import determinants
from spillover.models.network_var.design.network_noise import correlate
from spillover.models.network_var.design.regressors import NOISE_NETWORK, StepRegressors
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.pymc import ops
from spillover.models.pymc.ops import data


class PredictorParts(NamedTuple):
    """As the fused kernel takes them."""

    cells: RegressionData
    states: Any  # (T, K)
    deviation: Any  # (K, N) or None
    shift: Any  # (T, N) or None

    @classmethod
    def whole(cls, cells: RegressionData, predictor: Any) -> "PredictorParts":
        """For a predictor that the kernel cannot form itself."""
        bare = cells._replace(design=cells.design[:, :0], offset=np.zeros((1, cells.response.shape[1])))
        return cls(bare, data(np.zeros((len(cells.response), 0))), None, predictor)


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

    def _effects(self, are_loadings: bool) -> list[tuple[Any, np.ndarray]]:
        """Each with its (K,) loading on the states."""
        every = zip(self.values.effects, self.space.effect_loading, self.space.is_loading, strict=True)
        return [(effect, sizes) for effect, sizes, is_loading in every if is_loading == are_loadings]

    def predictor(self) -> Any:
        space, cells = self.space, self.space.cells
        states = self._column_states()
        coefficients = [states[:, k, None] for k in range(len(space.design.columns))]
        for effect, sizes in self._effects(are_loadings=False):
            for k in np.flatnonzero(sizes):
                coefficients[k] = coefficients[k] + data(sizes[k]) * effect
        for effect, _ in self._effects(are_loadings=True):
            for k in np.flatnonzero(space.design.is_loaded):
                coefficients[k] = coefficients[k] + states[:, k, None] * effect
        columns = [data(each) for each in cells.design.swapaxes(0, 1)]
        bases = [data(each) for each in cells.base.swapaxes(0, 1)]
        offset = data(cells.offset) if space.model.offset else 0.0
        predictor = space.design.predictor(StepRegressors(columns, bases, offset), coefficients, pt.log, pt.exp)
        return predictor if self.extra_term is None else predictor + self.extra_term

    def sd(self) -> Any:
        """Of each cell's noise, as far as it varies by row and by node."""
        sd = pt.shape_padright(self.values.noise_sd) * self.values.node_noise
        widening = self.space.observations.whitening.widening
        return sd if widening is None else sd * data(widening)

    def observe(self) -> None:
        """As the observed variable ``y``: (time, node), or a vector if any cell is left out."""
        space, values = self.space, self.values
        predictor = self.predictor()
        if space.noise.is_given:
            self._observe_correlated(predictor)
            return
        response, used = space.cells.response, space.used
        sd = self.sd()
        if space.model.network_noise:
            self._observe_along_network(predictor, pt.broadcast_to(sd, used.shape))
            return
        dims: tuple[str, ...] | None = ("time", "node")
        if not used.all():
            kept = np.flatnonzero(used)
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

    def _noise_of(self, errors: Any, rho: Any) -> tuple[Any, Any]:
        """e - rho W e for the used cells, and the log determinant of that map."""
        whitening = self.space.observations.whitening
        errors = errors * data(self.space.used)
        log_determinant = determinants.log_determinant(whitening.traces.sum(axis=0), rho, data, pt)
        return errors - rho * ops.gather(errors, whitening.ties), log_determinant

    def _observe_along_network(self, predictor: Any, sd: Any) -> None:
        """One variable for all cells. Those that are left out hold zeros, which its density passes over."""
        space, family = self.space, self.space.family
        networks = space.design.networks[NOISE_NETWORK].at(space.panel.times[space.start :])

        def log_density(cells: Any, predictor: Any, sd: Any, shape: Any, rho: Any) -> Any:
            noise, log_determinant = self._noise_of(cells - predictor, rho)
            name, arguments = family.in_pymc(0.0, sd, shape)
            return (pm.logp(getattr(pm, name).dist(**arguments), noise) * data(space.used)).sum() + log_determinant

        def draw(predictor: np.ndarray, sd: np.ndarray, shape: Any, rho: Any, rng: Any, size: Any) -> np.ndarray:
            noise = family.sample(np.zeros(predictor.shape), sd, shape, rng)
            for t, weights in enumerate(networks):
                if weights is not None:
                    noise[t] = correlate(noise[[t]], weights, np.reshape(rho, (1, 1)))[0]
            return predictor + noise

        pm.CustomDist(
            "y",
            *map(pt.as_tensor, (predictor, sd, self.values.shape, self.values.noise_rho)),
            logp=log_density,
            random=draw,
            signature="(t,n),(t,n),(),()->(t,n)",
            observed=data(np.nan_to_num(space.cells.response)),
            dims=("time", "node"),
        )

    def _observe_correlated(self, predictor: Any) -> None:
        """One variable for each pattern of missing cells."""
        noise, whitening = self.space.observations.correlated, self.space.observations.whitening
        response = self.space.cells.response
        if not whitening.is_identity:  # then the variables are the cells over their widening
            predictor, response = predictor * data(whitening.scale), response * whitening.scale
            pm.Potential("widening", data(whitening.log_scales.sum()))
        for index, (rows, seen) in enumerate(each for each in noise.patterns if each[1].any()):
            block = np.ix_(rows, seen)
            covariance = noise.covariance[np.ix_(seen, seen)]
            pm.MvNormal(f"y{index or ''}", mu=predictor[block], cov=covariance, observed=response[block])

    def observe_fast(self) -> None:
        """The same log likelihood as one potential, where a kernel can compute it."""
        if self.space.noise.is_given or self.space.family.fused_kernel is None:
            self.observe()
        else:
            pm.Potential("likelihood", self._fused_log_likelihood(self.space.family.fused_kernel))

    def _linear_parts(self) -> PredictorParts:
        space = self.space
        states = self._column_states()
        deviation = shift = None
        if effects := self._effects(are_loadings=False):
            deviation = sum(data(sizes[:, None]) * effect for effect, sizes in effects)
        shifts = []
        for effect, _ in self._effects(are_loadings=True):
            loaded = np.flatnonzero(space.design.is_loaded)
            by_node = effect * data(np.ones((len(loaded), 1)))
            shifts.append(ops.predictor(data(space.cells.design[:, loaded]), states[:, loaded], by_node))
        if self.extra_term is not None:
            shifts.append(self.extra_term + data(np.zeros(space.used.shape)))
        if shifts:
            shift = sum(shifts[1:], shifts[0])
        return PredictorParts(space.cells, states, deviation, shift)

    def _whitened(self, parts: PredictorParts) -> tuple[PredictorParts, Any]:
        """Of continuous cells, with the log determinant of the noise along the network."""
        cells, states, deviation, shift = parts
        whitening = self.space.observations.whitening
        scale = whitening.scale
        response = cells.response - cells.offset
        if not self.space.model.network_noise:
            offset = np.zeros((1, self.space.nodes))
            cells = cells._replace(response=response * scale, design=cells.design * scale[:, None], offset=offset)
            scaled_shift = None if shift is None else shift * data(scale)
            return PredictorParts(cells, states, deviation, scaled_shift), 0.0
        design = data(cells.design)
        errors = data(np.nan_to_num(response)) - ops.predictor(design, states, data(np.ones(cells.deviation.shape)))
        if deviation is not None:
            errors -= ops.predictor(design, data(np.ones(cells.design.shape[:2])), deviation)
        if shift is not None:
            errors -= shift
        noise, log_determinant = self._noise_of(errors, self.values.noise_rho)
        whole = PredictorParts.whole(cells._replace(response=0 * response), -noise * data(scale))
        return whole, log_determinant

    def _fused_log_likelihood(self, code: int) -> Any:
        space, values, used = self.space, self.values, self.space.used
        parts = PredictorParts.whole(space.cells, self.predictor()) if space.design.additive else self._linear_parts()
        total = space.family.fused_constant(space.cells.response[used], values.shape)
        precisions = None
        if space.family.is_continuous:
            parts, log_determinant = self._whitened(parts)
            sd_by_step = values.noise_sd * data(np.ones(space.length))
            node_sd = values.node_noise if space.noise.by_node else data(np.ones(space.nodes))
            precisions = sd_by_step**-2, node_sd**-2
            by_step = data(space.observations.whitening.log_scales) - data(used.sum(axis=1)) * pt.log(sd_by_step)
            total += by_step.sum() - (data(used.sum(axis=0)) * pt.log(node_sd)).sum() + log_determinant
        return total + ops.fused_log_likelihood(
            code,
            parts.cells,
            parts.states,
            deviation=parts.deviation,
            shift=parts.shift,
            precisions=precisions,
            shape=values.shape,
            zero_share=values.zero_share,
        )
