"""A panel's observations and regressors as the plain arrays that the kernels read, built when first needed."""

from functools import cached_property

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.likelihoods.expansion import RegressionData
from spillover.filters.numerics.determinants import LogDeterminants
from spillover.models.network_var.design.decay import DecayedData
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.scaling import Scaling, choose_scaling
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.whitening import Whitening
from spillover.models.parts.past import TYPICAL_DECAY


class Observations:
    """The time steps from `start` on, by default all that can be modelled, without the `hidden` observations. They
    are in the coordinates of `scaling`, which a first fit chooses from them."""

    def __init__(
        self,
        design: Design,
        scaling: Scaling | None = None,
        start: int | None = None,
        hidden: np.ndarray | None = None,
    ) -> None:
        panel = design.panel
        design.require_feasible()
        design.family.validate(panel)
        if start is not None:
            is_observed = ~np.isnan(panel.values[start:]).all(axis=1)
            design.require_covariates(panel.times[start:][is_observed], "An update", whole=False)
        self.design = design
        self.start = design.first_step if start is None else start
        self.length = len(panel.times) - self.start
        self._hidden = hidden
        self._last_decayed: tuple[float, RegressionData] | None = None
        self.scaling = self._first_scaling() if scaling is None else scaling

    @classmethod
    def as_fitted(
        cls,
        model: NetworkOptions,
        panel: Panel,
        scaling: Scaling,
        start: int | None = None,
        hidden: np.ndarray | None = None,
    ) -> "Observations":
        """In the coordinates of an earlier fit, to which the panel may have added time steps."""
        fitted_rows = None if scaling.fitted_rows is None else int(scaling.fitted_rows)
        return cls(Design(model, panel, fitted_rows), scaling, start, hidden)

    def _first_scaling(self) -> Scaling:
        if self.length < 2:
            raise InputError(
                f"Too few time steps: the panel has {len(self.design.panel.times)} after any transform, and the model "
                f"needs {self.start} for its lags and 2 to fit. Give a longer panel, or use fewer lags."
            )
        raw = self._assembled(fill_gaps=False)
        if np.isnan(raw.response).all():
            raise InputError(
                "No observation can be modelled: each is missing, or lacks a covariate or a network. Check "
                "that the covariates and the network cover the panel's times."
            )
        scaling = choose_scaling(self.design, raw)
        if not self.design.observation.fills_gaps:  # that needs the scaling, and so a second pass
            self.data = self._finished(raw, scaling)
        return scaling

    def _assembled(self, fill_gaps: bool) -> RegressionData:
        """In the user's units. An observation that lacks a regressor is left out."""
        design, panel = self.design, self.design.panel
        nodes = len(panel.nodes)
        regressors = np.empty((self.length, len(design.columns), nodes))
        bases = np.empty((self.length, len(design.summands), nodes))
        offsets = np.zeros((self.length if design.model.offset else 1, nodes))
        response = panel.values[self.start :].copy()
        for t, (past, inputs) in enumerate(design.walk(self.start)):
            known = design.regressors(past, inputs)
            offset = offsets[t % len(offsets)]
            offset[:] = known.offset
            for target, values in zip([*regressors[t], *bases[t]], known.columns + known.bases, strict=True):
                target[:] = values
            if fill_gaps:
                self.model.fill_gaps(inputs.position, response[t], regressors[t], offset)
            is_unknown = np.isnan(response[t] + regressors[t].sum(axis=0) + bases[t].sum(axis=0) + known.offset)
            if is_unknown.any():
                response[t, is_unknown] = np.nan
                regressors[t][:, is_unknown] = 0
                bases[t][:, is_unknown] = 1
        return RegressionData(response, regressors, np.nan_to_num(offsets), bases, design.summands, np.zeros((0, 0)))

    def _finished(self, raw: RegressionData, scaling: Scaling) -> RegressionData:
        """Rescaled in place, since the design is the largest array of a fit."""
        for regressors in raw.design:
            regressors[:] = scaling.basis.T @ regressors
        if self._hidden is not None:
            raw.response[self._hidden[self.start :]] = np.nan
        deviation = np.repeat(scaling.reference[:, None], raw.response.shape[1], axis=1)
        return raw._replace(deviation=deviation, log_determinants=self._log_determinants(raw, scaling))

    def _log_determinants(self, raw: RegressionData, scaling: Scaling) -> LogDeterminants:
        """As a function of the state. Under `within`, each node's baseline takes its degrees of freedom out of the
        time steps that it was fitted to (Lee and Yu 2010)."""
        design = self.design
        found = design.observation.log_determinants(~np.isnan(raw.response), self.start)
        for k in np.flatnonzero(design.is_contemporaneous).tolist():
            slope = found.slope * scaling.basis[k, k]
            is_fitted = self.start + np.arange(self.length) < design.fitted_rows
            absorbed = sum(map(design.lag_transform.absorbs, design.terms)) / (design.fitted_rows - design.first_step)
            share = found.share * (1 - min(absorbed, 1) * is_fitted)
            found = found._replace(column=k, intercept=slope * scaling.reference[k], slope=slope, share=share)
        return found

    @cached_property
    def model(self) -> ObservationModel:
        return self.design.observation.at_scale(self.design.model.noise_sd or float(self.scaling.unit))

    @cached_property
    def data(self) -> RegressionData:
        return self._finished(self._assembled(fill_gaps=True), self.scaling)

    def in_users_units(self) -> RegressionData:
        """`data` before it is rescaled."""
        return self._assembled(fill_gaps=True)

    @cached_property
    def _decayed(self) -> DecayedData:
        return DecayedData(self.design, self.start, self.data, self.scaling.basis)

    def at_decay(self, decay: float) -> RegressionData:
        """`data` is at the typical one."""
        if decay == TYPICAL_DECAY:
            return self.data
        if self._last_decayed is None or self._last_decayed[0] != decay:
            self._last_decayed = decay, self._decayed.at(decay)
        return self._last_decayed[1]

    @cached_property
    def used(self) -> np.ndarray:
        """(T, N): the observations that the likelihood covers."""
        return ~np.isnan(self.data.response)

    @cached_property
    def whitening(self) -> Whitening:
        design = self.design
        widening = design.lags.widening
        if widening is not None:  # a pseudo-observation may fill a gap
            widening = np.where(np.isnan(design.panel.values), 1.0, widening)[self.start :]
        return self.model.whitening(self.used, widening, design.panel.times[self.start :])
