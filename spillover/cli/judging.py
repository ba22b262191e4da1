"""The commands that judge runs: `check`, `compare` and `backtest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.flags import with_flags
from spillover.cli.options import MODEL, OUTPUT, SAMPLING, option
from spillover.cli.runs import Elsewhere, folder_of
from spillover.data.errors import InputError

Runs = Annotated[list[Path], typer.Argument(help="Folders that fitting commands wrote.", metavar="RUN...")]
Folder = Annotated[Path, option(OUTPUT, "The folder to write.", metavar="FOLDER")]


def _loaded(runs: list[Path]) -> dict[str, Any]:
    """Each fit under its folder's name, or under its path where two folders share one."""
    import spillover as sp

    if len({run.resolve() for run in runs}) < len(runs):
        raise InputError("A run is given twice. Give each once.")
    names = [folder_of(run).resolve().name for run in runs]
    return {name if names.count(name) == 1 else str(run): sp.load(run) for name, run in zip(names, runs, strict=True)}


def check(
    context: typer.Context,
    run: opt.Run,
    seed: opt.Seed = None,
    out: Elsewhere = None,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Test whether a run can be believed, with a remedy for each check that it fails."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.display.progress import progress_line
    from spillover.reporting import judgements

    ((name, fit),) = _loaded([run]).items()
    output = Output(out or folder_of(run), context.obj, 0.9, as_json, quiet, not no_report, [run])
    output.announce(fit.panel)
    with progress_line(not quiet) as report:
        report("Checking")
        checks = sp.check(fit, seed=seed)
    output.write(judgements.of_checks(checks, name, with_flags), "checks")


def compare(
    context: typer.Context,
    runs: Runs,
    last: Annotated[
        int | None, option(MODEL, "The time steps to predict for the ELPD; half by default.", metavar="N")
    ] = None,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    out: Folder = Path("comparison"),
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Weigh runs of the same data against each other, by evidence and by prediction."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.display.progress import progress_line
    from spillover.inference.executors import executor_for
    from spillover.reporting import judgements

    if len(runs) < 2:
        raise InputError("compare needs at least two runs. Give another.")
    fits, output = _loaded(runs), Output(out, context.obj, 0.9, as_json, quiet, not no_report, runs)
    output.announce(next(iter(fits.values())).panel)
    with executor_for(jobs, scheduler) as executor, progress_line(not quiet) as report:
        report("Comparing")
        result = sp.compare(
            fits, last=last, seed=next(iter(fits.values())).seed if seed is None else seed, executor=executor
        )
    output.write(judgements.of_comparison(result), "comparison")


def backtest(
    context: typer.Context,
    runs: Runs,
    last: Annotated[int, option(MODEL, "How many of the last time steps to forecast.", metavar="N")] = 12,
    horizons: Annotated[str, option(MODEL, "How many steps ahead, as in 1,2,4,8.", metavar="H,H")] = "1",
    baselines: Annotated[bool, option(MODEL, "Add simpler models, naive forecasts and more.", "--baselines")] = False,
    window: Annotated[
        int | None, option(MODEL, "Fit the static baselines on so many latest time steps.", metavar="N")
    ] = None,
    stress: Annotated[
        bool, option(MODEL, "Also damage the first run's network, to see if it matters.", "--stress")
    ] = False,
    refit_every: Annotated[int | None, option(MODEL, "Learn afresh after so many origins.", metavar="N")] = None,
    future_network: Annotated[
        str, option(MODEL, "For a changing network: carried from the origin, realized, or both.", metavar="NAME")
    ] = "carried",
    totals: Annotated[bool, option(MODEL, "Also score the sum over all nodes.", "--totals")] = False,
    groups: Annotated[
        Path | None, option(MODEL, "Also score each group's sum: a file of node,group.", metavar="FILE")
    ] = None,
    draws: Annotated[
        int | None, option(SAMPLING, "Paths from each origin; 250 to 2000, by the nodes.", metavar="N")
    ] = None,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    out: Folder = Path("backtest"),
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Forecast the last time steps as if they were still to come, and score each run's model."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.executors import executor_for
    from spillover.reporting import judgements

    ahead = opt.numbers(horizons, "--horizons")
    fits, output = _loaded(runs), Output(out, context.obj, level, as_json, quiet, not no_report, runs)
    first = next(iter(fits.values()))
    output.announce(first.panel)
    with executor_for(jobs, scheduler) as executor:
        shared: dict[str, Any] = {
            "last": last,
            "horizons": ahead,
            "draws": draws,
            "level": level,
        }
        shared |= {"seed": first.seed if seed is None else seed, "executor": executor, "progress": not quiet}
        stressed = sp.stress_test(first, **shared) if stress else None
        result = sp.backtest(
            fits,
            baselines=baselines,
            window=window,
            refit_every=refit_every,
            future_network=future_network,
            totals=totals,
            groups=groups,
            **shared,
        )
    digest = judgements.of_backtest(result, last)
    output.write(judgements.with_stress(digest, stressed) if stressed else digest, "backtest")
