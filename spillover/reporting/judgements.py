"""What the terminal, the JSON summary and the HTML report say of checks, comparisons and backtests."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from spillover.data.errors import counted, listing
from spillover.inference.backtesting import stress
from spillover.inference.backtesting.result import Backtest
from spillover.inference.checking.checks import Checks
from spillover.inference.comparison import Comparison
from spillover.inference.display import plots
from spillover.inference.wording.base import number
from spillover.reporting import trust
from spillover.reporting.digest import Digest, Plot, Standing, Table, as_text

_ON_COVERAGE = "Intervals that cover less than they state are too narrow."


def of_checks(checks: Checks, name: str, respell: Callable[[str], str] = str) -> Digest:
    """`respell` rewrites the options that the remedies name."""
    table = checks.summary()
    table["remedy"] = table["remedy"].map(respell)
    shown = (
        table[["value", "p_value"]].map(number).assign(verdict=table["passed"].map({True: "passed", False: "FAILED"}))
    )
    fit, warnings = checks._fit, trust.ranked_warnings(checks._fit)
    failed = listing(table.index[~table["passed"]], len(table))
    caption = "A check fails only if the departure is both significant and large enough to matter."
    return Digest(
        title=f"{name}: checks",
        subtitle=f"One-step predictions of {counted(len(checks.pit), 'time step')}.",
        findings=[checks.findings()[0].removesuffix(".") + f": {failed}" * (not checks.passed) + "."],
        trust=trust.of_result(trust.Answer.ESTIMATE, checks, warnings),
        warnings=warnings,
        table=Table(shown.reset_index(), caption, "checks"),
        figures={"One-step residuals": Plot(checks.plot, "checks_residuals")},
        method=f"The model: {fit.model.describe()}." if fit else "",
        screening=checks._screening,
        notes=checks.notes,
        facts={"name": name, "passed": checks.passed, "checks": table.to_dict("index")},
        files={"checks": table.reset_index(), "checks_residuals": plots.residuals_by_time(checks.pit)},
        checks=dict(table["finding"][table["passed"]]),
    )


def of_comparison(comparison: Comparison) -> Digest:
    table = comparison.summary()
    shown = table[["log_evidence", "log_evidence_se", "probability", "elpd", "weight"]]
    running = comparison.running.rename_axis(index="time", columns="model").stack().rename("log_evidence")
    return Digest(
        title="Comparison",
        subtitle=f"{counted(len(table), 'fit')} of the same {counted(len(comparison.running), 'time step')}.",
        findings=comparison.findings(),
        n_answers=2,
        figures={
            "The running evidence": Plot(comparison.plot, "running_evidence", "log evidence, less the best fit's")
        },
        table=Table(
            shown.map("{:.2f}".format).rename(columns={"log_evidence_se": "se"}).reset_index(),
            "Probabilities are from even prior odds. The ELPD and the stacking weights leave the future out.",
            "comparison",
        ),
        trust=trust.of_warnings(comparison.warnings, "The estimates can be trusted to their standard errors."),
        caveats=["This ranks the fits against each other. Even the best may fail its own checks."],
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
        figures={"Scores": Plot(result.plot, "scores")},
        table=Table(
            shown.assign(log_score=scores["log_score"].map("{:.4f}".format)),
            f"Means over nodes and origins; the coverage is that of {result.level:.0%} intervals.",
            "scores",
        ),
        trust=trust.of_warnings(result.warnings, "No forecast saw data after its origin.", Standing.UNTESTED),
        caveats=[
            "A higher log score is better, and a lower MAE, which is in the data's units after any transform.",
            _ON_COVERAGE,
        ],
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
    warnings = list(dict.fromkeys(digest.warnings + result.warnings))
    return replace(
        digest,
        findings=digest.findings + stress.findings(result),
        figures=digest.figures | {"Is it really the network?": Plot(lambda: stress.plot(result), "stress")},
        warnings=warnings,
        trust=trust.of_warnings(warnings, digest.trust.sentence),
        notes=list(dict.fromkeys(digest.notes + [each for each in result.notes if "joint" not in each])),
        files=digest.files
        | {"stress": gains.drop(columns=["reference", "score"]).rename(columns={"model": "network"})},
    )
