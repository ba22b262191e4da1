"""The commands that follow a shock through a run: `impulse` and `analyze`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, OUTPUT, SAMPLING, option
from spillover.cli.runs import Elsewhere, folder_of
from spillover.data.errors import InputError, require_whole

Cut = Annotated[
    list[str] | None, option(MODEL, "Remove a node's edges, or one edge as 'A -> B'. May be repeated.", metavar="EDGE")
]
Draws = Annotated[int | None, option(SAMPLING, "Posterior draws; 400, or fewer for a large panel.", metavar="N")]


def _cuts(texts: list[str] | None) -> list[str | tuple[str, ...]]:
    return [tuple(end.strip() for end in text.split("->")) if "->" in text else text for text in texts or []]


def _size(text: str) -> float | Literal["sd"]:
    if text == "sd":
        return "sd"
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--size takes a number, or sd, and not {text!r}.") from None


def impulse(
    context: typer.Context,
    run: opt.Run,
    node: Annotated[str, option(MODEL, "Where the shock falls.", metavar="NAME")],
    horizon: Annotated[int, option(MODEL, "For how many time steps to follow it.", metavar="H")] = 8,
    size: Annotated[str, option(MODEL, "The shock's size, or sd for one standard deviation.", metavar="X")] = "1",
    generalized: Annotated[
        bool, option(MODEL, "Let correlated errors move with the shock (Pesaran and Shin).")
    ] = False,
    at: Annotated[str | None, option(MODEL, "The shock's time; by default the last.", metavar="TIME")] = None,
    cut: Cut = None,
    network: Annotated[list[str] | None, option(MODEL, "Other edges, in place of the run's.", metavar="FILE")] = None,
    draws: Draws = None,
    seed: opt.Seed = None,
    out: Elsewhere = None,
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Where does a shock go? Each node's response, hop by hop."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.display.progress import progress_line
    from spillover.reporting import analyses

    fit = sp.load(run)
    output = Output(out or folder_of(run), context.obj, level, as_json, quiet, not no_report, [run])
    output.announce(fit.panel)
    with progress_line(not quiet) as report:
        report("Following the shock")
        spillovers = sp.Spillovers(fit, level=level, draws=draws, seed=seed)
        found = spillovers.impulse(
            node,
            horizon,
            size=_size(size),
            generalized=generalized,
            time=at,
            cut=_cuts(cut),
            network=opt.networks(network),
        )
        digest = analyses.of_impulse(found, folder_of(run).resolve().name, output.report)
    output.write(digest, "impulse")


def analyze(
    context: typer.Context,
    run: opt.Run,
    horizon: Annotated[int, option(MODEL, "Steps ahead, for effects and connectedness.", metavar="H")] = 10,
    discount: Annotated[
        float | None,
        option(MODEL, "Of the covariance in connectedness; 1 holds it constant. Selected by default.", metavar="X"),
    ] = None,
    groups: Annotated[Path | None, option(DATA, "Columns node and group, to aggregate to.", metavar="FILE")] = None,
    network: Annotated[
        list[str] | None, option(DATA, "An approximate network, to see how much it matters.", metavar="FILE")
    ] = None,
    draws: Draws = None,
    seed: opt.Seed = None,
    out: Elsewhere = None,
    every: Annotated[
        int | None, option(OUTPUT, "Take every so many time steps; by default up to 100 in all.", metavar="N")
    ] = None,
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Who gives and who receives? Connectedness, effects, covariates' impacts, stability and aggregates."""
    import spillover as sp
    from spillover.analysis.shocks.base import MOST_HORIZON
    from spillover.cli.output import Output
    from spillover.data.readers import read_keyed
    from spillover.inference.display.progress import progress_line
    from spillover.reporting import analyses

    require_whole("The horizon", horizon, 1, MOST_HORIZON)  # before the analyses that do not use it
    fit = sp.load(run)
    output = Output(out or folder_of(run), context.obj, level, as_json, quiet, not no_report, [run])
    output.announce(fit.panel)
    with progress_line(not quiet) as report:
        report("Analysing")
        digest = analyses.of_spillovers(
            sp.Spillovers(fit, level=level, draws=draws, seed=seed), folder_of(run).resolve().name, horizon, every,
            read_keyed(groups) if groups else None, opt.networks(network), discount, output.report,
        )  # fmt: skip
    output.write(digest, "analysis")
