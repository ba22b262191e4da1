"""The network VARs that are pooled.

Nothing is optimised. A short pilot run estimates the common shock's sd and any dispersion. The candidates then cross
the designs (link and memory) with a coarse grid of drifts, shock sizes and volatility discounts about those estimates.
"""

import json
from dataclasses import replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_within
from spillover.data.panel import Panel
from spillover.filters.gaussian.laplace import loading
from spillover.filters.likelihoods import scoring
from spillover.filters.likelihoods.expansion import predictors
from spillover.models.auto.direct.by_variable import Designs, DesignsByVariable
from spillover.models.auto.direct.design import DirectDesign
from spillover.models.auto.direct.holidays import Holidays
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.scaling import Scaling
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import run_online
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.hyperparameters import MOVING
from spillover.models.parts.noises import NOISES
from spillover.models.selection import seasons
from spillover.models.selection.family import family_of

# The innovation sd, in units that move the linear predictor by one noise sd (or by one under a link); persistence.
_DRIFTS = {"slow": (0.008, 0.99), "fast": (0.07, 0.9)}
_LINK_DRIFTS = {"slow": (0.004, 0.99), "fast": (0.02, 0.98)}
_SHOCKS = {"": 0.4}  # multiples of the pilot's shock sd, part of which the discounted volatility takes up
_LINK_SHOCKS = {", small shock": 0.2, ", large shock": 1.1}  # seasons without cases inflate the pilot's
_DISCOUNTS = {"quick": (0.6, 0.85, 2.0), "steady": (0.95, 0.97, 1.0)}  # common, by node, and the pooling
# Each multiplies the noise sd, or that of a count's gamma factor, when a candidate predicts.
_WIDTHS = {
    "negative-binomial": (0.25, 0.5, 0.7, 1.0, 1.5, 2.2, 3.5),
    "student-t": (0.4, 0.65, 1.0, 1.5),
    "bernoulli": (1.0,),
}
MOMENT_MATCHES = {"negative-binomial": scoring.COUNTS, "student-t": scoring.LOCATION, "bernoulli": scoring.LOGIT}
_DOF = 5.0  # of Student's t: robust to outliers, with a finite kurtosis
_MOST_VALUES = 3 * 10**6  # in the panel, since every candidate's filter is held in memory
_PILOT_RUNS = 3  # the estimates only centre a coarse grid, so they need not converge
_PILOT_BURN_IN = 10  # the pilot ignores the first one in so many time steps, which mostly show the prior
_PILOT_SLOWING = 10  # it divides the default innovation sds by this, so that drift does not absorb the shock
_FIRST_SHOCK_SD = 0.3  # where it starts, in noise sds
_LEAST_SHOCK_SD = 1e-3  # in the same units; from zero its update could not recover
_SMALL_COUNT = 5  # added to the means in the dispersion's weights, so that the smallest counts do not decide
_LEAST_EXCESS = 0.01  # the least excess variance, as a share of the Poisson's, which keeps the dispersion finite
_MOST_EXCESS = 10  # the greatest, as a share of the squared mean


class Candidate(NamedTuple):
    name: str
    model: NetworkVAR
    scaling: Scaling


class Candidates(NamedTuple):
    """Saved whole, so that a fit keeps its candidates whatever later releases would choose."""

    members: list[Candidate]
    widths: np.ndarray
    chosen_rows: int  # the number of time steps on which they were chosen
    direct: Designs | None  # None for zeros and ones, and in files of format 1

    def to_arrays(self) -> xr.Dataset:
        described = [
            {
                "name": each.name,
                "options": each.model.options(),
                "scaling": [part.tolist() for part in each.scaling if part is not None],
            }
            for each in self.members
        ]
        arrays = xr.Dataset(
            {"candidates": json.dumps(described), "widths": ("width", self.widths), "chosen_rows": self.chosen_rows}
        )
        return arrays.assign(self.direct.to_arrays()) if self.direct else arrays

    @classmethod
    def restore(cls, arrays: xr.Dataset) -> "Candidates":
        members = [
            Candidate(each["name"], NetworkVAR.from_options(each["options"]), Scaling(*map(np.array, each["scaling"])))
            for each in json.loads(arrays["candidates"].item())
        ]
        direct: Designs | None = DirectDesign.restore(arrays) if "direct" in arrays else None
        if "direct_variables" in arrays:
            direct = DesignsByVariable.restore(arrays)
        return cls(members, arrays["widths"].to_numpy(), int(arrays["chosen_rows"]), direct)


def _designs(panel: Panel, shared: dict[str, Any]) -> dict[str, NetworkVAR]:
    family = family_of(panel)
    season, harmonics = seasons.season_of(panel, FAMILIES[family].is_count)
    base = NetworkVAR(
        family=family,
        evolution="mean-reverting",
        noise="stochastic" if FAMILIES[family].is_continuous else "scalar",
        node_level=len(panel._sites) > 1,
        common_shock=True,
        center=True,
        season=season,
        harmonics=harmonics,
        static=("season",) if season else (),
        rate_lags=bool(shared["offset"]) and FAMILIES[family].is_count,
        **shared,
    )
    is_signed = any((matrix.data < 0).any() for network in panel.networks.values() for matrix in network.matrices)
    links = {"log link, ": "log", "additive link, ": "additive"}
    if is_signed or not FAMILIES[family].is_count:
        links = {"": "log"}
    variants: dict[str, dict[str, Any]] = {"one lag": {}, "memory": {"memory": True}}
    if FAMILIES[family].is_count:
        # Cases come from further afield and longer ago than one step, and no two epidemic seasons are alike.
        variants["one lag"] = {"static": ()}
        variants["memory"] |= {"levels": True, "hops": 2 if panel.networks else 1}
    return {
        prefix + name: replace(base, link=link, **options)
        for prefix, link in links.items()
        for name, options in variants.items()
    }


