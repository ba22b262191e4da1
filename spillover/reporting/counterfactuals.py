"""What a counterfactual adds to its fit's digest."""

from dataclasses import replace

import pandas as pd

from spillover.analysis import plots
from spillover.analysis.causal import Counterfactual
from spillover.analysis.structure import Structure
from spillover.data.errors import counted
from spillover.reporting.digest import DOUBT, Digest, as_text


def with_effects(digest: Digest, study: Counterfactual, level: float) -> Digest:
    summary = study.summary(level=level)
    differences = study.mean_difference(level=level)
    check = study.interference()
    clearest = list(summary.index[:3])
    scale = digest.facts["options"]["scale"]
    readings = {
        "baseline": study.monitor(against="baseline"),
        "counterfactual model": study.monitor(against="counterfactual"),
    }
    files = {
        "counterfactual": study.paths(level=level),
        "effects": study.effects(level=level),
        "cumulative_effects": study.effects(cumulative=True, level=level),
        "relative_effects": study.effects(relative=True, level=level),
        "cumulative_relative_effects": study.effects(cumulative=True, relative=True, level=level),
        "mean_difference": differences,
        "monitor": study.monitor(),
        "monitor_shares": study.monitor_shares(),
        "interference": check,
        "parents": Structure(study.fit).edges(),
    }
    checks = {
        "Smallest effective share of the counterfactual's samples": f"{study.effective_share:.0%}",
        "Controls that departed from their forecasts": f"{check['suspect'].sum()} of {len(check)}",
    }
    return replace(
        digest,
        subtitle=f"{len(study.treated):,} treated series and {counted(len(study.controls), 'control')}; "
        f"effects on the {scale} scale. {digest.subtitle}",
        findings=study.findings(level=level),
        figures={
            "Observed against counterfactual": lambda: study.plot(level=level),
            "The effect without the noise": lambda: plots.by_node(
                differences, clearest, "The outcome-adaptive model's mean less the counterfactual model's"
            ),
            "Did the relationships change?": lambda: plots.monitors(readings),
            "Coefficients under both models": lambda: plots.both_models(study.coefficients(level=level), clearest[0]),
        },
        table=as_text(summary.drop(columns="rows").rename(columns={"probability_positive": "P(>0)"})),
        caption=f"Effects summed over the affected rows, with {level:.0%} intervals; "
        "'relative' is a fraction of the counterfactual.",
        verdict=DOUBT if study.warnings else "The samples held up, and no control departed from its forecasts.",
        warnings=study.warnings,
        notes=study.notes,
        facts=digest.facts
        | {
            "effects": summary.to_dict("index"),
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
