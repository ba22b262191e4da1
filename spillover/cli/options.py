"""Options that several commands share, and how their text becomes arguments."""

import copy
import csv
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args, get_type_hints

import typer

from spillover.data.dialect import assuming
from spillover.data.errors import InputError


def option(panel: str, text: str, *names: str, metavar: str = " ") -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar)


class ForModel(NamedTuple):
    """In an option's annotation: it goes to the model, under its own name. `read(value, flag)` converts it."""

    read: Callable[[Any, str], Any] = lambda value, flag: value


def names(text: str | None, flag: str = "") -> tuple[str, ...]:
    """One in double quotes may have commas."""
    cells = next(csv.reader([(text or "").replace("\n", " ")], skipinitialspace=True), [])
    return tuple(name.strip() for name in cells if name.strip())


def numbers(text: str, flag: str, kind: type = int) -> tuple[Any, ...]:
    try:
        return tuple(map(kind, names(text)))
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted} with commas between, not '{text}'.") from None


def lags(text: str | None, flag: str) -> Any:
    """'2' is an order; '1,12' or '12,' lists the lags themselves."""
    if text is None:
        return None
    try:
        return tuple(map(int, names(text))) if "," in text else int(text)
    except ValueError:
        raise InputError(f"{flag} takes an order such as 2, or lags such as 1,12, not '{text}'.") from None


DATA, MODEL, TERMS, PRIORS, SAMPLING, OUTPUT = "Data", "Model", "Terms", "Fixed values", "Inference", "Output"

Run = Annotated[Path, typer.Argument(help="A folder that a fitting command wrote.", metavar="RUN")]
PanelFile = Annotated[
    Path,
    typer.Argument(
        help="A CSV, Excel or Parquet table: wide (a column of times, and one for each node) or long.", metavar="PANEL"
    ),
]
Out = Annotated[Path, option(OUTPUT, "The run folder to write.", metavar="FOLDER")]
Networks = Annotated[
    list[str] | None,
    option(
        DATA,
        "An edge list (source,target, and optionally weight and time), a matrix, or a GAL, GWT, MatrixMarket or "
        "GraphML file. Repeat as NAME=FILE for several networks.",
        "--network",
        metavar="FILE",
    ),
]
Covariates = Annotated[
    list[Path] | None,
    option(
        DATA,
        "A time column, a node column or both, then a column for each covariate. May be repeated.",
        metavar="FILE",
    ),
]
Transform = Annotated[
    str, option(DATA, "none, log, diff or log-diff; or by variable, as in gdp=log-diff,rate=none.", metavar="NAME")
]
Standardize = Annotated[bool, option(DATA, "Scale each series to mean 0 and sd 1.", "--standardize")]
Exclude = Annotated[str | None, option(DATA, "Nodes to leave out.", metavar="A,B")]
Irregular = Annotated[bool, option(DATA, "Times are unevenly spaced; drift follows the gaps.", "--irregular")]
Undirected = Annotated[bool, option(DATA, "Take each edge to run both ways.", "--undirected")]
RawWeights = Annotated[
    bool, option(DATA, "Keep the weights as given; do not scale rows to sum to 1.", "--no-normalize")
]
Offset = Annotated[str | None, option(DATA, "The covariate that is an exposure.", metavar="COLUMN"), ForModel()]
Family = Annotated[
    str, option(MODEL, "gaussian, student-t, poisson, negative-binomial or bernoulli.", metavar="NAME"), ForModel()
]
Evolution = Annotated[
    str,
    option(
        MODEL,
        "shrinkage, random-walk, mean-reverting, static; with breaks: threshold, lagged-threshold, mixture.",
        metavar="NAME",
    ),
    ForModel(),
]
Noise = Annotated[str | None, option(MODEL, "scalar (the default), node or stochastic.", metavar="NAME"), ForModel()]
CommonShock = Annotated[
    bool, option(MODEL, "Add a shock that hits all nodes for one time step.", "--common-shock"), ForModel()
]
NodeEffects = Annotated[
    str | None,
    option(
        MODEL,
        "Random effects by node: intercept, own_lag, own_lags, network_lag, mean_lags, factors, trend, season, "
        "common_shock.",
        metavar="A,B",
    ),
    ForModel(names),
]
Lags = Annotated[str, option(TERMS, "An order, or the lags themselves, as in 1,12.", metavar="N"), ForModel(lags)]
OwnLags = Annotated[str | None, option(TERMS, "As --lags, for own lags only.", metavar="N"), ForModel(lags)]
Season = Annotated[float | None, option(TERMS, "The season's length in time steps.", metavar="PERIOD"), ForModel()]
Harmonics = Annotated[int, option(TERMS, "Sine and cosine pairs in the season.", metavar="N"), ForModel()]
PropensitiesAgainst = Annotated[
    str | None,
    option(TERMS, "Add node effects to the edge model. Name a reference node in each group.", metavar="A,B"),
    ForModel(names),
]
Static = Annotated[
    str | None, option(TERMS, "Terms to hold constant, as in own,season.", metavar="A,B"), ForModel(names)
]
Tune = Annotated[int, option(SAMPLING, "Warm-up draws in each chain.", metavar="N")]
TargetAccept = Annotated[float | None, option(SAMPLING, "Try 0.95 if draws diverge.", metavar="P")]
Draws = Annotated[int | None, option(SAMPLING, "Draws in each chain; by default until they converge.", metavar="N")]
Chains = Annotated[int, option(SAMPLING, "NUTS chains.", metavar="N")]
Jobs = Annotated[int, option(SAMPLING, "Local processes for chains, placebos and independent fits.", metavar="N")]
Scheduler = Annotated[str | None, option(SAMPLING, "A Dask scheduler to run them instead.", metavar="ADDRESS")]
Seed = Annotated[int | None, option(SAMPLING, "Makes the result repeatable.", metavar="N")]
Level = Annotated[float, option(OUTPUT, "The probability of the equal-tailed intervals.", metavar="P")]
Filtered = Annotated[bool, option(OUTPUT, "Estimate each time step from the data up to it alone.", "--filtered")]
AsJson = Annotated[bool, option(OUTPUT, "Print only the summary, as JSON.", "--json")]
Quiet = Annotated[bool, option(OUTPUT, "Print only warnings and errors.", "--quiet")]
NoReport = Annotated[bool, option(OUTPUT, "Do not write the HTML report.", "--no-report")]


