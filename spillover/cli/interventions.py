"""`spillover counterfactual` and `power`."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli import simultaneous as shared
from spillover.cli.options import DATA, MODEL, OUTPUT, option
from spillover.data.dialect import assuming
from spillover.data.errors import InputError, as_typed

STUDY = "Intervention"
_HOPS = "Take the nodes within so many edges of a treated one as affected too. It needs --network or --places."

Offset = Annotated[
    str | None, option(DATA, "The covariate that is an exposure, such as the population.", metavar="COLUMN")
]


def _times(text: str | None, flag: str) -> Any:
    """A time, or one for each of some names, which may have commas."""
    if text is None or "=" not in text:
        return text
    pairs = re.findall(r"([^=]+)=([^=,]+)(?:,|$)", text)
    times = {name.strip().strip('"'): time.strip() for name, time in pairs}
    if ",".join(map("=".join, pairs)) != text.rstrip(","):
        raise InputError(f"{flag} takes NAME=VALUE pairs with commas between them, not '{text}'.")
    if len(times) < len(pairs):
        raise InputError(f"{flag} gives a name twice in '{text}'. Keep one.")
    return times


def _model_and_panel(given: dict[str, Any], output: Any) -> tuple[Any, Any, dict[str, Any]]:
    """With the options that only an SGDLM takes. A network is for exposure, unless the flags spell out an SGDLM."""
    import spillover as sp

    own = {name: given[name] for name in ("exposure_hops", "min_donors", "offset")}
    reading = {"network": opt.networks(given["network"]), "undirected": given["undirected"]}
    with assuming(treatment=given["treatment"]):
        model, panel = shared.inputs(given, output, derives_network=given["exposure_hops"] > 0, **reading)
    if given["treated"] in panel._indicators and given["treated"] not in panel.nodes:
        raise InputError(f"'{given['treated']}' is a column, not a series. Give it as --treatment, without --at.")
    asked = [name for name, value in own.items() if value != getattr(sp.SyntheticControl, name)]
    is_plain = model == sp.SGDLM(samples=model.samples, recouple=model.recouple) and not given["wandering_level"]
    if is_plain and (asked or panel.networks):
        return sp.SyntheticControl(samples=model.samples, **own), panel, {}
    if asked:
        raise InputError(
            f"{opt.flags(asked)} is for a synthetic control. Drop --parents and the SGDLM's other options."
        )
    return model, panel, {"wandering_level": given["wandering_level"]}


def _suggest_more_hops(study: Any, arguments: list[str]) -> None:
    """The command that the warning of a spillover asks for."""
    import spillover as sp
    from spillover.analysis.causal.interference_findings import further_hops

    if not (changes := further_hops(study)) or not isinstance(study.fit.model, sp.SyntheticControl):
        return
    added = {opt.flags([name]): value for name, value in changes.items()}
    pairs = zip(arguments, ["", *arguments], strict=False)
    kept = [word for word, before in pairs if word.partition("=")[0] not in added and before not in added]
    command = as_typed("spillover", *kept, *(word for pair in added.items() for word in pair))
    print(f"To estimate that spillover: {command}", file=sys.stderr)


def counterfactual(
    context: typer.Context,
    panel: opt.PanelFile,
    at: Annotated[
        str | None, option(STUDY, "The first treated time; or A=TIME,B=TIME for each treated series.", metavar="TIME")
    ] = None,
    controls: Annotated[str | None, option(STUDY, "The series that were not affected.", metavar="A,B")] = None,
    treated: Annotated[str | None, option(STUDY, "Or the series that were.", metavar="A,B")] = None,
    until: Annotated[str | None, option(STUDY, "The last treated time, as for --at.", metavar="TIME")] = None,
    treatment: Annotated[
        str | None,
        option(STUDY, "In place of those four: a 0/1 column of a long panel, or a table.", metavar="COLUMN|FILE"),
    ] = None,
    exposure_hops: Annotated[int, option(STUDY, _HOPS, metavar="K")] = 0,
    min_donors: Annotated[
        int, option(STUDY, "The fewest donors that --exposure-hops may leave; 0 allows none.", metavar="N")
    ] = 2,
    intervention_discount: Annotated[
        float, option(STUDY, "The outcome-adaptive model's discount factor at the intervention.", metavar="D")
    ] = 0.5,
    monitor: Annotated[
        str, option(STUDY, "What that model is weighed against: baseline or counterfactual.", metavar="NAME")
    ] = "baseline",
    ignore: Annotated[str | None, option(STUDY, "Times that the monitor ignores.", metavar="TIMES")] = None,
    placebos: Annotated[
        bool, option(STUDY, "Also run placebos in time and across the controls.", "--placebos")
    ] = False,
    network: opt.Networks = None,
    undirected: opt.Undirected = False,
    covariates: opt.Covariates = None,
    offset: Offset = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    parents: Annotated[
        str | None,
        option(MODEL, "An edge list, or the most to select. By default a synthetic control.", metavar="EDGES|K"),
    ] = None,
    wandering_level: Annotated[
        bool, option(MODEL, "With parents, give the treated series a local level.", "--wandering-level")
    ] = False,
    adaptive: shared.Adaptive = False,
    discount: shared.Discount = "0.98",
    parent_discount: shared.ParentDiscount = None,
    volatility_discount: shared.VolatilityDiscount = "0.98",
    stable: shared.Stable = False,
    lagged: shared.Lagged = None,
    own_lags: shared.OwnLags = 0,
    prior_mean: shared.PriorMean = None,
    prior_variance: shared.PriorVariance = None,
    prior_dof: shared.PriorDof = 3.0,
    prior_noise_variance: shared.PriorNoise = None,
    recouple: shared.Recouple = "auto",
    samples: shared.Samples = 4000,
    chains: shared.Chains = 1,
    jobs: opt.Jobs = 1,
    scheduler: opt.Scheduler = None,
    seed: opt.Seed = None,
    scale: Annotated[
        str, option(OUTPUT, "transformed, or original to undo --transform.", metavar="NAME")
    ] = "transformed",
    out: opt.Out = Path("run"),
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Estimate what an intervention did, and to whom, from series that it did not affect."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.inference.executors import executor_for

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    with executor_for(jobs, scheduler) as executor:
        model, data, options = _model_and_panel(context.params, output)
        study = sp.counterfactual(
            model, data,
            at=_times(at, "--at"), until=_times(until, "--until"), treatment=treatment,
            controls=None if controls is None else shared.series(controls, data),
            treated=shared.series(treated, data) or None,
            intervention_discount=intervention_discount, monitor=monitor, ignore=opt.names(ignore), scale=scale,
            seed=seed, executor=executor, progress=not quiet, **options,
        )  # fmt: skip
        output.write_run(study.fit, placebos=study.placebos(level=level, executor=executor) if placebos else None)
    _suggest_more_hops(study, context.obj)


def power(
    context: typer.Context,
    panel: opt.PanelFile,
    treated: Annotated[str, option(STUDY, "The series that will be treated.", metavar="A,B")],
    rows: Annotated[int, option(STUDY, "The experiment's length.", metavar="N")],
    power: Annotated[float, option(STUDY, "The probability of detecting the effect.", metavar="P")] = 0.8,
    exposure_hops: Annotated[int | None, option(STUDY, f"{_HOPS} With --network it is 1.", metavar="K")] = None,
    network: opt.Networks = None,
    undirected: opt.Undirected = False,
    covariates: opt.Covariates = None,
    offset: Offset = None,
    exclude: opt.Exclude = None,
    seed: opt.Seed = None,
    out: opt.Out = Path("power"),
    level: opt.Level = 0.9,
    as_json: opt.AsJson = False,
    quiet: opt.Quiet = False,
    no_report: opt.NoReport = False,
) -> None:
    """Before an experiment, find the smallest effect that a counterfactual could detect."""
    import spillover as sp
    from spillover.cli.output import Output
    from spillover.reporting import counterfactuals

    output = Output(out, context.obj, level, as_json, quiet, not no_report)
    hops = int(bool(network)) if exposure_hops is None else exposure_hops
    reading = {"network": opt.networks(network), "undirected": undirected, "covariates": covariates, "exclude": exclude}
    data = opt.read_panel(panel, derives_network=hops > 0, **reading)
    output.announce(data)
    table = sp.detectable_effect(
        data,
        treated=shared.series(treated, data),
        rows=rows,
        exposure_hops=hops,
        offset=offset,
        level=level,
        power=power,
        seed=seed or 0,
    )
    output.write(counterfactuals.of_power(table, data, rows, hops, level, power), "power")
