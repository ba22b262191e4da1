"""The rules that turn the adjusted model's estimates and tests into a verdict, at any level.

spillover       the interval excludes zero, and the estimate beats both placebos: the neighbours' past predicts
transmission    that is positive and shared shocks cannot explain it, or sources lead along one-way edges
robust          its sign is the same under every neighbouring specification
"""

from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover.inference.wording.units import Response
from spillover.models.network_var.adjusted.estimate import AdjustedCoefficient
from spillover.models.network_var.adjusted.robustness import Robustness, Specification
from spillover.models.network_var.adjusted.transmission import Transmission, TransmissionTests

_STRICTER = 10  # divides the lead's error rate, since a lead suffices without the placebos
# Both of the rival's forms must fail. Their likelihood ratios run large in short panels, so their error rates are
# divided by these, which were tuned on the worlds of benchmarks/shared_shocks.py.
_ONE_FIELD = 2
_TWO_FIELDS = 4

_MOSTLY = 0.5  # of the edges' weight one way, from which the rival, which ignores direction, cannot decide alone
_MATERIAL = 0.25  # the least share of the coefficient that diffusion must explain; a large panel rejects any rival


class Ground(Enum):
    """For a verdict on transmission."""

    SOURCES_LEAD = auto()
    RIVAL_FAILS = auto()
    NOT_POSITIVE = auto()
    UNTESTABLE = auto()
    TARGETS_LEAD = auto()
    NO_LEAD = auto()
    TOO_FEW_NODES = auto()
    RIVAL_FITS = auto()

    @property
    def supports(self) -> bool:
        return self in (Ground.SOURCES_LEAD, Ground.RIVAL_FAILS)


def _ground(tests: TransmissionTests, estimate: float, beats_placebos: bool, error_rate: float) -> Ground:
    """For an `estimate` whose interval lies above zero."""
    clear = -ndtri(error_rate / _STRICTER)
    if tests.lead > clear:
        return Ground.SOURCES_LEAD
    if not beats_placebos:
        return Ground.NOT_POSITIVE
    if tests.lead < -clear:
        return Ground.TARGETS_LEAD
    if tests.one_way_share > _MOSTLY:
        return Ground.NO_LEAD
    if tests.rival is None:
        return Ground.TOO_FEW_NODES
    one, two = tests.rival
    is_rejected = one.z > -ndtri(error_rate / _ONE_FIELD) and two.z > -ndtri(error_rate / _TWO_FIELDS)
    is_material = min(one.estimate, two.estimate) > _MATERIAL * min(estimate, 1.0)
    return Ground.RIVAL_FAILS if is_rejected and is_material else Ground.RIVAL_FITS


def _label(specification: Specification) -> str:
    option, value = specification
    if option == "half":
        return "first half" if value == 1 else "second half"
    return f"{option}={value}"


