"""Digests of what is made from a fit's dynamics, and of the simulation study."""

from functools import partial
from math import ceil
from typing import Any, NamedTuple
from warnings import catch_warnings

import pandas as pd

from spillover.analysis import plots, study
from spillover.analysis.shocks import impacts
from spillover.analysis.shocks.impulses import Impulse
from spillover.analysis.shocks.spillovers import Spillovers
from spillover.data.errors import StatisticalWarning, counted
from spillover.data.variables import by_variable
from spillover.inference.wording.base import number, stated
from spillover.models.core.findings import Interval
from spillover.reporting import trust
from spillover.reporting.digest import Digest, Figures, Plot, Standing, Table, Trust, as_text
from spillover.reporting.units import unit_of

_MOST_PAIRWISE = 1000  # nodes, past which a matrix of every pair for each draw takes too much memory
_MOST_STEPS = 100  # analysed by default, which is enough for a plot
_FEWEST_STEPS = 10  # likewise, however large the panel
_BUDGET = 3 * 10**6  # time steps x pairs by default, which keeps the command to seconds
_NOT_CASES = (
    "Connectedness is a share of variance, not of cases. For the share of cases from neighbours, see a NetworkVAR's "
    "fit.components(), or components.csv in its run."
)
_PREDICTIVE = "These are the model's own dynamics: prediction, not proof of cause."


def _grows(total: pd.DataFrame) -> bool:
    sizes = total["mean"].abs().groupby(total["horizon"]).sum().to_numpy()
    return len(sizes) > 3 and sizes[-1] - sizes[-2] > 1.001 * abs(sizes[-2] - sizes[-3]) and sizes[-1] > sizes[0]


def of_impulse(found: Impulse, name: str, checked: bool = True) -> Digest:
    fit, panel, aggregate = found._fit, found._panel, found.aggregate()
    total = aggregate[aggregate["series"] == "sum"].drop(columns="series")
    total = total.set_index(list(total.columns[:-3]))
    files = {"impulse": found.summary(), "impulse_total": found.total(), "impulse_aggregate": aggregate}
    if found.is_linear and "change" in found.total():
        files["impulse_bounds"] = found.bounds()
    warnings = trust.ranked_warnings(fit)
    if any(map(_grows, found._totals().values())):
        warnings.append(
            "The response is still growing at the last horizon. 'spillover analyze' tests for explosive dynamics."
        )
    span = counted(aggregate["horizon"].max(), panel.calendar.noun(panel.times))
    unit, on_transmission = unit_of(panel), fit._caveat_on_shocks(found.level) if fit else []
    return Digest(
        title=f"{name}: impulse response",
        subtitle=f"{found._shock}, followed for {span}. Units: {unit}.",
        findings=found.findings(),
        n_answers=2,
        figures={"Where the shock goes": Plot(found.plot, "impulse", unit)},
        table=Table(
            as_text(total),
            f"The response summed over all nodes, with {found.level:.0%} intervals.",
            "impulse_aggregate",
        ),
        trust=trust.of_result(trust.Answer.SHOCK, trust.checks_of(fit, checked), warnings),
        caveats=on_transmission or [_PREDICTIVE],
        warnings=warnings,
        screening=panel.screen(),
        titles=panel._titles,
        notes=list(found.notes),
        facts={
            "name": name,
            "node": found.node,
            "time": found.time,
            "size": found.size,
            "generalized": found.is_generalized,
            "level": found.level,
            "sum": total.reset_index().to_dict("records"),
        },
        files=files,
    )


class _Impacts(NamedTuple):
    tables: dict[str, pd.DataFrame]  # by covariate
    findings: list[str]
    warnings: list[str]
    notes: list[str]


def _of_impacts(found: pd.DataFrame, covariate: str, variable: str, level: float) -> list[str]:
    target = f"the average node's {variable}" if variable else "the average node"
    sentences = []
    for horizon, rows in found.dropna(subset="mean").groupby("horizon", sort=False):
        direct, indirect, total = (row for _, row in rows.iterrows())
        split = (
            f"{number(direct['mean'])} directly, and {stated(Interval.of(indirect), level)} from the other nodes' rise"
            if indirect[["lower", "upper"]].any()
            else "all of it directly"
        )
        sentences.append(
            f"In the {horizon}, a lasting unit rise in {covariate} at every node moves {target} by "
            f"{stated(Interval.of(total), level)}: {split}."
        )
    return sentences


def _impacts(source: Spillovers) -> _Impacts:
    found = _Impacts({}, [], [], [])
    for covariate in source._covariates:
        if reason := source._propagation.nonlinear_covariates.get(covariate):
            found.notes.append(f"{covariate} has no direct and indirect effects, since {reason}.")
            continue
        with catch_warnings(action="ignore", category=StatisticalWarning):  # it is among the digest's own
            found.tables[covariate] = table = source.impacts(covariate)
        for variable, rows in by_variable(table).items():
            found.findings.extend(_of_impacts(rows, covariate, variable, source.level))
        found.warnings.extend(filter(None, [impacts.caution(table, covariate)]))
    return found


