"""What a counterfactual adds to its fit's digest."""

from dataclasses import replace
from functools import partial

import pandas as pd

from spillover.analysis import plots
from spillover.analysis.causal import events
from spillover.analysis.causal import findings as effect_findings
from spillover.analysis.causal.counterfactual import Counterfactual
from spillover.analysis.causal.placebos import ControlRecord
from spillover.analysis.networks.structure import Structure
from spillover.data.errors import InputError, counted, listing
from spillover.data.panel import Panel
from spillover.inference import screening
from spillover.inference.wording.base import number
from spillover.models.counterfactual.synthetic_control import SyntheticControl
from spillover.reporting import trust
from spillover.reporting.digest import Digest, Figures, Plot, Standing, Table, as_text
from spillover.reporting.maps import atlas
from spillover.reporting.units import unit_of

_PASSED = "No check of the design failed. The findings say how large a spillover the checks could have seen."
_IF_UNAFFECTED = (
    "It is the intervention's effect only if the controls were unaffected, and nothing else befell the treated."
)
_FALSE_ALARMS = 3  # all the rehearsals; they overlap, so fewer can be chance
_MOST_BACKDATED = 100_000  # observations, past which the leads' second analysis would be a long wait


def _by_period(study: Counterfactual, scale: str | None, level: float) -> dict[str, pd.DataFrame]:
    periods = ("during", "after") if study._has_ended else ("during",)
    return {period: study.by_exposure(period=period, scale=scale, level=level) for period in periods}


def _files(study: Counterfactual, level: float) -> dict[str, pd.DataFrame]:
    rings = pd.concat(_by_period(study, None, level), names=["period"]).reset_index()
    pooled = {"pooled_interference": study.interference(pooled=True, level=level)} if study._posterior.next_ring else {}
    return pooled | {
        "by_exposure": rings,
        "counterfactual": study.paths(level=level),
        "effects": study.effects(level=level),
        "cumulative_effects": study.effects(cumulative=True, level=level),
        "relative_effects": study.effects(relative=True, level=level),
        "cumulative_relative_effects": study.effects(cumulative=True, relative=True, level=level),
        "mean_difference": study.mean_difference(level=level),
        "monitor": study.monitor(),
        "monitor_shares": study.monitor_shares(),
        "interference": study.interference(),
        "parents": Structure(study.fit).edges(),
        "total_effect": study.total(level=level),
        "control_weights": study.weights(level=level),
    }


def _step(study: Counterfactual) -> str:
    return study.fit.panel.calendar.noun(study.fit.panel.times)


def _with_event_study(digest: Digest, study: Counterfactual, level: float) -> Digest:
    scale, count, leads = study._own_scale(), events.number_of_leads(study, None), None
    reason = "the pre-period is too short."
    if study.fit.panel.values.size > _MOST_BACKDATED:
        count, reason = 0, "the panel is large. `event_study()` runs them in Python."
    try:
        leads = study._leads(count, scale) if count else None
    except InputError as error:
        reason = str(error)
    if leads is None or not leads.by_time.counts.any():
        digest = replace(
            digest, notes=[*digest.notes, f"The event study has no leads to check pre-trends by: {reason}"]
        )
    else:
        *first, monitor = digest.findings
        findings = [*first, effect_findings.of_leads(leads.average, count, _step(study), level), monitor]
        digest = replace(digest, findings=findings, warnings=digest.warnings + effect_findings.pre_trend(leads.average))
    own = study._model.scale
    table = events.table(study, study._leads(count, own) if leads else None, own, level)
    first_figure, *others = digest.figures.items()
    figure = Plot(
        lambda: plots.event_study(events.table(study, leads, scale, level), _step(study), level),
        "event_study",
        unit_of(study.fit.panel, scale),
    )
    files = digest.files | {"event_study": table.reset_index()}
    return replace(digest, figures=dict([first_figure, ("Event study", figure), *others]), files=files)


