"""Is there spillover? The adjusted model's answer and its placebos, set beside a fit's own.

1. The adjusted model is filtered with the fit's lags, covariates and offset.
2. Each network coefficient's time average is tested against shuffled maps and against neighbours shifted in time.
3. Spillover is claimed only if its interval excludes zero and it beats both placebos.
4. Where the fit's own coefficient differs, the omitted-variable formula names the causes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover.data.errors import InputError
from spillover.inference.wording.base import CONVINCING, chance, stated
from spillover.inference.wording.units import Response
from spillover.models.core.findings import Interval
from spillover.models.core.model import Adjustment
from spillover.models.core.posterior import Posterior
from spillover.models.network_var.adjusted import gap
from spillover.models.network_var.adjusted.estimate import AdjustedCoefficient, network_coefficients
from spillover.models.network_var.adjusted.model import adjusted
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import empirical_bayes
from spillover.models.network_var.filtering.filter import BothPasses, filter_and_smooth
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.results.kalman_posterior import KalmanPosterior
from spillover.models.parts.terms.basic import Lag

MOST_UNASKED = 2 * 10**6  # observations; past this the verdict is slow, and waits for `Fit.verdict` to be called
NOT_JUDGED = (
    f"Whether there is spillover was not judged, since the panel has over {MOST_UNASKED:,} observations. Call "
    "fit.verdict(); until then, the coefficients below may reflect whatever neighbours share."
)
NOT_COMPARABLE = (
    "The verdict that follows tests a simpler model, with plain lags of the neighbours and nothing within the time "
    "step, so its coefficient is not this fit's."
)
_MAIN_SHARE = 0.25  # of the gap between the two estimates, from which a cause is named
_NOTABLY_WIDER = 1.1  # a widening of the interval that a reader would notice
_CANNOT_RULE_OUT = (
    "No adjustment can rule out a lasting cause that only neighbours share, so spillover here is prediction, not proof "
    "of cause."
)
_REMEDY = "For the adjusted fit, use 'spillover fit' with --preset adjusted, or sp.fit(sp.adjusted(), panel)."
_UNKNOWN = AdjustedCoefficient(np.nan, np.nan, np.nan, None)


@dataclass(frozen=True)
class SpilloverVerdict:
    """What holds at every level of the intervals."""

    coefficients: dict[str, AdjustedCoefficient]
    specified: Mapping[str, float]  # the fit's own averages
    moved: Collection[str] = ()  # the coefficients that change in the fit itself
    obstacle: str = ""  # why the adjusted model could not be fitted
    causes: dict[str, dict[str, float]] = field(default_factory=dict)  # of the gap between the two
    misses_common_shock: bool = False
    other_scale: str = ""  # the adjusted model's, if the fit's coefficients are on another
    is_own: bool = False  # whether the fit is itself adjusted
    has_converged: bool = True
    responses: dict[str, Response] = field(default_factory=dict)  # how to put each coefficient in the user's units

    def _why_untestable(self, found: AdjustedCoefficient, level: float) -> str:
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

    def _row(self, name: str, level: float) -> dict[str, object]:
        found = self.coefficients[name]
        width = ndtri((1 + level) / 2) * found.sd
        test = None if self._why_untestable(found, level) else found.placebos
        beats_placebos = test and test.p_value <= self._threshold(level) and test.direction == np.sign(found.mean)
        is_clear = beats_placebos and abs(found.mean) > width
        return {
            "spillover": ("positive" if found.mean > 0 else "negative") if is_clear else "unclear",
            "mean": found.mean,
            "lower": found.mean - width,
            "upper": found.mean + width,
            "as_specified": self.specified.get(name, np.nan),
            "placebo_p": test.p_value if test else np.nan,
            "changed": found.changed,
        }

    def table(self, level: float) -> pd.DataFrame:
        rows = {name: self._row(name, level) for name in self.coefficients}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("coefficient")
        reasons = {name: self._why_untestable(found, level) for name, found in self.coefficients.items()}
        table.attrs["reasons"] = {name: reason for name, reason in reasons.items() if reason}
        return table

    def _answer(self, name: str, row: pd.Series, level: float, step: str) -> str:
        if reason := self._why_untestable(self.coefficients[name], level):
            return f"It is unclear whether there is spillover through {name}: {reason}."
        estimate = f"adjusted for what neighbours share, {name} averages {stated(Interval.of(row), level)}"
        placebo = f"placebo p = {_p(row['placebo_p'])}"
        if row["spillover"] != "unclear":
            lead = f"Nodes {'follow' if row['spillover'] == 'positive' else 'move against'} their neighbours"
            if name not in self.responses:
                return f"{lead}: {estimate}, with a {placebo}."
            told = self.responses[name].told(Interval.of(row), level, step, placebo)
            return f"{lead}. {told} This is {name}, averaged over time and adjusted for what neighbours share."
        placebos = "" if row["lower"] <= 0 <= row["upper"] else f", but placebos give as much ({placebo})"
        route = "from neighbours" if len(self.coefficients) == 1 else f"through {name}"
        return f"There is no clear spillover {route}: {estimate}{placebos}."

    def _disagreement(self, name: str, row: pd.Series) -> str | None:
        own = row["as_specified"]
        if self.is_own or not (own < row["lower"] or own > row["upper"]):
            return None
        added = pd.Series(self.causes.get(name, {}), dtype=float)
        shares = added[added.abs() > self.coefficients[name].sd] / (own - row["mean"])
        main = " and ".join(shares[shares > _MAIN_SHARE].sort_values(ascending=False).index[:2])
        reasons = []
        if main:
            reasons.append(
                f"It takes {main} for spillover." if abs(own) > abs(row["mean"]) else f"It leaves out {main}."
            )
        if self.misses_common_shock and not reasons:
            reasons.append("Shocks hit all nodes at once, and it has no term for them (`common_shock=True`).")
        if self.other_scale:
            reasons.append(f"The adjusted model is on another scale: {self.other_scale}.")
        explanation = " ".join(reasons) or "The two weigh the observations differently, and only one lets nodes differ."
        return f"This fit disagrees: its own {name} averages {own:.3g}. {explanation} {_REMEDY}"

    def findings(self, level: float, step: str) -> list[str]:
        """Any clear answer first."""
        table = self.table(level).sort_values("spillover", key=lambda each: each == "unclear", kind="stable")
        sentences = [self._answer(str(name), row, level, step) for name, row in table.iterrows()]
        if self.obstacle:
            return sentences[:1]
        if not self.has_converged:
            sentences.append("The adjusted model's filter did not converge, so confirm this by fitting it with NUTS.")
        sentences += filter(None, (self._disagreement(str(name), row) for name, row in table.iterrows()))
        tested = table.dropna(subset=["placebo_p", "changed"])
        sentences += [_change(str(name), each, name in self.moved) for name, each in tested["changed"].items()]
        tests = [each.placebos for each in self.coefficients.values() if each.placebos]
        if (
            self.is_own
            and (widening := max((each.overdispersion for each in tests), default=1) ** 0.5) > _NOTABLY_WIDER
        ):
            sentences.append(
                f"The interval is widened by {widening - 1:.0%} for overdispersion across time steps, and the "
                "probability of change is moved towards 0.5. Report these figures: the fit's own, below, are not "
                "corrected."
            )
        return [*sentences, _CANNOT_RULE_OUT]


def _p(value: float) -> str:
    return f"{value:.2g}" if value >= 0.001 else "0.001 or less"


def _change(name: str, probability: float, moves_in_fit: bool) -> str:
    odds = f"the probability that the adjusted {name} moved is {chance(probability)}"
    if probability >= CONVINCING:
        return f"Spillover changed over time: {odds}."
    unconfirmed = ", so the change in this fit's own coefficient is not confirmed" if moves_in_fit else ""
    return f"There is no clear change in spillover: {odds}{unconfirmed}."


def changes_in(summary: pd.DataFrame, name: str) -> bool:
    """Whether a fit's own coefficient clearly moves or breaks."""
    if f"breaks[{name}]" in summary.index:
        return bool(summary.loc[f"breaks[{name}]", "lower"] >= 1)
    return "probability_moves" in summary and bool(summary.loc[name, "probability_moves"] >= CONVINCING)


