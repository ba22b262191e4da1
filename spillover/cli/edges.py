"""`spillover edges`."""

from pathlib import Path
from typing import Annotated

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, SAMPLING, TERMS, option


def edges(
    context: typer.Context,
    network: Annotated[
        Path, typer.Argument(help="A CSV file: time, source, target, and optionally weight.", metavar="EDGES")
    ],
    edge_covariates: Annotated[
        list[str] | None,
        option(DATA, "Edges whose weights, such as distances, are regressors. May be repeated.", metavar="FILE"),
    ] = None,
    groups: Annotated[
        Path | None, option(DATA, "Columns node and group. Each pair of groups gets an intensity.", metavar="FILE")
    ] = None,
    undirected: opt.Undirected = False,
    family: Annotated[
        str, option(MODEL, "bernoulli, or for the weights poisson, gaussian and so on.", metavar="NAME")
    ] = "bernoulli",
    evolution: opt.Evolution = "shrinkage",
    lags: opt.Lags = "1",
    by_group: Annotated[
        str | None, option(TERMS, "Terms that differ by pair of groups; the intercept by default.", metavar="A,B")
    ] = None,
    propensities_against: opt.PropensitiesAgainst = None,
    static: opt.Static = None,
    method: Annotated[str, option(SAMPLING, "filter or nuts.", metavar="NAME")] = "filter",
    draws: opt.Draws = None,
    chains: opt.Chains = 4,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    level: opt.Level = 0.9,
    filtered: opt.Filtered = False,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Model how a network's edges come and go. To join it to the nodes' series, use 'fit --edge-family'."""
    import spillover as sp
    from spillover.cli.output import Output

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    model = sp.DynamicEdges(
        family=family,
        evolution=evolution,
        lags=opt.lags(lags, "--lags"),
        by_group=opt.names("intercept" if groups and by_group is None else by_group),
        propensities_against=opt.names(propensities_against),
        static=opt.names(static),
    )
    shifts = {
        name: sp.read_network(path, undirected=undirected) for name, path in opt.named_files(edge_covariates).items()
    }
    pairs = model.panel(sp.read_network(network, undirected=undirected), shifts, groups=groups)
    output.announce(pairs)
    output.write_run(
        sp.fit(model, pairs, method=method, seed=seed, draws=draws, chains=chains, progress=not quiet), filtered
    )
