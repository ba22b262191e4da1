"""`spillover network`."""

from pathlib import Path
from typing import Annotated

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, OUTPUT, option
from spillover.data.errors import InputError, require_choice, require_whole


def network(
    context: typer.Context,
    panel: opt.PanelFile,
    model: Annotated[str, option(MODEL, "latent: positive weights that sum to one.", metavar="NAME")] = "latent",
    candidates: Annotated[Path | None, option(DATA, "The only edges allowed.", metavar="FILE")] = None,
    edge_covariates: Annotated[
        list[str] | None,
        option(DATA, "Edges whose weights, such as distances, shift the logits. May be repeated.", metavar="FILE"),
    ] = None,
    undirected: opt.Undirected = False,
    covariates: opt.Covariates = None,
    offset: opt.Offset = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    family: opt.Family = "gaussian",
    evolution: opt.Evolution = "shrinkage",
    noise: opt.Noise = None,
    knots: Annotated[str, option(MODEL, "Rows at which the network may turn: a number, or all.", metavar="N")] = "5",
    sources: Annotated[float, option(MODEL, "A node's typical number of sources, a priori.", metavar="N")] = 3.0,
    rank: Annotated[int | None, option(MODEL, "Low-rank logits, for many nodes.", metavar="N")] = None,
    common_shock: opt.CommonShock = False,
    node_effects: opt.NodeEffects = None,
    lags: opt.Lags = "1",
    own_lags: opt.OwnLags = None,
    season: opt.Season = None,
    harmonics: opt.Harmonics = 1,
    static: opt.Static = None,
    draws: opt.Draws = None,
    chains: opt.Chains = 4,
    tune: opt.Tune = 300,
    target_accept: opt.TargetAccept = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    every: Annotated[int, option(OUTPUT, "Write the weights at every so many rows.", metavar="N")] = 1,
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Learn who drives whom, and how that changes, when nobody observed the network."""
    import spillover as sp
    from spillover.cli.output import Output

    require_choice("model", model, ("latent",))
    require_whole("--every", every, 1)
    if knots != "all" and not knots.isdecimal():
        raise InputError(f"--knots takes a number, or 'all' for one a row, not '{knots}'.")
    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    shifts = opt.named_files(edge_covariates)
    if candidates and "candidates" in shifts:
        raise InputError("An edge covariate cannot be called 'candidates'. Name it, as in NAME=FILE.")
    latent = sp.LatentNetwork(
        family=family, evolution=evolution, noise=noise or "scalar", knots=knots if knots == "all" else int(knots),
        sources=sources, rank=rank, candidates="candidates" if candidates else None, edge_covariates=tuple(shifts),
        common_shock=common_shock, node_effects=opt.names(node_effects), lags=opt.lags(lags, "--lags"),
        own_lags=opt.lags(own_lags, "--own-lags"), season=season, harmonics=harmonics, static=opt.names(static),
        offset=offset,
    )  # fmt: skip
    data = sp.read_panel(
        panel, network=shifts | ({"candidates": candidates} if candidates else {}) or None, covariates=covariates,
        transform=transform, standardize=standardize, exclude=opt.names(exclude), undirected=undirected,
    )  # fmt: skip
    result = sp.fit(
        latent, data, seed=seed, draws=draws, chains=chains, tune=tune, target_accept=target_accept, progress=not quiet
    )
    output.write_run(result, every=every)
