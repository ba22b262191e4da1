"""What a counterfactual adds to its fit's digest."""

from dataclasses import replace

import pandas as pd

from spillover.analysis import plots
from spillover.analysis.causal import findings as effect_findings
from spillover.analysis.causal.counterfactual import NAMED, Counterfactual
from spillover.analysis.causal.placebos import ControlRecord
from spillover.analysis.networks.structure import Structure
from spillover.data.errors import counted
from spillover.inference.wording.base import number
from spillover.reporting.digest import UNRELIABLE, Digest, Figures, as_text


def _files(study: Counterfactual, level: float) -> dict[str, pd.DataFrame]:
    return {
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


def _figures(
    study: Counterfactual, files: dict[str, pd.DataFrame], record: ControlRecord | None, level: float
) -> Figures:
    scale = study._own_scale()
    clearest = list(study.summary(scale=scale, level=level).index[:NAMED])
    figures: Figures = {"Observed against counterfactual": lambda: study._figure(None, scale, level, record)}
    if len(files["control_weights"]):
        figures["Donor weights"] = lambda: plots.donors(files["control_weights"], clearest, level)
    figures["The effect without the noise"] = lambda: plots.by_node(
        files["mean_difference"], clearest, "The outcome-adaptive model's mean less the counterfactual model's"
    )
    figures["Did the relationships change?"] = lambda: plots.monitors(
        {"baseline": study.monitor(against="baseline"), "counterfactual model": study.monitor(against="counterfactual")}
    )
    if study._posterior.has_coefficient_paths:
        figures["Coefficients under both models"] = lambda: plots.both_models(
            study.coefficients(level=level), clearest[0]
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
    method = digest.subtitle.replace(study.fit.model.describe(), study._posterior.title)
    return replace(
        digest,
        subtitle=f"{len(study.treated):,} treated series and {counted(len(study.controls), 'control')}; "
        f"the files have effects on the {scale} scale. {method}",
        findings=findings,
        figures=_figures(study, files, record, level),
        table=as_text(summary.drop(columns="rows").rename(columns={"probability_positive": "P(>0)"})),
        caption=f"Effects summed over the post-period, on the {own_scale} scale, with {level:.0%} intervals; "
        "'relative' is a fraction of the counterfactual.",
        verdict=UNRELIABLE if warnings else "No influential control shows a sign of having been affected.",
        warnings=warnings,
        notes=notes,
        facts=digest.facts
        | {
            "effects": study.summary(level=level).to_dict("index"),
            "placebos_run": 0 if record is None else len(record.missed),
            "placebos_missed": 0 if record is None else int(record.missed.sum()),
            "controls": list(study.controls),
            "scale": scale,
            "monitor_probability": files["monitor"]["probability"].iloc[-1],
            "min_effective_share": study.effective_share,
        },
        files=digest.files | files,
        checks=checks | digest.checks,
        assumptions=study.assumptions,
    )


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
        files=digest.files | {"placebos": placebos},
    )


def of_power(table: pd.DataFrame, rows: int, level: float, power: float) -> Digest:
    last = table.iloc[-1]
    name = "the treated series' total" if len(table) > 1 else table.index[0]
    share = "" if pd.isna(last["relative"]) else f", or {last['relative']:.1%},"
    return Digest(
        title="Detectable effect",
        subtitle=f"An experiment of {counted(rows, 'time step')}, rehearsed at the panel's end.",
        findings=[
            f"A lasting rise in {name} of {number(last['per_row'])} per time step{share} would put the {level:.0%} "
            f"interval above zero with probability {power:.2f}."
        ],
        figures={},
        table=as_text(table),
        caption="In the original units; 'relative' is a fraction of the counterfactual.",
        verdict="A rehearsal learns from less data than the real analysis will, so this errs on the large side.",
        warnings=[],
        notes=[],
        facts={"rows": rows, "level": level, "power": power, "effects": table.to_dict("index")},
        files={"power": table.reset_index()},
    )
