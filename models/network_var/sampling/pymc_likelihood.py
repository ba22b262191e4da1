"""A network VAR's likelihood in PyMC, given its path: as PyMC's own distributions, or by one fused kernel."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spillover.filters.gaussian.laplace import loading
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.filters.numerics.products import StackedNetworks
from spillover.models.network_var.design.decay import DecayedData
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.links import StepRegressors
from spillover.models.parts.pymc_variables import named_data, named_mean
from spillover.models.pymc import ops
from spillover.models.pymc.ops import data

_FEWEST_COMMON = 4  # columns, from which a matrix product repays its extra arrays


class PredictorParts(NamedTuple):
    """As the fused kernel takes them."""

    regression: RegressionData
    states: Any  # (T, K)
    deviation: Any  # (K, N) or None
    loading: Any  # (N,) with the mask of its columns, or None
    shift: Any  # (T, N) or None

    @classmethod
    def whole(cls, regression: RegressionData, predictor: Any) -> "PredictorParts":
        """For a predictor that the kernel cannot form itself."""
        bare = regression._replace(design=regression.design[:, :0], offset=np.zeros((1, regression.response.shape[1])))
        return cls(bare, data(np.zeros((len(regression.response), 0))), None, None, predictor)

    def with_common_columns_apart(self) -> "PredictorParts":
        """Columns that all nodes share, such as a season's, enter as one matrix product. That is quicker than the
        kernel's pass over their copies."""
        design, is_used = self.regression.design, ~np.isnan(self.regression.response)
        shared = design[np.arange(len(design)), :, is_used.argmax(axis=1)]
        is_common = (design == shared[..., None] * is_used[:, None]).all(axis=(0, 2))
        if is_common.sum() < _FEWEST_COMMON or is_common.all():
            return self
        common, own = np.flatnonzero(is_common), np.flatnonzero(~is_common)
        moving, ones = data(shared * is_common) * self.states, data(np.ones((1, design.shape[2])))
        by_step, by_node = [data(shared[:, common]), moving.sum(axis=1, keepdims=True)], [self.deviation[common], ones]
        if self.loading:
            by_step.append((moving * data(self.loading[1])).sum(axis=1, keepdims=True))
            by_node.append(self.loading[0][None])
        return PredictorParts(
            self.regression._replace(design=design[:, own]),
            self.states[:, own],
            self.deviation[own],
            self.loading and (self.loading[0], self.loading[1][own]),
            pt.concatenate(by_step, axis=1) @ pt.concatenate(by_node),
        )


