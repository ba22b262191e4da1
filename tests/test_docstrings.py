"""`help()` explains every argument and result of everything public, and its examples run."""

import doctest
import inspect
import re
from functools import cached_property

import pytest

import spillover as sp
from spillover.analysis.shocks.aggregation import Aggregation
from spillover.analysis.shocks.connectedness import Connectedness
from spillover.analysis.shocks.impulses import Impulse
from spillover.data.examples.datasets import Example
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.models.core.model import Model

# Users receive these, and never make them.
RESULTS = [sp.Backtest, sp.Checks, sp.Comparison, sp.Fit, sp.Forecast]
RESULTS += [Aggregation, Connectedness, Diagnostics, Example, Impulse]
ANALYSES = [sp.Counterfactual, sp.LearnedNetwork, sp.Spillovers, sp.Structure]
PUBLIC = [getattr(sp, name) for name in sp.__all__]
PUBLIC += [each for each in RESULTS if each not in PUBLIC]
PUBLIC += [sp.Panel.append, sp.Panel.to_frame, sp.Network.at, sp.Network.to_frame, Model.build]
MEMBERS = [each for owner in RESULTS + ANALYSES for name, each in vars(owner).items() if not name.startswith("_")]
PUBLIC += [each for each in MEMBERS if inspect.isfunction(each)]


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", text, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def faults(public):
    text = inspect.cleandoc(public.__doc__ or "")
    if not text:
        return ["no docstring"]
    if public in RESULTS or public in (sp.InputError, sp.StatisticalWarning):
        return []
    signature = inspect.signature(public)
    entries = re.findall(r"^(\S.*)\n +\S", section(text, "Parameters"), re.MULTILINE)
    described = {name.lstrip("*") for entry in entries for name in entry.split(", ")}
    arguments = set(signature.parameters) - {"self"}
    found = [f"{name} is not explained" for name in sorted(arguments - described)]
    found += [f"{name} is no argument" for name in sorted(described - arguments)]
    if signature.return_annotation is not None and not section(text, "Returns"):
        found.append("the result is not explained")
    return found


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__qualname__)
def test_arguments_and_results_are_explained(public):
    assert faults(public) == []


def test_properties_are_explained():
    assert [each for each in MEMBERS if isinstance(each, property | cached_property) and not each.__doc__] == []


def test_a_mere_mention_does_not_explain_an_argument():
    def summary(level, draws):
        """At this `level`.

        Parameters
        ----------
        draws, seed
            Their number.
        """

    assert faults(summary) == ["level is not explained", "seed is no argument", "the result is not explained"]


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
@pytest.mark.parametrize(
    "public", [each for each in PUBLIC if ">>>" in (each.__doc__ or "")], ids=lambda each: each.__qualname__
)
def test_examples_print_what_they_show(public):
    examples = doctest.DocTestParser().get_doctest(public.__doc__, {"sp": sp}, public.__qualname__, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0
