"""`spillover fit`."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, PRIORS, SAMPLING, TERMS, ForModel, option
from spillover.data.errors import InputError, require_choice

FIRST = ("network", "places", "transform", "model", "preset", "auto", "method", "out")  # in the help
_PRESETS = ("adjusted", "gnar", "pnar", "log-pnar", "minnesota", "arima")


def _totals(texts: list[str], flag: str) -> dict[str, str | None]:
    return {name: weights or None for name, _, weights in (each.partition("=") for each in texts)}


def _modifiers(texts: list[str], flag: str) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for text in texts:
        source, _, covariates = text.partition("=")
        if not opt.names(covariates):
            raise InputError(
                f"{flag} takes the lags and the covariates that scale them, as in network=policy, not '{text}'."
            )
        found[source.strip()] = (*found.get(source.strip(), ()), *opt.names(covariates))
    return found


def _priors(texts: list[str], flag: str) -> dict[str, Any]:
    """Each is NAME=NUMBER, or NAME=KIND:NUMBERS with the arguments of `Prior` in their order."""
    from spillover.models.parts.priors import KINDS, Prior

    found: dict[str, Any] = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        kind, _, listed = value.strip().rpartition(":")
        if kind:
            require_choice("prior", kind, KINDS)
        try:
            numbers = dict(zip(KINDS[kind].arguments if kind else [name], map(float, listed.split(",")), strict=True))
        except ValueError:
            numbers = {}
        if not (name and numbers):
            raise InputError(
                f"{flag} takes a hyperparameter and the number that fixes it, as in dispersion=5, or a name and its "
                f"prior, as in network_lag1=normal:0,0.1; not '{text}'."
            )
        found[name.strip()] = Prior(kind, **numbers) if kind else numbers[name]
    return found


def _options(context: typer.Context) -> dict[str, Any]:
    """`NetworkVAR`'s, as far as they were typed."""
    options = opt.model_options(context, fit)
    if options.pop("no_intercept", False):
        options["intercept"] = False
    if "regressors" in options:
        options["covariates"] = options.pop("regressors")
    if context.params["noise_covariance"]:
        options.setdefault("noise", "given")
    return options