def of_spillovers(
    source: Spillovers,
    name: str,
    horizon: int,
    every: int | None,
    groups: Any,
    network: Any,
    discount: float | None = None,
    checked: bool = True,
) -> Digest:
    fit, level = source.fit, source.level
    size = len(fit.panel.nodes)
    if every is None:
        every = ceil(len(fit.times) / min(max(_BUDGET // size**2, _FEWEST_STEPS), _MOST_STEPS))
    stability = source.stability(every=every)
    aggregate = source.aggregate(groups, every=every)
    radius = stability[stability["measure"] == "spectral_radius"].drop(columns="measure")
    last = radius.iloc[-1]
    findings, notes = [], []
    figures: Figures = {}
    files = {"stability": stability, "aggregate": aggregate.coefficients, "aggregate_remainder": aggregate.remainder}
    table, caption, file = radius.set_index("time")[-5:], "The spectral radius at the last time steps.", "stability"
    if size <= _MOST_PAIRWISE:
        linked, effects = source.connectedness(horizon, every=every, discount=discount), source.effects(horizon)
        files |= {"connectedness": linked.total, "connectedness_by_node": linked.by_node, "node_effects": effects}
        files["connectedness_table"] = linked.table().reset_index(allow_duplicates=True)
        findings += linked.findings()
        if not fit._posterior.family.is_continuous:
            findings.append(_NOT_CASES)
        table = linked.summary().join(
            effects.pivot(index="node", columns="effect", values="mean")[["direct", "indirect"]]
        )
        file = "connectedness_by_node"
        caption = (
            "At the last time step: shares of forecast-error variance given and received, and the summed effects of "
            "a unit shock."
        )
        figures |= {
            "Connectedness": Plot(linked.plot, "connectedness", "share of variance"),
            "Shares of forecast-error variance, given and received": Plot(
                partial(plots.influence, linked.summary().reset_index(), "shares of forecast-error variance"), file
            ),
        }
    else:
        notes.append(
            f"Connectedness and effects by node take every pair, and are left out past {_MOST_PAIRWISE:,} nodes."
        )
    covariates = _impacts(source)
    findings += covariates.findings
    if covariates.tables:
        files["impacts"] = pd.concat(covariates.tables, names=["covariate"]).reset_index("covariate")
        drawn = {
            f"{covariate} on {variable}" if variable else covariate: rows
            for covariate, whole in covariates.tables.items()
            for variable, rows in by_variable(whole).items()
        }
        figures["Impacts of the covariates"] = Plot(partial(plots.impacts, drawn, level), "impacts", unit_of(fit.panel))
    findings.append(
        f"A shock is multiplied by {number(last['mean'])} each step ({level:.0%} interval {number(last['lower'])} to "
        f"{number(last['upper'])})."
    )
    figures |= {
        "Stability": Plot(partial(plots.stability, stability, level), "stability", "factor per time step"),
        "Aggregates": Plot(aggregate.plot, "aggregate", "coefficient"),
    }
    findings += aggregate.findings()
    if network is not None:
        files["sensitivity"] = shift = source.sensitivity(network, every=every)
        findings.append(
            f"The other network shifts the one-step predictor by {number(shift['mean'].mean())} in norm; its "
            f"bound is {number(shift['bound'].mean())}."
        )
        figures["Sensitivity to the network"] = Plot(
            partial(plots.over_time, {"Norm of the shift": shift}, f"Mean and {level:.0%} interval"), "sensitivity"
        )
    warnings = [*trust.ranked_warnings(fit), *covariates.warnings]
    if last["probability"] > 0.5:
        warnings.append(
            "The model is probably explosive at the end, so long horizons mean little. See 'spillover check'."
        )
    return Digest(
        title=f"{name}: connectedness",
        subtitle=(
            f"{counted(len(fit.panel._sites), 'node')}, at {counted(len(radius), 'time step')} of {len(fit.times):,}, "
            f"{counted(horizon, 'step')} ahead."
        ),
        findings=findings,
        figures=figures,
        table=Table(as_text(table, fit.panel._titles), caption, file),
        trust=trust.of_result(trust.Answer.SHOCK, trust.checks_of(fit, checked), warnings),
        caveats=fit._caveat_on_shocks(level) or [_PREDICTIVE],
        titles=fit.panel._titles,
        warnings=warnings,
        screening=fit.panel.screen(),
        notes=source.notes + covariates.notes + notes + fit._caveat_on_shocks(level),
        facts={
            "name": name,
            "horizon": horizon,
            "level": level,
            "every": every,
            "explosive_probability": last["probability"],
        },
        files=files,
    )


def of_study(scores: pd.DataFrame) -> Digest:
    panels = scores.drop_duplicates([*study.FACTORS, "replication"])
    is_stable = scores["multiplier"] < study.EXPLOSIVE_FROM
    gains = study.gains(scores[is_stable] if is_stable.any() else scores, ["observed", "horizon"])
    gains = gains.sort_values("observed", key=lambda kinds: kinds.map(study.OBSERVED.index), kind="stable")
    notes = []
    if is_stable.nunique() > 1:
        notes.append("The explosive panels would swamp these means, so they are only in the files.")
    findings = [
        f"With the {kind} network, the MSE differs from that without one by "
        + ", ".join(f"{row.relative_mse:+.1%} at horizon {row.horizon}" for row in own.itertuples()) + "."
        for kind, own in gains.groupby("observed", sort=False)
    ]  # fmt: skip
    return Digest(
        title="Simulation study",
        subtitle=f"{counted(len(panels), 'panel')}, which took {panels['seconds'].sum():,.0f} CPU seconds.",
        findings=findings,
        figures={"What the network gains": Plot(partial(plots.gains, gains), "study_gains")},
        table=Table(
            as_text(gains.set_index(["observed", "horizon"])[["mse", "mse_se", "log_score", "log_score_se"]]),
            "The network model less that without a network, with standard errors over the panels.",
            "study_gains",
        ),
        trust=Trust(
            Standing.UNTESTED,
            f"{(panels['warnings'] > 0).sum():,} of the backtests gave a warning; study_scores.csv counts them.",
        ),
        warnings=[],
        notes=notes,
        facts={"panels": len(panels), "cpu_seconds": panels["seconds"].sum()},
        files={"study_scores": scores, "study_gains": study.gains(scores, [*study.FACTORS, "horizon"])},
    )
