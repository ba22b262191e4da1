"""The commands that read a run folder: `forecast` and `update`."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import MODEL, OUTPUT, SAMPLING, option

Elsewhere = Annotated[Path | None, option(OUTPUT, "Write here, not into the run folder.", metavar="FOLDER")]


def folder_of(run: Path) -> Path:
    return run if run.is_dir() else run.parent


def _earlier_settings(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):  # a bare fit.nc has no summary beside it
        return {}


def forecast(
    context: typer.Context,
    run: opt.Run,
    horizon: Annotated[int, option(MODEL, "How many steps ahead.", metavar="H")] = 1,
    given: Annotated[
        Path | None,
        option(MODEL, "A scenario to condition on: a file of time by node, blank where free.", metavar="FILE"),
    ] = None,
    network: opt.Networks = None,
    covariates: opt.Covariates = None,
    damping: Annotated[
        float | None, option(MODEL, "Pull each step towards the nodes' means, as in 0.98.", metavar="F")
    ] = None,
    cap: Annotated[
        float | None,
        option(MODEL, "Limit the mean of counts; by default 10 times the largest. inf lifts it.", metavar="MEAN"),
    ] = None,
    draws: Annotated[int | None, option(SAMPLING, "Simulated paths; 4000 if they fit in memory.", metavar="N")] = None,
    seed: opt.Seed = None,
    scale: Annotated[
        str, option(OUTPUT, "transformed, or original to undo --transform.", metavar="NAME")
    ] = "transformed",
    quantiles: Annotated[
        str | None,
        option(OUTPUT, "Also write quantiles.csv for a forecast hub: its 23 levels, or these.", metavar="[P,P]"),
    ] = None,
    out: Elsewhere = None,
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Forecast every node, with intervals. Without --network, the last network carries on."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.display.progress import progress_line
    from spillover.reporting import forecasts

    fit = sp.load(run)
    output = Output(out or folder_of(run), context.obj, level, as_json, quiet, not no_report)
    output.announce(fit.panel)
    safeguards = {name: value for name, value in (("damping", damping), ("cap", cap)) if value is not None}
    with progress_line(not quiet) as report:
        report("Simulating")
        result = fit.forecast(
            horizon,
            given=given,
            scale=scale,
            network=opt.networks(network),
            covariates=covariates,
            draws=draws,
            seed=seed,
            **safeguards,
        )
    table = None
    if quantiles is not None:
        table = result.quantiles(opt.numbers(quantiles, "--quantiles", float)) if quantiles else result.quantiles()
    output.write(forecasts.of_forecast(result, fit, folder_of(run).resolve().name, level, table), "forecast")


def update(
    context: typer.Context,
    run: opt.Run,
    new_rows: Annotated[
        Path, typer.Argument(help="A CSV file like the panel, on its original scale.", metavar="NEW_ROWS")
    ],
    network: opt.Networks = None,
    covariates: opt.Covariates = None,
    seed: opt.Seed = None,
    out: Elsewhere = None,
    level: Annotated[
        float | None, option(OUTPUT, "The intervals' probability; by default the run's.", metavar="P")
    ] = None,
    filtered: opt.Filtered = False,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Carry a run forward over new time steps, without fitting it again."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.display.progress import progress_line
    from spillover.inference.files import locked

    # Held from reading to writing, or the later of two updates would drop the other's data.
    with (
        locked(folder_of(run))
        if run.exists() and (out or folder_of(run)).resolve() == folder_of(run).resolve()
        else nullcontext()
    ):
        fit = sp.load(run)
        earlier = _earlier_settings(folder_of(run))
        level = earlier.get("level", 0.9) if level is None else level
        output = Output(out or folder_of(run), context.obj, level, as_json, quiet, not no_report, continued=fit.panel)
        with progress_line(not quiet) as report:
            report("Updating")
            result = fit.update(new_rows, network=opt.networks(network), covariates=covariates, seed=seed)
        output.announce(result.panel)
        output.write_run(result, filtered or earlier.get("filtered", False), every=earlier.get("every", 1))