def _model(options: dict[str, Any]) -> Any:
    import spillover as sp

    def only(flag: str, *allowed: str) -> dict[str, Any]:
        if others := [name for name in options if name not in allowed]:
            raise InputError(
                f"{flag} makes its own choices, so it cannot take {opt.flags(others)}. Drop one or the other."
            )
        return options

    kind = options.pop("model", "var")
    require_choice("model", kind, ("var", "field"))
    if kind == "field":
        return sp.DynamicField(**only("--model field", *(each.name for each in fields(sp.DynamicField))))
    if options.keys() & {"diffusion", "field_network"}:
        raise InputError("--diffusion and --field-network belong to --model field. Add that, or drop them.")
    if options.pop("auto", False):
        return sp.Auto(**only("--auto", "offset", "covariates", "holidays"))
    if "holidays" in options:
        raise InputError("--holidays belongs to --auto. Add that, or give the holidays as a covariate.")
    if (preset := options.pop("preset", None)) is not None:
        require_choice("preset", preset, _PRESETS)
    if preset == "arima":
        return sp.NetworkARIMA(**only("--preset arima", "order", "network_differences", "noise_sd"))
    if "network_differences" in options:
        raise InputError("--network-differences belongs to --preset arima. Add that, or drop it.")
    of_edges = {
        "by_group": options.pop("edge_by_group", ()),
        "propensities_against": options.pop("propensities_against", ()),
    }
    if any(of_edges.values()) and "edge_family" not in options:
        raise InputError("--edge-by-group and --propensities-against belong to --edge-family. Add that, or drop them.")
    if (
        "order" in options
        or ("feedback" in options and "edge_family" not in options)
        or (preset and "edge_family" in options)
    ):
        raise InputError("--order belongs to --preset arima, and --feedback to --edge-family, which takes no preset.")
    if preset == "adjusted":
        return sp.adjusted(**options)
    if preset == "minnesota":
        return sp.minnesota(**options)
    if preset == "gnar":
        return sp.gnar(**options)
    if preset:
        return sp.pnar(form="linear" if preset == "pnar" else "log-linear", **options)
    if (family := options.pop("edge_family", None)) is not None:
        return sp.NodesAndEdges(edges=sp.DynamicEdges(family=family, **of_edges), **options)
    return sp.NetworkVAR(**options)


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
    irregular: opt.Irregular = False,
    model: Annotated[
        str, option(MODEL, "var, a network VAR; or field, a latent field seen with noise.", metavar="NAME"), ForModel()
    ] = "var",
    diffusion: Annotated[
        bool, option(MODEL, "With --model field, let the field travel along the edges.", "--diffusion"), ForModel()
    ] = False,
    field_network: Annotated[
        str | None, option(MODEL, "With --model field, the one network that it lies on.", metavar="NAME"), ForModel()
    ] = None,
    auto: Annotated[
        bool, option(MODEL, "Make no choices: pool many specifications, for the best forecasts.", "--auto"), ForModel()
    ] = False,
    holidays: Annotated[
        str | None,
        option(MODEL, "With --auto, a country such as US, or dates with commas between.", metavar="TEXT"),
        ForModel(lambda text, flag: opt.names(text) if text[:1].isdigit() else text),
    ] = None,
    preset: Annotated[
        str | None,
        option(
            MODEL,
            "adjusted, to estimate spillover; or a published model: gnar, pnar, log-pnar, minnesota or arima.",
            metavar="NAME",
        ),
        ForModel(),
    ] = None,
    family: opt.Family = "gaussian",
    link: Annotated[str, option(MODEL, "For counts: log or additive.", metavar="NAME"), ForModel()] = "log",
    evolution: opt.Evolution = "shrinkage",
    noise: opt.Noise = None,
    network_noise: Annotated[
        bool, option(MODEL, "Correlate neighbours' contemporaneous errors.", "--network-noise"), ForModel()
    ] = False,
    noise_network: Annotated[
        str | None,
        option(MODEL, "The one network that --network-noise or --copula follows.", metavar="NAME"),
        ForModel(),
    ] = None,
    zero_inflated: Annotated[
        bool, option(MODEL, "Zero inflation: some counts were reported as zero.", "--zero-inflated"), ForModel()
    ] = False,
    copula: Annotated[
        str | None, option(MODEL, "Dependent counts: exchangeable or network.", metavar="NAME"), ForModel()
    ] = None,
    edge_family: Annotated[
        str | None,
        option(MODEL, "Model a changing network too: bernoulli, poisson, gaussian.", metavar="NAME"),
        ForModel(),
    ] = None,
    feedback: Annotated[
        bool,
        option(MODEL, "With --edge-family, let edges depend on their nodes' last values.", "--feedback"),
        ForModel(),
    ] = False,
    edge_by_group: Annotated[
        str | None,
        option(TERMS, "With --edge-family, the terms that differ by pair of groups, such as intercept.", metavar="A,B"),
        ForModel(opt.names),
    ] = None,
    propensities_against: opt.PropensitiesAgainst = None,
    totals: Annotated[
        list[str] | None,
        option(
            MODEL, "A covariate that is the nodes' known sum; TOTAL=WEIGHTS weighs them.", "--totals", metavar="COLUMN"
        ),
        ForModel(_totals),
    ] = None,
    total_sd: Annotated[float, option(MODEL, "The sd of the error in --totals.", metavar="SD"), ForModel()] = 0.0,
    common_shock: opt.CommonShock = False,
    volatile_shock: Annotated[
        bool,
        option(MODEL, "Let the common shock's sd follow recent changes in the mean.", "--volatile-shock"),
        ForModel(),
    ] = False,
    node_effects: opt.NodeEffects = None,
    lags: opt.Lags = "1",
    own_lags: opt.OwnLags = None,
    network_lags: Annotated[
        str | None,
        option(TERMS, "As --lags, for network lags only. 0,1 adds the contemporaneous lag.", metavar="N"),
        ForModel(opt.lags),
    ] = None,
    mean_lags: Annotated[
        str | None, option(TERMS, "As --lags, for the mean of all nodes.", metavar="N"), ForModel(opt.lags)
    ] = None,
    factors: Annotated[
        int, option(TERMS, "Lagged principal components beyond the mean of all nodes.", metavar="N"), ForModel()
    ] = 0,
    hops: Annotated[int, option(TERMS, "Use the powers of the network's matrix up to N.", metavar="N"), ForModel()] = 1,
    stages: Annotated[
        str | None,
        option(TERMS, "In place of --hops, GNAR's neighbour stages at each lag, as in 2,1.", metavar="N,N"),
        ForModel(opt.numbers),
    ] = None,
    decay: Annotated[
        str | None, option(TERMS, "power-law: weights that fall with the graph distance.", metavar="NAME"), ForModel()
    ] = None,
    modifiers: Annotated[
        list[str] | None,
        option(TERMS, "Covariates that scale lags, as in network=policy or own=policy.", metavar="LAGS=A,B"),
        ForModel(_modifiers),
    ] = None,
    regressors: Annotated[
        str | None,
        option(TERMS, "The covariates that enter by themselves; by default all.", metavar="A,B"),
        ForModel(opt.names),
    ] = None,
    network_covariates: Annotated[
        str | None,
        option(TERMS, "Covariates whose values at the neighbours enter too.", metavar="A,B"),
        ForModel(opt.names),
    ] = None,
    order: Annotated[
        str | None, option(TERMS, "For arima: lags, differences, past errors.", metavar="P,D,Q"), ForModel(opt.numbers)
    ] = None,
    network_differences: Annotated[
        int, option(TERMS, "For arima: subtract the neighbours' mean so many times.", metavar="N"), ForModel()
    ] = 0,
    no_intercept: Annotated[bool, option(TERMS, "Leave the intercept out.", "--no-intercept"), ForModel()] = False,
    raw_lags: Annotated[
        bool, option(TERMS, "Use counts as lags, not log(1 + count).", "--raw-lags"), ForModel()
    ] = False,
    rate_lags: Annotated[
        bool, option(TERMS, "With --offset, take lags per unit of exposure.", "--rate-lags"), ForModel()
    ] = False,
    trend: Annotated[bool, option(TERMS, "Add a linear trend.", "--trend"), ForModel()] = False,
    within: Annotated[
        bool, option(TERMS, "Take lags net of each node's level, trend and season.", "--within"), ForModel()
    ] = False,
    node_level: Annotated[
        bool, option(TERMS, "Add each node's long-run mean, exponentially weighted.", "--node-level"), ForModel()
    ] = False,
    memory: Annotated[
        bool, option(TERMS, "Add an exponentially weighted mean of older lags.", "--memory"), ForModel()
    ] = False,
    levels: Annotated[
        bool, option(TERMS, "Add three exponentially weighted means of each node's past.", "--levels"), ForModel()
    ] = False,
    damped_trend: Annotated[bool, option(TERMS, "Add each node's recent trend.", "--damped-trend"), ForModel()] = False,
    profiles: Annotated[
        str | None,
        option(TERMS, "Add each node's seasonal profiles, as in 24,168.", metavar="PERIOD,PERIOD"),
        ForModel(opt.numbers),
    ] = None,
    season: opt.Season = None,
    harmonics: opt.Harmonics = 1,
    static: opt.Static = None,
    by_group: Annotated[
        str | None, option(TERMS, "Terms that differ by group.", metavar="A,B"), ForModel(opt.names)
    ] = None,
    center: Annotated[
        bool, option(TERMS, "Centre the regressors, for data far from zero.", "--center"), ForModel()
    ] = False,
    state_sd: Annotated[
        float | None, option(PRIORS, "The sd of each coefficient's innovation.", metavar="SD"), ForModel()
    ] = None,
    noise_sd: Annotated[float | None, option(PRIORS, "The sd of the noise.", metavar="SD"), ForModel()] = None,
    prior_sd: Annotated[
        float | None, option(PRIORS, "The sd of the coefficients before the first time step.", metavar="SD"), ForModel()
    ] = None,
    lag_prior: Annotated[
        str | None, option(PRIORS, "A prior for all the lags: stationary or minnesota.", metavar="NAME"), ForModel()
    ] = None,
    tightness: Annotated[
        float | None, option(PRIORS, "The Minnesota prior's sd for the first own lag.", metavar="SD"), ForModel()
    ] = None,
    priors: Annotated[
        list[str] | None,
        option(
            PRIORS,
            "Fix a hyperparameter, as in dispersion=5, or set a prior: network_lag1=normal:MEAN,SD. May be repeated.",
            metavar="NAME=X",
        ),
        ForModel(_priors),
    ] = None,
    method: Annotated[
        str | None, option(SAMPLING, "nuts (exact; the default but for a field) or filter (fast).", metavar="NAME")
    ] = None,
    draws: opt.Draws = None,
    chains: opt.Chains = 4,
    tune: opt.Tune = 300,
    target_accept: opt.TargetAccept = None,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    level: opt.Level = 0.9,
    filtered: opt.Filtered = False,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Estimate how strongly neighbours drive each other, and how that changes over time."""
    from spillover.cli.output import Output

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    chosen = _model(_options(context))
    data = opt.read_panel(
        panel, derives_network=True, network=opt.networks(network), covariates=covariates, groups=groups,
        transform=transform, standardize=standardize, exclude=exclude, noise_covariance=noise_covariance,
        undirected=undirected, normalize=not raw_weights, irregular=irregular,
    )  # fmt: skip
    output.announce(data)
    result = opt.fit_and_judge(
        chosen, data, jobs, scheduler, method=method, seed=seed, draws=draws, chains=chains, tune=tune,
        target_accept=target_accept, progress=not quiet,
    )  # fmt: skip
    output.write_run(result, filtered)
