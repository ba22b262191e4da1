"""A result put into words and small tables once, for the terminal, the JSON summary and the report."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.analysis import plots as analysis_plots
from spillover.analysis.causal import Counterfactual
from spillover.analysis.learned import LearnedNetwork
from spillover.analysis.structure import Structure
from spillover.data.errors import counted
from spillover.inference import plots
from spillover.inference.diagnostics import LEAST_ESS, MOST_RHAT
from spillover.inference.forecasting import Forecast
from spillover.inference.result import Fit
from spillover.models.sgdlm.intervention import Intervention
from spillover.models.summaries import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBT = "Do not rely on this fit as it stands: see the warnings."


@dataclass(frozen=True)
class Digest:
    title: str
    subtitle: str
    findings: list[str]
    figures: dict[str, Callable[[], "Figure"]]  # by heading; drawn only for a report
    table: pd.DataFrame  # of text
    caption: str
    verdict: str
    warnings: list[str]
    notes: list[str]
    facts: dict[str, Any]
    files: dict[str, pd.DataFrame]
    checks: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    is_sound: bool = True  # apart from the warnings


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis=1, how="all").map(number).reset_index().astype(str)


def _extent(fit: Fit) -> str:
    first, last = fit.times.astype(str)[[0, -1]]
    transform = fit.panel.transform
    steps = [transform.kind] * (transform.kind != "none") + ["standardised"] * (transform.centre is not None)
    scale = f" ({', '.join(steps)})" if steps else ""
    return f"{counted(len(fit.panel.nodes), 'node')}, {counted(len(fit.times), 'row')} from {first} to {last}{scale}"


def _engine(fit: Fit) -> str:
    return {"nuts": "NUTS", "filter": "filter"}.get(fit.method, f"the {fit.method} filter")


def _checks(fit: Fit) -> tuple[str, dict[str, str]]:
    """A one-line verdict on the inference, and the figures behind it."""
    checks, verdict = {}, "The filter ran without trouble."
    if fit.evidence:
        checks["Log evidence"] = f"{fit.evidence.value:.2f} ± {fit.evidence.se:.2f}: {fit.evidence.method}"
        verdict += f" Log evidence {fit.evidence.value:.2f}."
    if found := fit.diagnostics:
        checks["Largest R-hat"] = f"{found.max_rhat:.3f} (should be below {MOST_RHAT})"
        checks["Fewest effective draws"] = f"{found.min_ess:,.0f} (should be at least {LEAST_ESS})"
        checks["Draws at the largest tree depth"] = f"{found.saturated} (should be 0)"
        checks["Divergences"] = f"{found.divergences} (should be 0)"
        verdict = f"Converged: R-hat {found.max_rhat:.3f}, {found.min_ess:,.0f} effective draws, no divergences."
        if found.weight_share < 1:
            checks["Draws left effective by updates"] = f"{found.weight_share:.0%}"
            verdict += " No refit is due yet."
    checks |= fit.model.checks(fit._estimate) | {"Inference time": f"{fit.seconds:.2f} s", "Seed": str(fit.seed)}
    return _DOUBT if fit.warnings else verdict, checks


def of_run(fit: Fit, name: str, level: float, filtered: bool, every: int = 1) -> Digest:
    """The fit's own digest, with each analysis that its model supports."""
    digest = _of_fit(fit, name, level, filtered or not fit.model.smooths)
    if isinstance(fit.model, Intervention):
        return _with_effects(digest, Counterfactual(fit), level)
    if fit.model.weights(fit._estimate) is not None:
        return _with_network(digest, LearnedNetwork(fit, filtered=filtered), every)
    return digest if fit.model.simultaneous(fit._estimate) is None else _with_structure(digest, Structure(fit), level)


def _with_network(digest: Digest, network: LearnedNetwork, every: int) -> Digest:
    files = {"weights": network.weights(every=every), "communities": network.communities(every=every)}
    files |= {"influence": network.influence(every=every), "learned_edges": network.edges()}
    figures: dict[str, Callable[[], Figure]] = {
        "The network over time": network.plot,
        "Communities": lambda: analysis_plots.communities(files["communities"]),
        **({"Overall strength": lambda: analysis_plots.rho(network.rho())} if "rho" in digest.files else {}),
        "Edges over time": network.plot_edges,
        "Influence at the last row": lambda: analysis_plots.influence(
            files["influence"][-len(network.fit.panel.nodes) :]
        ),
    }
    vague = ["No positive edge stands out, so the communities are mere noise."] * (
        files["learned_edges"]["weight"] <= 0
    ).all().item()
    facts = digest.facts | {"every": every}
    return replace(
        digest, figures=figures | digest.figures, facts=facts, files=digest.files | files, notes=digest.notes + vague
    )


def _with_structure(digest: Digest, structure: Structure, level: float) -> Digest:
    factors, sets = structure.factors(level=level), structure.parental_sets()
    files = digest.files | {"factors": factors, "parents": structure.edges()}
    if not sets:
        return replace(digest, files=files)
    count = structure.factor_count()
    figures: dict[str, Callable[[], Figure]] = {"Who moves with whom, at the last row": structure.plot}
    if len(factors):
        figures["Factors"] = lambda: analysis_plots.factors(factors, level)
    return replace(
        digest,
        findings=[
            *digest.findings,
            f"The graph implies {counted(count, 'factor')} in {counted(len(sets), 'common parental set')}.",
        ],
        figures=figures | digest.figures,
        notes=digest.notes + structure.notes,
        facts=digest.facts | {"factors": count, "parental_sets": sets},
        files=files,
    )


