"""`spillover sgdlm`, and the SGDLM's options, which `counterfactual` shares."""

from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.options import MODEL, PRIORS, SAMPLING, TERMS, option
from spillover.data.errors import InputError

_GRID = " Several values, or 'auto', are chosen from by evidence."
_BY_KIND = "As in intercept=0.05,parents=0; the kinds are intercept, lags, covariates and parents."

Parents = Annotated[
    str,
    option(MODEL, "An edge list from parent to child, or the most parents to select for a series.", metavar="EDGES|K"),
]
Adaptive = Annotated[bool, option(MODEL, "Let the parents change over time.", "--adaptive")]
Discount = Annotated[str, option(MODEL, f"The coefficients' discount factor, in (0, 1].{_GRID}", metavar="D")]
ParentDiscount = Annotated[float | None, option(MODEL, "The parents' discount factor, if it differs.", metavar="D")]
VolatilityDiscount = Annotated[str, option(MODEL, f"The noise variances' discount factor.{_GRID}", metavar="D")]
Stable = Annotated[bool, option(MODEL, "Keep the parental matrix's eigenvalues inside the unit circle.", "--stable")]
Lagged = Annotated[str | None, option(TERMS, "Series whose first lags enter every equation.", metavar="A,B")]
OwnLags = Annotated[int, option(TERMS, "The order of each series' own lags.", metavar="N")]
PriorMean = Annotated[str | None, option(PRIORS, _BY_KIND, metavar="KIND=X")]
PriorVariance = Annotated[str | None, option(PRIORS, "As --prior-mean, for the variances.", metavar="KIND=X")]
PriorDof = Annotated[float, option(PRIORS, "The weight of the prior noise variance, in time steps.", metavar="N")]
PriorNoise = Annotated[float | None, option(PRIORS, "Selected automatically by default.", metavar="X")]
Recouple = Annotated[str, option(SAMPLING, "auto, exact (closed form) or sampling.", metavar="NAME")]
Samples = Annotated[int, option(SAMPLING, "The size of each importance sample.", "--samples", "--draws", metavar="N")]
Chains = Annotated[int, option(SAMPLING, "Accepted as by fit; a filter has no chains.", metavar="N")]


def _discounts(text: str, flag: str) -> Any:
    try:
        values = text if text == "auto" else tuple(map(float, opt.names(text)))
    except ValueError:
        raise InputError(f"{flag} takes numbers in (0, 1], or 'auto', not '{text}'.") from None
    return values[0] if len(values) == 1 else values


def _pairs(text: str | None, flag: str) -> dict[str, Any]:
    try:
        pairs = {name.strip(): float(value) for name, value in (pair.rsplit("=", 1) for pair in opt.names(text))}
    except ValueError:
        raise InputError(f"{flag} takes NAME=VALUE pairs with commas between them, not '{text}'.") from None
    if len(pairs) < len(opt.names(text)):
        raise InputError(f"{flag} gives a name twice in '{text}'. Keep one.")
    return pairs


def series(text: str | None, panel: Any) -> tuple[str, ...]:
    from spillover.data.labels import whole_names

    return tuple(whole_names(text or "", panel.nodes))


def inputs(given: dict[str, Any], output: Any, **options: Any) -> tuple[Any, Any]:
    """The model and the panel, from the flags that both commands have. The `options` are for the panel."""
    import spillover as sp

    same = (
        "adaptive",
        "parent_discount",
        "stable",
        "own_lags",
        "prior_dof",
        "prior_noise_variance",
        "recouple",
        "samples",
    )
    data = {name: given[name] for name in ("covariates", "transform", "standardize", "exclude")}
    panel, parents = opt.read_panel(given["panel"], **data, **options), given["parents"]
    model = sp.SGDLM(
        parents=int(parents) if parents and parents.lstrip("-").isdecimal() else parents,
        lagged=series(given["lagged"], panel),
        discount=_discounts(given["discount"], "--discount"),
        volatility_discount=_discounts(given["volatility_discount"], "--volatility-discount"),
        prior_mean=_pairs(given["prior_mean"], "--prior-mean"),
        prior_variance=_pairs(given["prior_variance"], "--prior-variance"),
        **{name: given[name] for name in same},
    )
    output.announce(panel)
    return model, panel


def sgdlm(
    context: typer.Context,
    panel: opt.PanelFile,
    covariates: opt.Covariates = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    parents: Parents = "3",
    adaptive: Adaptive = False,
    discount: Discount = "0.98",
    parent_discount: ParentDiscount = None,
    volatility_discount: VolatilityDiscount = "0.98",
    stable: Stable = False,
    lagged: Lagged = None,
    own_lags: OwnLags = 0,
    prior_mean: PriorMean = None,
    prior_variance: PriorVariance = None,
    prior_dof: PriorDof = 3.0,
    prior_noise_variance: PriorNoise = None,
    recouple: Recouple = "auto",
    samples: Samples = 4000,
    chains: Chains = 1,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("run"),
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Estimate which series move together contemporaneously, by a simultaneous graphical DLM."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.executors import executor_for

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    with executor_for(jobs, scheduler) as executor:
        output.write_run(sp.fit(*inputs(context.params, output), seed=seed, executor=executor, progress=not quiet))
