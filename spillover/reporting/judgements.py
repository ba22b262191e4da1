"""What the terminal, the JSON summary and the HTML report say of checks, comparisons and backtests."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from spillover.data.errors import counted
from spillover.inference.backtesting import stress
from spillover.inference.backtesting.result import Backtest
from spillover.inference.checking.checks import Checks
from spillover.inference.comparison import Comparison
from spillover.inference.results.fit import Fit
from spillover.inference.wording.base import number
from spillover.reporting.digest import Digest, as_text

_CARE = "Treat this with care: see the warnings."


def of_checks(checks: Checks, fit: Fit | None, name: str, respell: Callable[[str], str] = str) -> Digest:
    """`respell` rewrites the options that the remedies name."""
    table = checks.summary()
    table["remedy"] = table["remedy"].map(respell)
    shown = (
        table[["value", "p_value"]].map(number).assign(verdict=table["passed"].map({True: "passed", False: "FAILED"}))
    )
    return Digest(
        title=f"{name}: checks",
        subtitle=f"{fit.model.describe() if fit else 'A fit'}, checked on {counted(len(checks.pit), 'time step')}.",
        findings=checks.findings(),
        figures={"One-step residuals": checks.plot},
        table=shown.reset_index(),
        caption="A check fails only if the departure is both significant and large enough to matter. checks.csv says "
        "what each value measures.",
        verdict="Nothing speaks against this model." if checks.passed else "The model misses something in these data.",
        warnings=[],
        screening=checks._screening,
        notes=checks.notes,
        facts={"name": name, "passed": checks.passed, "checks": table.to_dict("index")},
        files={"checks": table.reset_index()},
        checks=dict(table["finding"]),
        is_sound=checks.passed,
    )


def of_comparison(comparison: Comparison) -> Digest:
    table = comparison.summary()
    shown = table[["log_evidence", "log_evidence_se", "probability", "elpd", "weight"]]
    running = comparison.running.rename_axis(index="time", columns="model").stack().rename("log_evidence")
    return Digest(
        title="Comparison",
        subtitle=f"{counted(len(table), 'fit')} of the same {counted(len(comparison.running), 'time step')}.",
        findings=comparison.findings(),
        figures={"The running evidence": comparison.plot},
        table=shown.map("{:.2f}".format).rename(columns={"log_evidence_se": "se"}).reset_index(),
        caption="Probabilities are from even prior odds. The ELPD and the stacking weights leave the future out.",
        verdict=_CARE if comparison.warnings else "The estimates can be trusted to their standard errors.",
        warnings=comparison.warnings,
        screening=comparison._screening,
        notes=comparison.notes,
        facts={"models": table.to_dict("index")},
        files={"comparison": table.reset_index(), "running_evidence": running.reset_index()},
        checks={f"Evidence of {name}": method for name, method in table["method"].items()},
    )


def _gains_of_first(result: Backtest, models: list[str], by_node: bool) -> pd.DataFrame:
    """Over each other model, as its baselines are."""
    tables = [
        result.gains(other, score=score, by_node=by_node) for other in models[1:] for score in ("mae", "log_score")
    ]
    return pd.concat([table[table["model"] == models[0]] for table in tables])


def of_backtest(result: Backtest, last: int) -> Digest:
    scores = result.scores()
    files = {
        "scores": scores,
        "forecasts": result.forecasts(),
        "node_scores": result.scores(by_node=True),
        "pit": result.pit(),
    }
    if len(models := list(scores["model"].unique())) > 1:
        files |= {"differences": result.differences(), "confidence_set": result.confidence_set()}
        files["gains"] = _gains_of_first(result, models, by_node=False)
        files["node_gains"] = _gains_of_first(result, models, by_node=True)
    if costs := result._costs_of_carrying("mse") + result._costs_of_carrying("log_score"):
        files["future_network"] = pd.concat(costs)
    of_sums = {}
    if result._sums is not None:
        files |= {"total_scores": result.scores(totals=True), "total_forecasts": result.forecasts(totals=True)}
        of_sums["total_scores"] = files["total_scores"].to_dict("records")
    shown = as_text(result.summary()[["mae", "crps", "scaled_pinball", "coverage"]])
    return Digest(
        title="Backtest",
        subtitle=f"{counted(scores['model'].nunique(), 'model')} forecasting the last {counted(last, 'time step')}.",
        findings=result.findings(),
        figures={"Scores": result.plot},
        table=shown.assign(log_score=scores["log_score"].map("{:.4f}".format)),
        caption=f"Means over nodes and origins; the coverage is that of {result.level:.0%} intervals.",
        verdict=_CARE if result.warnings else "No forecast saw data after its origin.",
        warnings=result.warnings,
        screening=result._screening,
        notes=result.notes,
        facts={
            "last": last,
            "level": result.level,
            "seed": result.seed,
            "seconds": result.seconds,
            "scores": scores.to_dict("records"),
            **of_sums,
        },
        files=files,
    )


def with_stress(digest: Digest, result: Backtest) -> Digest:
    gains = result.differences().merge(
        result.differences(score="mae").filter(["variable", "model", "horizon", "difference"]),
        on=["model", "horizon"],
        suffixes=("", "_mae"),
    )
    return replace(
        digest,
        findings=digest.findings + stress.findings(result),
        figures=digest.figures | {"Is it really the network?": lambda: stress.plot(result)},
        warnings=list(dict.fromkeys(digest.warnings + result.warnings)),
        notes=list(dict.fromkeys(digest.notes + [each for each in result.notes if "joint" not in each])),
        files=digest.files
        | {"stress": gains.drop(columns=["reference", "score"]).rename(columns={"model": "network"})},
    )