class PymcLikelihood(NamedTuple):
    """Its methods add to the model in context."""

    space: StateSpace
    values: Hyperparameters
    path: Any  # (T, S)
    extra_term: Any  # (T, N) from an extension, or None
    effects: Any = None  # those of the `values` as one (E, N) array, if there are any

    def _column_path(self) -> Any:
        space = self.space
        return self.path @ loading(space.states.column_of) if space.design.evolution.reverts else self.path

    def _column_states(self) -> Any:
        return self._column_path() + data(self.space.scaling.reference)

    def _effects(self, are_loadings: bool) -> list[tuple[Any, np.ndarray]]:
        """Each with its (K,) loading on the states."""
        every = zip(self.values.effects, self.space.effect_loading, self.space.is_loading, strict=True)
        return [(effect, sizes) for effect, sizes, is_loading in every if is_loading == are_loadings]

    def predictor(self) -> Any:
        space, regression = self.space, self.space.data
        states = self._column_states()
        coefficients = [states[:, k, None] for k in range(len(space.design.columns))]
        for effect, sizes in self._effects(are_loadings=False):
            for k in np.flatnonzero(sizes):
                coefficients[k] = coefficients[k] + data(sizes[k]) * effect
        for effect, _ in self._effects(are_loadings=True):
            for k in np.flatnonzero(space.design.is_loaded):
                coefficients[k] = coefficients[k] + states[:, k, None] * effect
        columns = [data(each) for each in regression.design.swapaxes(0, 1)]
        bases = [data(each) for each in regression.base.swapaxes(0, 1)]
        offset = data(regression.offset) if space.model.offset else 0.0
        return self._combined(StepRegressors(columns, bases, offset), coefficients, space.scaling.basis)

    def _readable_predictor(self, coefficients: Any) -> Any:
        """The same from the (T, K) reported coefficients, and from named data in the user's units."""
        space, raw = self.space, self.space.observations.in_users_units()
        regressors = named_data("regressors", raw.design.swapaxes(1, 2), "time", "node", "coefficient")
        columns, bases = [regressors[..., k] for k in range(len(space.design.columns))], []
        if count := raw.base.shape[1]:
            summands = named_data("summands", raw.base.swapaxes(1, 2), "time", "node", "summand")
            bases = [summands[..., c] for c in range(count)]
        offset = named_data("offset", raw.offset, "time", "node") if space.model.offset else 0.0
        if len(logged := np.flatnonzero(space.design.is_logged)):
            coefficients = coefficients[:, logged].set(pt.log(coefficients[:, logged]))
        by_node = space.by_node(coefficients, self.values)
        return self._combined(StepRegressors(columns, bases, offset), by_node, np.eye(len(columns)))

    def _combined(self, regressors: StepRegressors, coefficients: list[Any], basis: np.ndarray) -> Any:
        """For regressors in the coordinates of `basis`."""
        if self.space.design.decaying:
            self._apply_decay(regressors.columns, regressors.bases, basis)
        predictor = self.space.design.predictor(regressors, coefficients, pt)
        return predictor if self.extra_term is None else predictor + self.extra_term

    def _apply_decay(self, columns: list[Any], bases: list[Any], basis: np.ndarray) -> None:
        space = self.space

        def product(ring: Any, values: Any) -> Any:
            return ops.gather(values, StackedNetworks.by_step([ring] * space.length, space.nodes))

        decayed = DecayedData(space.design, space.start, space.data, basis, data, product)
        changes = decayed.changes(self.values.decay)
        for k, change in changes.added_to_columns.items():
            columns[k] += change
        for c, base in changes.bases.items():
            bases[c] = base

    def _add_log_determinants(self) -> None:
        if self.space.design.is_contemporaneous.any():
            pm.Potential("log_determinant", ops.log_determinants(self.space.data.log_determinants, self._column_path()))

    def sd(self) -> Any:
        """Each observation's noise sd, as far as it varies by time and by node."""
        sd = pt.shape_padright(self.values.noise_sd) * self.values.node_noise
        widening = self.space.whitening.widening
        return sd if widening is None else sd * data(widening)

    def _observe(self, predictor: Any, sd: Any) -> None:
        space = self.space
        space.observation.observe(space.data.response, predictor, sd, self.values, space.whitening)
        self._add_log_determinants()

    def observe(self) -> None:
        """As PyMC's own distributions."""
        self._observe(self.predictor(), self.sd())

    def observe_plain(self, coefficients: Any) -> None:
        """The same with named data, about the mean ``mu``."""
        space = self.space
        predictor = space.family.through_mean(self._readable_predictor(coefficients), named_mean)
        is_one_sd = not (space.noise.by_time or space.noise.by_node) and space.whitening.widening is None
        self._observe(predictor, pt.as_tensor(self.values.noise_sd) if is_one_sd else self.sd())

    def observe_fast(self) -> None:
        """The same log likelihood as one potential, where a kernel can compute it."""
        if (code := self.space.observation.fused_kernel) is None:
            self.observe()
        else:
            pm.Potential("likelihood", self._fused_log_likelihood(code))
            self._add_log_determinants()

    def _linear_parts(self) -> PredictorParts:
        space = self.space
        parts = PredictorParts(space.data, self._column_states(), None, None, None)
        if space.effects:
            sizes = np.where(space.is_loading[:, None], 0, space.effect_loading)
            parts = parts._replace(deviation=data(sizes.T) @ self.effects)
            if space.is_loading.any():
                parts = parts._replace(loading=(data(space.is_loading) @ self.effects, space.design.is_loaded))
            parts = parts.with_common_columns_apart()
        if self.extra_term is None:
            return parts
        return parts._replace(
            shift=self.extra_term + (data(np.zeros(space.used.shape)) if parts.shift is None else parts.shift)
        )

    def _fused_log_likelihood(self, code: int) -> Any:
        space, values, used = self.space, self.values, self.space.used
        is_linear = space.design.link.is_linear and not space.design.decaying
        parts = self._linear_parts() if is_linear else PredictorParts.whole(space.data, self.predictor())
        total = space.family.fused_constant(space.data.response[used], values.shape)
        precisions = whitened = None
        if space.family.is_continuous:
            whitened, log_determinant = space.whitening.for_kernel(values)
            sd_by_step = values.noise_sd * data(np.ones(space.length))
            node_sd = values.node_noise if space.noise.by_node else data(np.ones(space.nodes))
            precisions = sd_by_step**-2, node_sd**-2
            by_step = data(space.whitening.log_scales) - data(used.sum(axis=1)) * pt.log(sd_by_step)
            total += by_step.sum() - (data(used.sum(axis=0)) * pt.log(node_sd)).sum() + log_determinant
        return total + ops.fused_log_likelihood(
            code,
            parts.regression,
            parts.states,
            deviation=parts.deviation,
            loading=parts.loading,
            whitened=whitened,
            shift=parts.shift,
            precisions=precisions,
            shape=values.shape,
            zero_share=space.observation.zero_share(values),
        )