def _figures(
    study: Counterfactual, files: dict[str, pd.DataFrame], record: ControlRecord | None, level: float
) -> Figures:
    scale = study._own_scale()
    clearest, unit = study._clearest(scale), unit_of(study.fit.panel, scale)
    figures: Figures = {
        "Observed against counterfactual": Plot(
            partial(study._figure, None, scale, level, record), "counterfactual", unit
        )
    }
    if len(study.exposed) or study._has_ended:
        figures["Effects by ring" if len(study.exposed) else "During and after"] = Plot(
            lambda: plots.by_ring(_by_period(study, scale, level), _step(study), level), "by_exposure", unit
        )
    if len(files["control_weights"]):
        figures["The donors' coefficients"] = Plot(
            partial(plots.donors, files["control_weights"], clearest, level), "control_weights"
        )
    caption = "The outcome-adaptive model's mean less the counterfactual model's"
    figures["The effect without the noise"] = Plot(
        partial(plots.by_node, files["mean_difference"], clearest, caption),
        "mean_difference",
        unit_of(study.fit.panel),
    )
    rivals = {"baseline": "baseline", "counterfactual model": "counterfactual"}
    figures["Did the relationships change?"] = Plot(
        lambda: plots.monitors({title: study.monitor(against=rival) for title, rival in rivals.items()}), "monitor"
    )
    if study._posterior.has_coefficient_paths:
        figures["Coefficients under both models"] = Plot(
            lambda: plots.both_models(study.coefficients(level=level), clearest[0]),
            "counterfactual_coefficients",
            "coefficient",
        )
    return figures


def with_effects(digest: Digest, study: Counterfactual, level: float, checked: bool) -> Digest:
    """Unless it is `checked`, an estimator with no placebos of its own is not run again on the controls."""
    own_scale, scale = study._own_scale(), digest.facts["options"]["scale"]
    summary, files = study.summary(scale=own_scale, level=level), _files(study, level)
    findings, warnings, notes = study.findings(level=level), list(study.warnings), study.notes
    record = study._own_record(level)
    if checked and record is None:
        record = ControlRecord.by_rerunning(study, level)
        findings[-1:-1] = effect_findings.of_placebos(record, level)
        warnings += effect_findings.too_many_misses(record, level)
    if record is None or not len(record.missed):
        notes.append("The controls' placebos were not run. --placebos runs them, given two controls or more.")
    suspects = files["interference"]["suspect"]
    checks = {
        "Smallest effective share of the counterfactual's samples": f"{study.effective_share:.0%}",
        "Controls that departed from their forecasts": f"{suspects.sum()} of {len(suspects)}",
    }
    method = digest.method.replace(study.fit.model.describe(), study._posterior.title)
    exposed = f", {len(study.exposed):,} exposed" if len(study.exposed) else ""
    panel = study.fit.panel
    digest = replace(
        digest,
        atlas=partial(atlas.of_effects, study, level) if panel.networks or panel.places else None,
        subtitle=f"{len(study.treated):,} treated series{exposed} and {counted(len(study.controls), 'control')}. "
        f"{digest.subtitle}",
        method=f"{method} The files have effects on the {scale} scale.",
        title=f"{digest.title}: the effect of the intervention",
        n_answers=1 + bool(len(study.exposed)),
        caveats=[_IF_UNAFFECTED],
        findings=findings,
        figures=_figures(study, files, record, level),
        table=Table(
            as_text(summary.drop(columns="rows").rename(columns={"probability_positive": "P(>0)"}), panel._titles),
            f"Effects summed over the time under treatment, on the {own_scale} scale, with {level:.0%} intervals; "
            "'relative' is a fraction of the counterfactual.",
            "cumulative_effects",
        ),
        warnings=warnings,
        notes=notes,
        facts=digest.facts
        | {
            "effects": study.summary(level=level).to_dict("index"),
            "placebos_run": 0 if record is None else len(record.missed),
            "placebos_missed": 0 if record is None else int(record.missed.sum()),
            "placebos_that_missed": [] if record is None else list(record.missed.index[record.missed]),
            "by_exposure": {name: each.to_dict("index") for name, each in _by_period(study, None, level).items()},
            "exposed": list(study.exposed),
            "controls": list(study.controls),
            "scale": scale,
            "monitor_probability": files["monitor"]["probability"].iloc[-1],
            "min_effective_share": study.effective_share,
        },
        files=digest.files | files,
        checks=checks | digest.checks,
        assumptions=study.assumptions,
    )
    digest = _with_event_study(digest, study, level)
    return replace(digest, trust=trust.of_warnings(digest.warnings, _PASSED))


