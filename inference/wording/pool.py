"""Sentences on the automatic pool."""

from spillover.data.errors import counted, listing
from spillover.inference.wording.base import sentences
from spillover.models.auto.posterior import NetworkGain, PoolChoice

_CLEAR_GAIN = 2  # standard errors, from which the network is said to have helped or hurt
_N_HEAVIEST = 3  # candidates that are named; pool.csv has them all


@sentences.register
def _network_gain(finding: NetworkGain, level: float, step: str) -> list[str]:
    gain, margin = finding.gain, _CLEAR_GAIN * finding.se
    verb = "helped" if gain > margin else "hurt" if gain < -margin else "added nothing clear to"
    return [
        f"The network {verb} the forecasts: over the later half of the panel it changed the one-step log score by "
        f"{gain:+.3f} ± {finding.se:.3f} per observation."
    ]


@sentences.register
def _pool_choice(finding: PoolChoice, level: float, step: str) -> list[str]:
    weights, season = finding.weights, "no season"
    if finding.season:
        season = f"a season of {finding.season:g} {step}s with {counted(finding.harmonics, 'harmonic')}"
    heaviest = sorted(weights, key=lambda name: -weights[name])[:_N_HEAVIEST]
    text = f"Chose the {finding.family} family and {season}, and "
    if len(weights) == 1:
        text += "kept only the simplest network VAR, since such models forecast this panel poorly"
    else:
        text += f"pooled {len(weights)} network VARs. The heaviest: "
        text += "; ".join(f"{name} ({weights[name]:.0%})" for name in heaviest)
    if direct := finding.direct:
        scales = listing(each.name for each in direct.scales)
        text += f". The forecasts add a regression for each horizon, on {scales}"
        periods = [f"{each.period} {step}s" + " by type of day" * each.by_day_type for each in direct.seasons]
        text += f", with each node's profile over {listing(periods)}" if periods else ""
        text += ", and the effects of holidays" * finding.has_holidays
    return [f"{text}."]
