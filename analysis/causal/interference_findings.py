"""The tests for spillovers onto the controls, in words. One that found nothing says what it could have found."""

import numpy as np

from spillover.analysis.causal.monitoring import POWER, RING_LEVEL, MonitoredEffects
from spillover.data.errors import counted
from spillover.inference.wording.base import number
from spillover.models.core.summaries import sign
from spillover.models.counterfactual.synthetic_control import SyntheticControl
from spillover.models.synthetic_control.contrasts import PooledShift


def _amount(study: MonitoredEffects, shift: float) -> str:
    """Of a shift in levels."""
    return f"{np.expm1(min(shift, 100)):.1%}" if study.fit.panel.transform.logs else number(shift)


def _each(study: MonitoredEffects) -> str:
    panel = study.fit.panel
    return "" if panel.transform.logs else f" per series and {panel.calendar.noun(panel.times)}"


def _beside_the_direct_effect(study: MonitoredEffects, detectable: float) -> str:
    if study._own_scale() != "original":
        return ""
    direct = study.by_exposure(scale="original").loc["direct"]
    size = abs(np.log1p(direct["relative"]) if study.fit.panel.transform.logs else direct["mean"])
    if not sign(direct) or not size > 0:
        return ""
    if detectable > size:
        return ", which is more than the direct effect, so this is no evidence against one"
    return f", or {detectable / size:.0%} of the direct effect"


def _ring(study: MonitoredEffects, ring: PooledShift) -> str:
    return f"the {counted(ring.nodes, 'control')} {counted(study._model.reach + 1, 'hop')} away"


def _moved(study: MonitoredEffects, ring: PooledShift, level: float) -> str:
    width = ring.half_width(level)
    mean, lower, upper = (_amount(study, ring.mean + each) for each in (0, -width, width))
    against = f"the {counted(ring.donors, 'control')} further away" if ring.donors else "their own past"
    return f"moved by {mean}{_each(study)} against {against} ({level:.0%} interval {lower} to {upper})"


def _of_single_controls(study: MonitoredEffects) -> list[str]:
    if np.isnan(detectable := study._detectable_in_a_control) or study.interference()["suspect"].any():
        return []
    panel = study.fit.panel
    needed = "`neighbours`" if panel.places else "a `network`"
    advice = "" if panel.networks else f" Give {needed}, to test the neighbours together."
    return [
        f"No single control departed from its forecasts. That test would see only a spillover of about "
        f"{_amount(study, detectable)}{_each(study)}{_beside_the_direct_effect(study, detectable)}; and it misses one "
        f"that many controls share.{advice}"
    ]


def of_interference(study: MonitoredEffects, level: float) -> list[str]:
    if (ring := study._posterior.next_ring) is None:
        is_expected = study.fit.panel.networks and len(study.controls)
        skipped = [f"The nearest controls were not tested together: {study._why_not_pooled}."] if is_expected else []
        return _of_single_controls(study) + skipped
    if ring.p_value < RING_LEVEL:
        return []  # it is a warning
    detectable = ring.detectable(RING_LEVEL, POWER)
    return [
        f"No spillover was detected in {_ring(study, ring)}: together they {_moved(study, ring, level)}. The test has "
        f"{POWER:.0%} power for a spillover of {_amount(study, detectable)}"
        f"{_beside_the_direct_effect(study, detectable)}."
    ]


def further_hops(study: MonitoredEffects) -> dict[str, int]:
    """The options that take the next ring as exposed, if it moved."""
    if (ring := study._posterior.next_ring) is None or ring.p_value >= RING_LEVEL:
        return {}
    needed = study._model.min_donors if isinstance(study._model, SyntheticControl) else SyntheticControl.min_donors
    return {"exposure_hops": study._model.reach + 1} | ({"min_donors": ring.donors} if ring.donors < needed else {})


def spillover_onto_controls(study: MonitoredEffects, level: float) -> list[str]:
    if not (options := further_hops(study)) or (ring := study._posterior.next_ring) is None:
        return []
    remedy = f"Run it again with {' and '.join(f'`{name}={value}`' for name, value in options.items())}"
    if not isinstance(study._model, SyntheticControl):
        remedy += ", as a `SyntheticControl` without parents"
    if not ring.donors:
        remedy += ", which leaves no donor, and forecasts each series from its own past"
    return [
        f"The intervention seems to have reached {_ring(study, ring)}: together they {_moved(study, ring, level)}. "
        f"They are donors, so the effects are biased, and the total leaves theirs out. {remedy}."
    ]
