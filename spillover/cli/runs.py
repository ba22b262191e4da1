"""The commands that read a run folder: `forecast` and `update`."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import MODEL, OUTPUT, SAMPLING, option
from spillover.data.errors import InputError

HUB = "Forecast hubs"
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
    horizon: Annotated[
        int, option(MODEL, "How many steps ahead. With --hub, by default as far as its horizon 3.", metavar="H")
    ] = 1,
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
        str,
        option(
            OUTPUT, "transformed, or original to undo --transform, as --hub, --totals and --groups do.", metavar="NAME"
        ),
    ] = "transformed",
    quantiles: Annotated[
        str | None,
        option(OUTPUT, "Also write quantiles.csv: the hubs' 23 levels, or these.", metavar="[P,P]"),
    ] = None,
    totals: Annotated[bool, option(OUTPUT, "Add the sum over all nodes.", "--totals")] = False,
    groups: Annotated[
        Path | None, option(OUTPUT, "Add each group's sum: a file of node,group.", metavar="FILE")
    ] = None,
    total_name: Annotated[
        str | None, option(OUTPUT, "What to call the total; by default as the panel's file does.", metavar="NAME")
    ] = None,
    hub: Annotated[
        str | None, option(HUB, "Also write a hubverse file for this target; or VARIABLE=TARGET,...", metavar="TARGET")
    ] = None,
    reference_date: Annotated[
        str | None, option(HUB, "The day on which horizon 0 ends; by default the next step's.", metavar="DATE")
    ] = None,
    samples: Annotated[
        int | None, option(HUB, "So many joint trajectories; with --quantiles, beside those.", metavar="N")
    ] = None,
    model_id: Annotated[
        str | None, option(HUB, "For the file's name, DATE-TEAM-MODEL.csv.", metavar="TEAM-MODEL")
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
    from spillover.data.alignment.sums import asked_for
    from spillover.data.readers import read_groups
    from spillover.inference.display.progress import progress_line
    from spillover.inference.forecasts import hubs
    from spillover.inference.forecasts.quantiles import HUB_LEVELS
    from spillover.reporting import forecasts

    fit = sp.load(run)
    output = Output(out or folder_of(run), context.obj, level, as_json, quiet, not no_report, [run])
    output.announce(fit.panel)
    typed = {
        name for name in context.params if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"
    }
    if hub is None and (stray := sorted(typed & {"reference_date", "samples", "model_id"})):
        raise InputError(f"{opt.flags(stray)} can only go with --hub. Add --hub TARGET.")
    # All that can be refused is, before the wait.
    remarks: list[str] = []
    grouping = read_groups(groups)
    sums = (
        asked_for(fit.panel, totals, total_name, grouping, remarks)
        if totals or total_name is not None or groups
        else None
    )
    if (hub is not None or sums) and not typed & {"scale", "given"}:
        scale = "original"
    if sums and scale != "original" and not fit.panel.transform.is_identity:
        if hub is None:
            raise InputError("Series add up only on the original scale. Use --scale original, for --given values too.")
        sums = None
        remarks.append(f"Only the hub's file has the sums, since the others are on the {scale} scale.")
    if hub is not None:
        dates = hubs.round_of(fit.panel, reference_date)
        hub_file = hubs.file_name(dates, f"spillover-{type(fit.model).__name__}" if model_id is None else model_id)
        horizon = horizon if "horizon" in typed else dates.ahead + hubs.USUAL_LAST
    levels = opt.numbers(quantiles, "--quantiles", float) if quantiles else None if quantiles is None else HUB_LEVELS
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
    digest = forecasts.of_forecast(result, folder_of(run).resolve().name, level, levels, sums, remarks, output.report)
    if hub is not None:
        target = opt.by_variable(hub, "--hub") if fit.panel.variables and "=" in hub else hub
        table = result.hub(
            target,
            reference_date,
            totals=totals,
            groups=grouping,
            total_name=total_name,
            quantiles=levels,
            samples=samples,
        )
        digest = forecasts.with_hub(digest, table, hub_file)
    output.write(digest, "forecast")


def update(
    context: typer.Context,
    run: opt.Run,
    new_rows: Annotated[
        Path, typer.Argument(help="A CSV file like the panel, on its original scale.", metavar="NEW_ROWS")
    ],
    revise: Annotated[
        bool, option(MODEL, "Rows that overlap the run's replace them, and the model is fitted again.", "--revise")
    ] = False,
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
    """Carry a run forward over new time steps. With --revise, take in changes to earlier ones too."""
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
            result = fit.update(
                new_rows, revise=revise, network=opt.networks(network), covariates=covariates, seed=seed
            )
        output.announce(result.panel)
        output.write_run(result, filtered or earlier.get("filtered", False), every=earlier.get("every", 1))