def with_placebos(digest: Digest, placebos: pd.DataFrame) -> Digest:
    found = (
        ((placebos["lower"] > 0) | (placebos["upper"] < 0)).groupby(placebos["kind"], sort=False).agg(["sum", "size"])
    )
    where = {"time": "with the intervention moved earlier", "series": "with a control as treated"}
    counts = " and ".join(f"{row['sum']} of {row['size']} {where[str(kind)]}" for kind, row in found.iterrows())
    sentence = f"Placebos show a false effect in {counts}; chance would give {1 - digest.facts['level']:.0%}."
    warnings = list(digest.warnings)
    if placebos["doubtful"].any():
        warnings.append("Some placebos, marked 'doubtful', had sampling trouble. Use more samples.")
    return replace(
        digest,
        findings=[*digest.findings, sentence],
        warnings=warnings,
        trust=trust.of_warnings(warnings, _PASSED),
        files=digest.files | {"placebos": placebos},
    )


def of_power(table: pd.DataFrame, panel: Panel, rows: int, hops: int, level: float, power: float) -> Digest:
    def sentence(name: str, row: pd.Series, each: str) -> str:
        share = "" if pd.isna(row["relative"]) else f", or {row['relative']:.1%},"
        return (
            f"A lasting rise in {name} of {number(row['per_row'])} per {each}time step{share} would put the "
            f"{level:.0%} interval above zero with probability {power:.2f}."
        )

    findings = [sentence("the treated series' total" if len(table) > 1 else table.index[0], table.iloc[-1], "")]
    if hops:
        names = ["the treated series", *(f"the series {counted(hop, 'hop')} away" for hop in range(1, hops + 1))]
        rings = zip(names, table.tail(hops + 1).iterrows(), strict=True)
        findings = [sentence(name, row, "series and ") for name, (_, row) in rings if row["rehearsals"]]
    warnings = screening.remarks(SyntheticControl(), panel).warnings
    alarms, rehearsals = table[["false_alarms", "rehearsals"]].iloc[-1]
    caveats = [f"Of {rehearsals:.0f} rehearsals with no effect, {alarms:.0f} found one."] * bool(alarms)
    if len(failing := table.index[table["false_alarms"] >= _FALSE_ALARMS]):
        warnings.append(
            f"Every rehearsal found an effect on {listing(failing)}, where there should be none. If something did "
            "happen at the panel's end, cut the panel before it; otherwise these controls do not suit."
        )
    return Digest(
        title="Detectable effect",
        subtitle=f"An experiment of {counted(rows, 'time step')}, rehearsed at the panel's end.",
        findings=findings,
        figures={},
        n_answers=len(findings),
        caveats=caveats,
        table=Table(as_text(table), "In the original units; 'relative' is a fraction of the counterfactual.", "power"),
        trust=trust.of_warnings(
            warnings,
            "A rehearsal learns from less data than the real analysis will, so this errs on the large side.",
            Standing.UNTESTED,
        ),
        warnings=warnings,
        screening=panel.screen(),
        notes=[],
        facts={"rows": rows, "level": level, "power": power, "effects": table.to_dict("index")},
        files={"power": table.reset_index()},
    )