def _setting(kind: Any, text: str, *names: str, metavar: str = "TEXT", panel: str = "Reading files") -> Any:
    return Annotated[kind, option(panel, text, *names, metavar=metavar)]


_OF_FILES = {
    "decimal": _setting(str | None, "The decimal mark, if ambiguous: point or comma."),
    "dates": _setting(
        str | None,
        "The times' format, if ambiguous: day-first, month-first, months, weeks, epiweeks, quarters, fiscal-years, "
        "serial-days or numbers.",
    ),
    "encoding": _setting(str | None, "The encoding of files that are neither Unicode nor Windows-1252."),
    "columns": _setting(
        str | None, "A long panel's columns, TIME,NODE,VALUE; or with nodes in rows, the names' column."
    ),
    "variables": _setting(
        str | None, "Several variables a node: a long panel's columns of values, or labels in one.", metavar="A,B"
    ),
    "where": _setting(list[str] | None, "Keep only these rows. May be repeated.", metavar="COLUMN=VALUE"),
    "fill": _setting(float | None, "The value of a panel's absent or blank observations, such as 0.", metavar="X"),
    "nodes_in": _setting(str | None, "Where the nodes are, if ambiguous: rows or columns."),
    "missing_values": _setting(
        list[str] | None, "Further numbers or marks that stand for a missing value, such as -99.99.", metavar="A,B"
    ),
}
_OF_PANELS = {
    "cumulative": _setting(
        bool, "The values are running totals: model the new counts.", "--cumulative", metavar=" ", panel=DATA
    ),
    "incomplete": _setting(
        int | None, "The last N time steps are still being reported: nowcast them.", metavar="N", panel=DATA
    ),
    "covariate_columns": _setting(str | None, "The columns of --covariates to use.", metavar="A,B", panel=DATA),
    "places": _setting(
        str | None, "Polygons or coordinates, for maps and to find neighbours from.", metavar="FILE", panel=DATA
    ),
    "neighbours": _setting(
        str | None,
        "Build the network from --places: shared borders, or the K nearest.",
        metavar="borders|K",
        panel=DATA,
    ),
    "border_tolerance": _setting(
        float | None, "Outlines this near are neighbours: metres, or the map's own units.", metavar="X", panel=DATA
    ),
    "subset_places": _setting(
        bool, "Keep only the series that have a place.", "--subset-places", metavar=" ", panel=DATA
    ),
    "outliers": _setting(
        str | None, "missing or keep: what every model does with wild values.", metavar="NAME", panel=DATA
    ),
    "subset_network": _setting(
        bool, "Keep only the panel's nodes of a network or covariates.", "--subset-network", metavar=" ", panel=DATA
    ),
}
_PANEL_SETTINGS: ContextVar[dict[str, Any]] = ContextVar("panel_settings")
_IRREGULAR = "pass --irregular (irregular=True), "