@dataclass(frozen=True)
class SpilloverVerdict:
    """What holds at every level of the intervals."""

    coefficients: dict[str, AdjustedCoefficient]
    specified: Mapping[str, float]  # the fit's own averages
    moved: Collection[str] = ()  # the coefficients that change in the fit itself
    obstacle: str = ""  # why the adjusted model could not be fitted
    causes: dict[str, dict[str, float]] = field(default_factory=dict)  # of the gap between the two
    misses_common_shock: bool = False
    other_scale: str = ""  # the adjusted model's link, if the fit's coefficients are on another scale
    to_own_scale: dict[str, float] = field(default_factory=dict)  # the factors between the two, where they are known
    is_own: bool = False  # whether the fit is itself adjusted
    screened: tuple[str, ...] = ()  # what the adjusted model does to the data, and the fit does not
    has_converged: bool = True
    responses: dict[str, Response] = field(default_factory=dict)  # how to put each coefficient in the user's units
    transmission: Transmission | None = None  # None with an obstacle
    alternatives: Robustness | None = None  # likewise

    def why_untestable(self, name: str, level: float) -> str:
        found = self.coefficients[name]
        if self.obstacle:
            return f"the adjusted model cannot be fitted. {self.obstacle.removesuffix('.')}"
        if found.placebos is None:
            return "the network has no edges, or adds nothing to the panel's mean and the other terms"
        if np.isnan(found.placebos.shifted_p):
            return "the panel has too few time steps for a placebo in time"
        if found.placebos.least_p > self._threshold(level):
            return "the network is too small or too regular for shuffled maps to be a placebo at this level"
        return ""

    def _threshold(self, level: float) -> float:
        """For a placebo's p-value, shared among the coefficients. It is halved since wrong maps overlap true ones, so
        that on real panels the interval alone stops few false claims."""
        return (1 - level) / 2 / len(self.coefficients) + 1e-12

    def spillover(self, name: str, level: float) -> str:
        found = self.coefficients[name]
        test = None if self.why_untestable(name, level) else found.placebos
        beats_placebos = test and test.p_value <= self._threshold(level) and test.direction == np.sign(found.mean)
        if not (beats_placebos and abs(found.mean) > _quantile(level) * found.sd):
            return "unclear"
        return "positive" if found.mean > 0 else "negative"

    def ground(self, name: str, level: float) -> Ground:
        found, is_positive = self.coefficients[name], self.spillover(name, level) == "positive"
        if self.transmission is None or found.placebos is None or not found.mean > _quantile(level) * found.sd:
            return Ground.NOT_POSITIVE
        if self.transmission.obstacle(name):
            return Ground.UNTESTABLE if is_positive else Ground.NOT_POSITIVE
        size = found.mean * self.transmission.coefficient_scale(name)
        return _ground(self.transmission.tests(name), size, is_positive, 1 - level)

    def _is_robust(self, name: str, level: float, executor: Executor | None = None) -> bool:
        """Without a finding there is no sign to survive, and nothing is estimated again."""
        if self.spillover(name, level) == "unclear" and not self.ground(name, level).supports:
            return False
        means = self.robustness(level, executor).loc[name, "mean"].dropna()
        return bool(len(means) > 1 and (np.sign(means) == np.sign(self.coefficients[name].mean)).all())

    def _row(self, name: str, level: float, executor: Executor | None) -> dict[str, object]:
        found = self.coefficients[name]
        test = None if self.why_untestable(name, level) else found.placebos
        return {
            "spillover": self.spillover(name, level),
            **_interval(found.mean, found.sd, level),
            "as_specified": self.specified.get(name, np.nan),
            "placebo_p": test.p_value if test else np.nan,
            "changed": found.changed,
            "transmission": "supported" if self.ground(name, level).supports else "unclear",
            "robust": self._is_robust(name, level, executor),
        }

    def table(self, level: float, executor: Executor | None = None) -> pd.DataFrame:
        rows = {name: self._row(name, level, executor) for name in self.coefficients}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("coefficient")
        table.attrs["reasons"] = {name: why for name in self.coefficients if (why := self.why_untestable(name, level))}
        return table

    def robustness(self, level: float, executor: Executor | None = None) -> pd.DataFrame:
        others = self.alternatives.estimates(executor) if self.alternatives else {}
        rows, reasons = {}, {}
        for name, found in self.coefficients.items():
            rows[name, "adjusted"] = _interval(found.mean, found.sd, level)
            for specification, estimates in others.items():
                mean, variance, obstacle = estimates[name]
                rows[name, _label(specification)] = _interval(mean, np.sqrt(found.inflation * variance), level)
                if obstacle:
                    reasons[_label(specification)] = obstacle
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["coefficient", "specification"])
        table.attrs["reasons"] = reasons | ({"adjusted": self.obstacle} if self.obstacle else {})
        return table


def _quantile(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def _interval(mean: float, sd: float, level: float) -> dict[str, float]:
    return {"mean": mean, "lower": mean - _quantile(level) * sd, "upper": mean + _quantile(level) * sd}
