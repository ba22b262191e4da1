"""`spillover fit`."""

from pathlib import Path
from typing import Annotated

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, PRIORS, SAMPLING, TERMS, option
from spillover.data.errors import InputError


def _refuse_choices(context: typer.Context) -> None:
    given = [
        parameter.opts[0]
        for parameter in context.command.params
        if getattr(parameter, "rich_help_panel", None) in (MODEL, TERMS, PRIORS)
        or parameter.name in ("method", "noise_covariance")
        if getattr(context.get_parameter_source(parameter.name or ""), "name", "") == "COMMANDLINE"
    ]
    if choices := [
        flag for flag in given if flag != "--auto" and (flag, context.params["method"]) != ("--method", "filter")
    ]:
        raise InputError(
            f"--auto makes its own choices, so it cannot take {', '.join(choices)}. Drop one or the other."
        )


def fit(
    context: typer.Context,
    panel: opt.PanelFile,
    network: opt.Networks = None,
    covariates: opt.Covariates = None,
    offset: opt.Offset = None,
    groups: Annotated[Path | None, option(DATA, "Columns node and group, for --by-group.", metavar="FILE")] = None,
    noise_covariance: Annotated[
        Path | None, option(DATA, "A labelled matrix to use as the noise.", metavar="FILE")
    ] = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    undirected: opt.Undirected = False,
    raw_weights: opt.RawWeights = False,
    auto: Annotated[
        bool, option(MODEL, "Make no choices: pool many specifications, for the best forecasts.", "--auto")
    ] = False,
    family: opt.Family = "gaussian",
    link: Annotated[str, option(MODEL, "For counts: log or additive.", metavar="NAME")] = "log",
    evolution: opt.Evolution = "shrinkage",
    noise: opt.Noise = None,
    common_shock: opt.CommonShock = False,
    node_effects: opt.NodeEffects = None,
    lags: opt.Lags = "1",
    own_lags: opt.OwnLags = None,
    network_lags: Annotated[str | None, option(TERMS, "The same, for network lags only.", metavar="N")] = None,
    hops: Annotated[int, option(TERMS, "How many steps along the network.", metavar="N")] = 1,
    no_intercept: Annotated[bool, option(TERMS, "Leave the intercept out.", "--no-intercept")] = False,
    raw_lags: Annotated[bool, option(TERMS, "Use counts as lags, not log(1 + count).", "--raw-lags")] = False,
    node_level: Annotated[bool, option(TERMS, "Add each node's usual level.", "--node-level")] = False,
    memory: Annotated[bool, option(TERMS, "Add a faded mean of older lags.", "--memory")] = False,
    season: opt.Season = None,
    harmonics: opt.Harmonics = 1,
    static: opt.Static = None,
    by_group: Annotated[str | None, option(TERMS, "Terms that differ by group.", metavar="A,B")] = None,
    center: Annotated[bool, option(TERMS, "Let slopes drift about the regressors' means.", "--center")] = False,
    state_sd: Annotated[float | None, option(PRIORS, "The sd of each coefficient's step.", metavar="SD")] = None,
    noise_sd: Annotated[float | None, option(PRIORS, "The sd of the noise.", metavar="SD")] = None,
    prior_sd: Annotated[
        float | None, option(PRIORS, "The sd of the coefficients before the first row.", metavar="SD")
    ] = None,
    method: Annotated[str, option(SAMPLING, "nuts (exact) or filter (fast, online).", metavar="NAME")] = "nuts",
    draws: opt.Draws = None,
    chains: opt.Chains = 4,
    tune: opt.Tune = 300,
    target_accept: opt.TargetAccept = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    level: opt.Level = 0.9,
    filtered: opt.Filtered = False,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Estimate how strongly neighbours drive each other, and how that changes over time."""
    import spillover as sp
    from spillover.cli.output import Output

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    if auto:
        _refuse_choices(context)
    model = sp.Auto(offset=offset) if auto else sp.NetworkVAR(
        family=family, link=link, evolution=evolution, noise=noise or ("given" if noise_covariance else "scalar"),
        common_shock=common_shock, node_effects=opt.names(node_effects), intercept=not no_intercept,
        lags=opt.lags(lags, "--lags"), own_lags=opt.lags(own_lags, "--own-lags"),
        network_lags=opt.lags(network_lags, "--network-lags"), hops=hops, raw_lags=raw_lags, offset=offset,
        node_level=node_level, memory=memory, season=season, harmonics=harmonics, static=opt.names(static),
        by_group=opt.names(by_group), center=center, state_sd=state_sd, noise_sd=noise_sd, prior_sd=prior_sd,
    )  # fmt: skip
    data = sp.read_panel(
        panel, network=opt.networks(network), covariates=covariates, groups=groups, transform=transform,
        standardize=standardize, exclude=opt.names(exclude), noise_covariance=noise_covariance,
        undirected=undirected, normalize=not raw_weights,
    )  # fmt: skip
    result = sp.fit(
        model, data, method=None if auto else method, seed=seed, draws=draws, chains=chains, tune=tune,
        target_accept=target_accept, progress=not quiet,
    )  # fmt: skip
    output.write_run(result, filtered)