def _kept_values(pairs: list[str] | None) -> dict[str, list[str]] | None:
    kept: dict[str, list[str]] = {}
    for pair in pairs or []:
        column, separator, value = pair.partition("=")
        if not separator:
            raise InputError(f"--where takes COLUMN=VALUE, not '{pair}'.")
        kept.setdefault(column.strip(), []).append(value.strip())
    return kept or None


def reading(command: Callable[..., None], first: Iterable[str] = ()) -> Callable[..., None]:
    """The command, with the options that say how its files are read. Its help shows those named `first` first."""
    own = signature(command).parameters
    added = _OF_FILES | (_OF_PANELS if own.keys() & {"panel", "file"} else {})

    @wraps(command)
    def wrapped(**arguments: Any) -> None:
        settings = {name: arguments.pop(name) for name in _OF_FILES}
        settings |= {"columns": names(settings["columns"]) or None, "where": _kept_values(settings["where"])}
        settings["variables"] = None if settings["variables"] is None else names(settings["variables"])
        settings["missing_values"] = [mark for each in settings["missing_values"] or () for mark in names(each)] or None
        _PANEL_SETTINGS.set({name: arguments.pop(name) for name in _OF_PANELS if name in added})
        try:
            with assuming(**settings):
                command(**arguments)
        except InputError as error:
            if "irregular" not in own:  # a remedy names only flags that the command has
                error.args = (str(error).replace(_IRREGULAR, ""),)
            raise

    parameters = {name: each.replace(kind=Parameter.KEYWORD_ONLY) for name, each in own.items()}
    for name, annotation in added.items():
        default = False if get_args(annotation)[0] is bool else None
        parameters[name] = Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
    leading = {name: _to_start_with(parameters.pop(name)) for name in first}
    parameters = leading | parameters
    wrapped.__signature__ = Signature(list(parameters.values()))  # type: ignore[attr-defined]
    wrapped.__annotations__ = {name: each.annotation for name, each in parameters.items()}
    return wrapped


def _to_start_with(parameter: Parameter) -> Parameter:
    kind, described, *marks = get_args(parameter.annotation)
    described = copy.copy(described)
    described.rich_help_panel = "To start with"
    return parameter.replace(annotation=Annotated[kind, described, *marks])


def by_variable(text: str, flag: str) -> dict[str, str]:
    pairs = [each.rpartition("=") for each in names(text)]
    found = {name.strip(): kind.strip() for name, _, kind in pairs}
    if "" in found or len(found) < len(pairs):
        raise InputError(f"{flag} takes one name, or VARIABLE=NAME once for each variable, not '{text}'.")
    return found


def read_panel(path: Path, derives_network: bool = False, **options: Any) -> Any:
    """With the command's settings. Unless it `derives_network` or has --neighbours, places are only for maps."""
    import spillover as sp

    settings = dict(_PANEL_SETTINGS.get())
    settings |= {"incomplete": settings["incomplete"] or 0, "covariate_columns": names(settings["covariate_columns"])}
    if places := settings["places"]:
        named = named_files([places])
        settings["places"] = places if places in named.values() else named
    if not derives_network:
        settings["neighbours"] = settings["neighbours"] or "none"
    options["exclude"] = options.get("exclude") or ()
    if "=" in options.get("transform", ""):
        options["transform"] = by_variable(options["transform"], "--transform")
    return sp.read_panel(path, **settings, **options)


def model_options(context: typer.Context, command: Callable[..., None]) -> dict[str, Any]:
    """The command's options that are marked `ForModel` and were typed, as the model takes them."""
    typed = {}
    for name, annotation in get_type_hints(command, include_extras=True).items():
        marks = [each for each in get_args(annotation) if isinstance(each, ForModel)]
        if marks and getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE":
            typed[name] = marks[0].read(context.params[name], flags([name]))
    return typed


def flags(names: Iterable[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def named_files(files: list[str] | None) -> dict[str, Any]:
    """Paths by name: the name before '=', or else the file's."""
    named = {}
    for text in files or []:
        name, separator, path = text.partition("=")
        if not separator or Path(text).exists():
            name, path = Path(text).stem, text
        if name in named:
            raise InputError(f"Two networks are called '{name}'. Name each, as in NAME=FILE.")
        named[name] = path
    return named


def networks(files: list[str] | None) -> Any:
    """The same, but one file without a name stays a bare path."""
    named = named_files(files)
    return files[0] if files and list(named.values()) == files[:1] else named or None


def fit_and_judge(model: Any, panel: Any, jobs: int, scheduler: str | None, **settings: Any) -> Any:
    """The fit, with the verdict that its run will report, while the workers are still there."""
    import spillover as sp
    from spillover.inference.executors import executor_for

    with executor_for(jobs, scheduler) as executor:
        fit = sp.fit(model, panel, executor=executor, **settings)
        if executor and fit._is_judged:
            fit.robustness(executor=executor)
    return fit
