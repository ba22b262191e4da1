"""The last step of any forecast, after any scenario has been conditioned on."""

from dataclasses import replace

from spillover.inference.forecasting import Forecast
from spillover.inference.forecasts.coherence import coherent


def finished(raw: Forecast, seed: int) -> Forecast:
    """With its sums coherent, and the incomplete time steps set apart as its nowcast."""
    anchor, notes, scenario = raw._anchor, list(raw.notes), raw._scenario
    values = coherent(raw.values, anchor, scenario.given if scenario else None, seed, notes)
    pending = anchor.panel._n_pending
    if scenario:
        scenario = scenario._replace(free=finished(scenario.free, seed), given=scenario.given[pending:])
    result = replace(raw, values=values[:, pending:], times=raw.times[pending:], notes=notes, _scenario=scenario)
    if not pending:
        return result
    nowcast = replace(
        result, values=values[:, :pending], times=raw.times[:pending], _first_horizon=1 - pending, _scenario=None
    )
    return replace(result, nowcast=nowcast, _anchor=anchor._replace(start=anchor.to_original(nowcast.values)[:, -1:]))
