"""The command line. Heavy imports wait inside the commands, so that ``--help`` is instant."""

import gc
import inspect
import io
import os
import re
import sys
import warnings
from typing import Annotated

import typer

import spillover
from spillover.cli import (
    edges,
    examples,
    fitting,
    flags,
    inspecting,
    interventions,
    judging,
    networks,
    options,
    runs,
    shocks,
    simultaneous,
    study,
)
from spillover.data.errors import InputError, StatisticalWarning

app = typer.Typer(
    help="Bayesian analysis of many time series that drive each other through a network.\n\n"
    "Start with: spillover example income --out income",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    fitting.fit,
    inspecting.inspect,
    networks.network,
    edges.edges,
    simultaneous.sgdlm,
    interventions.counterfactual,
    interventions.power,
    runs.forecast,
    runs.update,
    shocks.impulse,
    shocks.analyze,
    judging.check,
    judging.compare,
    judging.backtest,
    study.study,
    examples.example,
):
    reads_files = command.__module__ not in (judging.__name__, study.__name__, examples.__name__)
    register = app.command(context_settings={"allow_extra_args": command is networks.network})
    whole = options.reading(command, fitting.FIRST if command is fitting.fit else ()) if reads_files else command
    flags.OPTIONS.update(inspect.signature(whole).parameters)
    register(whole)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"spillover {spillover.__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _with_optional_values(arguments: list[str]) -> list[str]:
    """Typer has no flag whose value may be left out, so --quantiles without levels gets an empty one."""
    return [
        "--quantiles=" if word == "--quantiles" and not re.fullmatch(r"[-\d., ]+", following) else word
        for word, following in zip(arguments, [*arguments[1:], ""], strict=False)
    ]


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "agg")  # reports need no window
    try:
        # The commands print each result's warnings themselves.
        with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
            typed = sys.argv[1:] if arguments is None else arguments
            app(_with_optional_values(typed), prog_name="spillover", obj=typed)
    except InputError as error:
        print(f"Error: {flags.with_flags(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except MemoryError:
        print("Error: Out of memory. Take fewer draws (--draws), or give fewer series or time steps.", file=sys.stderr)
        raise SystemExit(2) from None


def run() -> None:
    """The installed command. Importing and compiling make millions of lasting objects, and collecting garbage
    among them, as they are made and again at exit, would take a fifth of the time."""
    gc.set_threshold(200_000, 50, 50)
    try:
        main()
    finally:
        gc.freeze()