def _passes(model: NetworkVAR, adjustment: Adjustment, posterior: Posterior) -> BothPasses:
    terms = model.terms(adjustment.panel)
    if isinstance(posterior, KalmanPosterior) and terms == posterior.model.terms(posterior.panel):
        neutral = {"lags": 1, "own_lags": None, "network_lags": None, "covariates": None}
        if model.options() | neutral == posterior.model.options() | neutral:  # nothing needs learning again
            return filter_and_smooth(posterior.state_space(posterior.panel), posterior.values)
    return empirical_bayes.learn(StateSpace.of(model, adjustment.panel).for_filter())


def _has_the_parts_of(model: NetworkVAR, posterior: Posterior) -> bool:
    """Whether the fit itself adjusts for all that this model does."""
    own = posterior.model
    if not (isinstance(own, NetworkVAR) and own.within and set(model.node_effects) <= set(own.node_effects)):
        return False
    return set(model.terms(posterior.panel)) <= set(own.terms(posterior.panel))


def _responses(design: Design) -> dict[str, Response]:
    """For the coefficients of a plain lag of the neighbours' mean."""
    panel, family = design.panel, design.family
    scale = panel.transform.kind if panel.transform.centre is None else "standardized"
    if not family.is_continuous:
        scale = "counts" if family.is_count else "binary"
    means = {name for name, network in panel.networks.items() if network.normalize}
    return {
        name: Response(scale, term.order, term.network)
        for name, term, members in design.columns
        if isinstance(term, Lag) and term.network and term.network in means and term.hops == 1 and members is None
    }


def judge(
    posterior: Posterior,
    adjustment: Adjustment,
    specified: Mapping[str, float],
    moved: Collection[str],
    rng: np.random.Generator,
) -> SpilloverVerdict:
    try:
        model = adjusted(**adjustment.options).selected_on(adjustment.panel)
        assert isinstance(model, NetworkVAR)
        passes = _passes(model, adjustment, posterior)
    except InputError as error:
        asked = {
            name: adjustment.options[name] for name in ("network_lags", "hops", "stages") if name in adjustment.options
        }
        design = Design(NetworkVAR(**asked, covariates=()), adjustment.panel)
        return SpilloverVerdict(
            dict.fromkeys(np.array(design.names)[design.is_network].tolist(), _UNKNOWN), specified, obstacle=str(error)
        )
    family = passes.smoother.space.family
    is_own = _has_the_parts_of(model, posterior)
    return SpilloverVerdict(
        network_coefficients(passes.smoother, rng),
        specified,
        moved,
        causes={} if is_own else gap.contributions(passes.smoother, specified),
        misses_common_shock=gap.misses_common_shock(passes.smoother, specified),
        other_scale="" if family.link == posterior.link else f"it is {family.title}, with the {family.link} link",
        is_own=is_own,
        responses=_responses(passes.smoother.space.design),
        has_converged=passes.converged,
    )
