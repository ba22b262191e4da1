"""`spillover study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import MODEL, OUTPUT, option


def _levels(text: str) -> Any:
    return option(MODEL, text, metavar="A,B")


def study(
    context: typer.Context,
    nodes: Annotated[str, _levels("Numbers of nodes.")] = "20,100,500",
    rows: Annotated[str, _levels("Numbers of time steps.")] = "200,400",
    graphs: Annotated[str, _levels("Kinds of network.")] = "blocks,scale-free,latent-distance",
    multipliers: Annotated[
        str, _levels("Scale the lags' coefficients; 1.02 is the edge of stability.")
    ] = "0.6,0.8,1,1.05,1.1",
    observed: Annotated[str, _levels("How well the network is known.")] = "oracle,delayed,sparsified,permuted",
    replications: Annotated[int, option(MODEL, "Panels for each combination.", metavar="N")] = 50,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = 0,
    out: Annotated[Path, option(OUTPUT, "The folder to write, or to resume from.", metavar="FOLDER")] = Path("study"),
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Simulate how much a network helps forecasts. The default, 18,000 panels, takes hours; run it again to resume."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.executors import executor_for
    from spillover.reporting import analyses

    output = Output(out, context.obj, 0.9, as_json, quiet, not no_report)
    with executor_for(jobs, scheduler) as executor:
        scores = sp.simulation_study(
            out, nodes=opt.numbers(nodes, "--nodes"), rows=opt.numbers(rows, "--rows"), graphs=opt.names(graphs),
            multipliers=opt.numbers(multipliers, "--multipliers", float), observed=opt.names(observed),
            replications=replications, seed=seed or 0, executor=executor, progress=not quiet,
        )  # fmt: skip
    output.write(analyses.of_study(scores), "study")