def _with_effects(digest: Digest, study: Counterfactual, level: float) -> Digest:
    summary, differences, check = study.summary(level=level), study.mean_difference(level=level), study.interference()
    clearest, scale = list(summary.index[:3]), digest.facts["options"]["scale"]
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
            "The effect without the noise": lambda: analysis_plots.by_node(
                differences, clearest, "The outcome-adaptive model's mean less the counterfactual model's"
            ),
            "Did the relationships change?": lambda: analysis_plots.monitors(readings),
            "Coefficients under both models": lambda: analysis_plots.both_models(
                study.coefficients(level=level), clearest[0]
            ),
        },
        table=as_text(summary.drop(columns="rows").rename(columns={"probability_positive": "P(>0)"})),
        caption=f"Effects summed over the affected rows, with {level:.0%} intervals; "
        "'relative' is a fraction of the counterfactual.",
        verdict=_DOUBT if study.warnings else "The samples held up, and no control departed from its forecasts.",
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
    warnings = ["Some placebos, marked 'doubtful', had sampling trouble. Use more samples."] * bool(
        placebos["doubtful"].any()
    )
    return replace(
        digest,
        findings=[*digest.findings, sentence],
        warnings=digest.warnings + warnings,
        files=digest.files | {"placebos": placebos},
    )


def _of_fit(fit: Fit, name: str, level: float, filtered: bool) -> Digest:
    summary, files = fit.summary(level=level), fit.tables(level=level, filtered=filtered)
    verdict, checks = _checks(fit)
    if getattr(fit.model, "totals", None):
        files["missing"] = fit.missing(level=level)
    facts = {
        "name": name,
        "model": type(fit.model).__name__,
        "options": fit.model.options(),
        "method": fit.method,
        "seed": fit.seed,
        "nodes": len(fit.panel.nodes),
        "rows": len(fit.times),
        "last_time": fit.times.astype(str)[-1],
        "missing_cells": int(np.isnan(fit.panel.original).sum()),
        "log_evidence": fit.log_evidence,
        "log_evidence_se": fit.evidence and fit.evidence.se,
        "log_evidence_method": fit.evidence and fit.evidence.method,
        "seconds": fit.seconds,
        **({**asdict(fit.diagnostics), "refit_due": fit.diagnostics.refit_due} if fit.diagnostics else {}),
        "level": level,
        "filtered": filtered,
        "parameters": summary.to_dict("index"),
    }
    given = "the rows up to each" if filtered else "all rows"
    return Digest(
        title=name,
        subtitle=f"{fit.model.describe()}, by {_engine(fit)}. {_extent(fit)}.",
        findings=fit.findings(level=level),
        figures={
            f"Coefficients over time, given {given}": lambda: plots.paths(files["coefficients"], level),
            **({f"Breaks, given {given}": lambda: plots.breaks(files["breaks"])} if "breaks" in files else {}),
            **({"The pool's weights": lambda: plots.pool(files["pool"])} if "pool" in files else {}),
            **(
                {
                    "The edges' coefficients": lambda: plots.paths(
                        files["edge_coefficients"].rename(columns={"edge_term": "coefficient"}), level
                    )
                }
                if "edge_coefficients" in files
                else {}
            ),
            "The data": lambda: plots.spread(fit.panel.to_frame()),
        },
        table=as_text(summary.rename(columns={"probability_moves": "P(moves)"})),
        caption=f"Values at the last row, with {level:.0%} intervals.",
        verdict=verdict,
        warnings=fit.warnings,
        notes=list(fit.notes),
        facts=facts,
        files=files,
        checks=checks,
    )


def of_forecast(forecast: Forecast, fit: Fit, name: str, level: float) -> Digest:
    count, horizon, nodes = forecast.values.shape
    total, labels = forecast.total(), forecast.times.astype(str)
    average = total.summary(level=level)[["mean", "median", "lower", "upper"]].set_axis(labels.rename("time")) / nodes
    last, latest = average.iloc[-1], total.history.iloc[-1, 0] / nodes
    finding = (
        f"The average node is forecast at {number(last['median'])} in {labels[-1]} ({level:.0%} interval "
        f"{number(last['lower'])} to {number(last['upper'])})"
        + ("." if np.isnan(latest) else f", against {number(latest)} in {fit.times.astype(str)[-1]}.")
    )
    scale = "" if fit.panel.transform.is_identity else f", on the {forecast.scale} scale"
    warnings = fit.warnings + forecast.warnings
    return Digest(
        title=f"{name}: forecast",
        subtitle=f"{counted(horizon, 'row')} ahead for {counted(nodes, 'node')}{scale}, "
        f"from {count:,} simulated paths.",
        findings=[finding],
        figures={
            "All nodes together": lambda: total.plot(level=level),
            "Some nodes, large to small": lambda: forecast.plot(level=level),
        },
        table=as_text(average),
        caption="The average over all nodes. forecast.csv has every node.",
        verdict="Treat this forecast with care: see the warnings."
        if warnings
        else "The simulated paths give no cause for a warning.",
        warnings=warnings,
        notes=list(forecast.notes),
        facts={
            "name": name,
            "horizon": horizon,
            "draws": count,
            "scale": forecast.scale,
            "level": level,
            "explosion_probability": forecast.explosion_probability().max(),
            "average": average.reset_index().to_dict("records"),
        },
        files={"forecast": forecast.summary(level=level)},
    )
