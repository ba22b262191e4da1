"""`spillover network`."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import DATA, MODEL, OUTPUT, PRIORS, ForModel, option
from spillover.data.errors import InputError, require_choice, require_whole

LATENT, SPATIAL = "--model latent", "--model spatial"
_MODELS = {"spatial": "SpatialWeights", "latent": "LatentNetwork", "low-rank": "LowRankVAR"}

Files = list[str] | None


def _knots(text: str, flag: str) -> int | str:
    if text != "all" and not text.isdecimal():
        raise InputError(f"{flag} takes a number, or 'all' for every time step, not '{text}'.")
    return text if text == "all" else int(text)


def _file_names(files: list[str], flag: str) -> tuple[str, ...]:
    return tuple(opt.named_files(files))


def network(
    context: typer.Context,
    panel: opt.PanelFile,
    model: Annotated[
        str,
        option(
            MODEL,
            "spatial: contemporaneous links, by a filter. latent: lagged edges. low-rank: a VAR of a few factors.",
            metavar="NAME",
        ),
    ] = "spatial",
    candidates: Annotated[
        Path | None, option(DATA, "The only edges allowed.", metavar="FILE"), ForModel(lambda file, flag: "candidates")
    ] = None,
    known: Annotated[
        Path | None, option(DATA, "A network to set beside the learned one. The fit does not see it.", metavar="FILE")
    ] = None,
    undirected: Annotated[
        bool,
        option(
            DATA,
            "Learn links that run both ways, under --rewiring switch. Beside --candidates or --edge-covariates, only "
            "read those both ways.",
            "--undirected",
        ),
    ] = False,
    covariates: opt.Covariates = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    noise: Annotated[
        str | None,
        option(MODEL, "spatial: independent or equicorrelated. latent: as in 'fit'.", metavar="NAME"),
        ForModel(),
    ] = None,
    method: Annotated[
        str | None,
        option(
            MODEL,
            "spatial: likelihood, kalman, extended, ensemble, particle, variational. Others: filter, nuts.",
            metavar="NAME",
        ),
    ] = None,
    order: Annotated[int | None, option(SPATIAL, "Regress on this many powers of W.", metavar="K"), ForModel()] = None,
    own_lag: Annotated[
        bool, option(MODEL, "spatial, low-rank: add each series' last value.", "--own-lag"), ForModel()
    ] = False,
    symmetric: Annotated[
        bool,
        option(
            MODEL, "spatial: give an edge and its reverse one weight. latent: learn undirected links.", "--symmetric"
        ),
        ForModel(),
    ] = False,
    basis: Annotated[
        Files, option(SPATIAL, "Known networks, of which W is a moving mix.", metavar="FILE..."), ForModel(_file_names)
    ] = None,
    sparse: Annotated[bool, option(SPATIAL, "Whether a link may be absent."), ForModel()] = True,
    center: Annotated[bool, option(SPATIAL, "Whether to subtract each series' mean."), ForModel()] = True,
    covariance: Annotated[
        str, option(SPATIAL, "auto, full, or by-target, which scales.", metavar="NAME"), ForModel()
    ] = "auto",
    reciprocity: Annotated[
        float | None, option(SPATIAL, "Prior correlation of an edge and its reverse.", metavar="R"), ForModel()
    ] = None,
    particles: Annotated[
        int, option(SPATIAL, "Particles, or members of the ensemble.", metavar="N"), ForModel()
    ] = 10_000,
    iterations: Annotated[int, option(SPATIAL, "Steps of variational SMC.", metavar="N"), ForModel()] = 100,
    state_sd: Annotated[
        float | None, option(PRIORS, "The sd of the states' innovations.", metavar="SD"), ForModel()
    ] = None,
    noise_sd: Annotated[float | None, option(PRIORS, "The sd of the noise.", metavar="SD"), ForModel()] = None,
    prior_sd: Annotated[float | None, option(PRIORS, "The sd of the first state.", metavar="SD"), ForModel()] = None,
    prior_mean: Annotated[
        float | None, option(PRIORS, "The mean of a first spatial weight.", metavar="M"), ForModel()
    ] = None,
    correlation: Annotated[
        float | None, option(PRIORS, "The correlation of equicorrelated noise.", metavar="C"), ForModel()
    ] = None,
    family: Annotated[
        str, option(LATENT, "As in 'fit': gaussian, poisson and so on.", metavar="NAME"), ForModel()
    ] = "gaussian",
    rewiring: Annotated[
        str,
        option(LATENT, "switch: a few sources, which switch. drift: for a dozen nodes.", metavar="NAME"),
        ForModel(),
    ] = "drift",
    adjust: Annotated[
        bool, option(LATENT, "Under switch, whether to add node effects, a season and a common shock."), ForModel()
    ] = True,
    edge_covariates: Annotated[
        Files,
        option(LATENT, "Edges whose weights, such as distances, shift the logits.", metavar="FILE..."),
        ForModel(_file_names),
    ] = None,
    knots: Annotated[
        str | None,
        option(MODEL, "Knots between which the network changes linearly, or all. latent: 5. low-rank: 8.", metavar="N"),
        ForModel(_knots),
    ] = None,
    sources: Annotated[
        float, option(LATENT, "A node's typical number of sources, a priori.", metavar="N"), ForModel()
    ] = 3.0,
    rank: Annotated[
        int | None,
        option(MODEL, "low-rank: the factors, 2 by default. latent: low-rank logits.", metavar="N"),
        ForModel(),
    ] = None,
    offset: opt.Offset = None,
    evolution: opt.Evolution = "shrinkage",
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
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    every: Annotated[int, option(OUTPUT, "Write the weights at every so many time steps.", metavar="N")] = 1,
    filtered: opt.Filtered = False,
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Learn who drives whom, and how that changes, when nobody observed the network."""
    import spillover as sp
    from spillover.cli.output import Output

    require_choice("model", model, _MODELS)
    require_whole("--every", every, 1)
    if filtered and model == "latent" and method != "filter":
        raise InputError("A latent network is sampled given all the data. Drop --filtered, or add --method filter.")
    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    listed = "basis" if basis else "edge_covariates"  # further file names follow these flags
    if context.args and not context.params[listed]:
        raise InputError(f"network takes one panel, and '{context.args[0]}' is a second file. Put its flag before it.")
    context.params[listed] = (*(context.params[listed] or ()), *context.args)
    files = opt.named_files(list(context.params[listed]))
    # Beside files that the model reads, --undirected was released as a way to read them.
    is_for_model = undirected and rewiring == "switch" and not (files or candidates)
    for name, file in {"candidates": candidates, "known": known}.items():
        if file and name in files:
            raise InputError(f"Only the {name} can be called '{name}'. Name the other network, as in NAME=FILE.")
        files |= {name: file} if file else {}
    chosen = _described(context, model, getattr(sp, _MODELS[model]), is_for_model)
    data = opt.read_panel(
        panel, network=files or None, covariates=covariates, transform=transform, standardize=standardize,
        exclude=exclude, undirected=undirected,
    )  # fmt: skip
    if undirected and rewiring == "switch" and not chosen.undirected:
        data.input_notes.append("The listed edges were read both ways. To learn undirected links too, add `symmetric`.")
    output.announce(data)
    result = opt.fit_and_judge(
        chosen, data, jobs, scheduler, method=method, seed=seed, draws=draws, chains=chains, tune=tune,
        target_accept=target_accept, progress=not quiet,
    )  # fmt: skip
    output.write_run(result, filtered, every=every)


def _described(context: typer.Context, name: str, model: Any, undirected: bool) -> Any:
    """The model, from the options that differ from their defaults. Another model's are refused."""
    defaults = {each.name: each.default for each in context.command.params}
    given = {
        key: value for key, value in opt.model_options(context, network).items() if context.params[key] != defaults[key]
    }
    if name == "latent" and (given.pop("symmetric", False) or undirected):
        given["undirected"] = True
    if foreign := [key for key in given if key not in {each.name for each in fields(model)}]:
        raise InputError(f"--model {name} has no option {opt.flags(foreign[:1])}. Drop it, or change the model.")
    return model(**given)