class _PilotEstimates(NamedTuple):
    shock_sd: float
    pace: float  # what the innovation sds are multiplied by
    of_family: dict[str, float]  # its hyperparameters, by name


def _overdispersion(space: StateSpace, states: np.ndarray) -> tuple[float, float]:
    """The counts' dispersion about this path, by moments, and the pace of drift that suits them."""
    path = states @ loading(space.states.column_of)
    expected = np.exp(predictors(space.data, path))
    weight = space.used / (_SMALL_COUNT + expected) ** 2
    excess = np.nansum(weight * ((space.data.response - expected) ** 2 - expected)) / np.sum(weight * expected**2)
    sampling = 1 / expected[space.used].mean()
    dispersion = float(1 / np.clip(excess, min(_LEAST_EXCESS * sampling, 1), _MOST_EXCESS))
    return dispersion, min(1.0, 2 * np.sqrt(sampling + 1 / dispersion))  # large, steady counts need slow drift


def _pilot(space: StateSpace) -> _PilotEstimates:
    """From a few runs of the filter."""
    unit = float(space.scaling.unit)
    k = np.flatnonzero(space.design.is_shock)  # one for each variable
    later = slice(space.length // _PILOT_BURN_IN, None)
    shock, pace = _FIRST_SHOCK_SD * unit, 1.0
    of_family = {"dof": _DOF, "noise_sd": unit} if space.family.is_continuous else {}
    for _ in range(_PILOT_RUNS):
        values = space.values_from({name: np.array(each) for name, each in of_family.items()}, space.initial_values)
        values = values._replace(state_sd=values.state_sd / _PILOT_SLOWING * pace, shock_sd=np.array(shock))
        mean, covariance = run_online(space, values, space.states.dynamics(values, space.length)).filtered
        # MacKay's update: the squared shocks, over how many of them the data determined.
        determined = np.sum(1 - covariance[later, k, k] / shock**2)
        shock = max(float(np.sqrt(np.sum(mean[later, k] ** 2) / max(determined, 1e-9))), _LEAST_SHOCK_SD * unit * pace)
        if space.family.is_count:
            of_family["dispersion"], pace = _overdispersion(space, mean)
    return _PilotEstimates(shock, pace, of_family)


def _direct(space: StateSpace, holidays: Holidays | None) -> Designs | None:
    if space.family.is_bounded:
        if holidays:
            raise InputError("`holidays` does not apply to zeros and ones. Give them as a covariate.")
        return None
    covariates = [name for term in space.design.terms for name in term.covariates]
    shared = space.family.is_count, space.model.season, covariates, space.model.offset, holidays
    parts = [DirectDesign.of(each, *shared) for each in space.panel._by_variable()]
    return DesignsByVariable(parts) if space.panel.variables else parts[0]


class Grid:
    """The candidates for a panel. `shared` holds options that every one gets."""

    def __init__(self, panel: Panel, shared: dict[str, Any], holidays: Holidays | None) -> None:
        limits = {"observations": (panel.values.size, _MOST_VALUES)}
        require_within("The automatic pool", limits, "Choose one model, and fit it by the filter.")
        if np.isnan(panel.values).all():
            raise InputError("Every value of the panel is missing. Check the file.")
        self.panel = panel
        self.observations: dict[NetworkVAR, Observations] = {}  # of the designs that have been built
        self._designs = _designs(panel, shared)
        self._direct = _direct(self._space(next(iter(self._designs))), holidays)

    def _space(self, name: str) -> StateSpace:
        design = self._designs[name]
        if design not in self.observations:
            self.observations[design] = StateSpace.of(design, self.panel).observations
        return StateSpace(design, self.observations[design], NOISES[design.noise].for_filter())

    def candidates(self, is_whole: bool) -> Candidates:
        """All of them, or else only the first, which is the simplest."""
        names = list(self._designs)
        piloted = self._space(names[is_whole])  # the second has memory
        pilot, count = _pilot(piloted), None if is_whole else 1
        drifts, shocks = (_DRIFTS, _SHOCKS) if piloted.family.is_continuous else (_LINK_DRIFTS, _LINK_SHOCKS)
        noises: dict[str, dict[str, float]] = {"": {}}
        if piloted.noise.is_discounted:
            keys = "common_discount", "node_discount", "pooling"
            noises = {f", {speed} noise": dict(zip(keys, each, strict=True)) for speed, each in _DISCOUNTS.items()}
        members = []
        for name, pace, size, noise in islice(product(names, drifts, shocks, noises), count):
            space, (drift, persistence) = self._space(name), drifts[pace]
            sds = drift * pilot.pace * space.scaling.unit / space.scaling.scale[space.design.moves]
            state_sd = dict(zip(space.design.labels[MOVING], sds.tolist(), strict=True))
            own = {"persistence": persistence, "shock_sd": shocks[size] * pilot.shock_sd}
            model = replace(self._designs[name], state_sd=state_sd, priors=pilot.of_family | noises[noise] | own)
            members.append(Candidate(f"{name}, {pace} drift{size}{noise}", model, space.scaling))
        return Candidates(members, np.array(_WIDTHS[piloted.model.family]), len(self.panel.times), self._direct)
