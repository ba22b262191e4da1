"""The examples in the README and the manual run, and the manual names the whole public surface."""

import ast
import re
import shlex
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from typer.main import get_command

import spillover as sp
from spillover.cli import app, main
from spillover.models import MODELS
from spillover.models.network_var.options import NetworkOptions

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
API = PAGES[ROOT / "docs/api.md"]
PAGE_OF = {
    "NetworkVAR": "network-var",
    "Auto": "auto",
    "DynamicField": "field",
    "LatentNetwork": "latent-network",
    "SpatialWeights": "spatial-weights",
    "LowRankVAR": "low-rank-and-arima",
    "NetworkARIMA": "low-rank-and-arima",
    "DynamicEdges": "edges",
    "NodesAndEdges": "edges",
    "SGDLM": "sgdlm",
    "SyntheticControl": "counterfactuals",
}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spillover ")]


@pytest.mark.usefixtures("with_placebos")
@pytest.mark.filterwarnings("error::spillover.StatisticalWarning")
@pytest.mark.parametrize(
    "code", [pytest.param(code, id=page.name) for page, text in PAGES.items() for code in blocks(text, "python")]
)
def test_examples_run_without_a_warning(code, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if set(re.findall(r'example\("(\w+)"', code)) - {"income"}:
        request.getfixturevalue("mirror")
    names = {}
    exec(code, names)
    assert names["sp"] is sp


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if commands(text)], ids=lambda page: page.name)
def test_commands_run_in_their_order(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page.name == "flusight.md":  # the published file, and the same without its last week
        lines = (request.getfixturevalue("published") / "flusight.csv").read_text().splitlines(keepends=True)
        Path("next-week.csv").write_text("".join(lines))
        Path("admissions.csv").write_text("".join(each for each in lines if not each.startswith("2026-06-27")))
    for words in commands(PAGES[page]):
        if words[0] == "example" and words[1] != "income":
            request.getfixturevalue("mirror")
        with pytest.raises(SystemExit) as exit:
            main(words)
        assert exit.value.code == 0, words


def not_shown_as_code(names, text):
    """A word of the prose does not count, nor does a word in an example."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    return [name for name in names if not any(re.search(rf"(^|\(|, ){name}($|=)", span) for span in spans)]


@pytest.mark.parametrize("name", sp.__all__)
def test_public_names_are_listed(name):
    assert f"`{name}" in API


@pytest.mark.parametrize("name", [name for name in MODELS if name in sp.__all__])
def test_each_option_is_on_its_models_page(name):
    options = {each.name for each in fields(MODELS[name])}
    if name != "NetworkVAR" and issubclass(MODELS[name], NetworkOptions):
        options -= {each.name for each in fields(NetworkOptions)}
    assert not_shown_as_code(sorted(options), PAGES[ROOT / f"docs/{PAGE_OF[name]}.md"]) == []


def test_a_mere_mention_does_not_document_an_option():
    text = "The memory of `own_memory` fades.\n```python\nmemory = 1\n```\nSet `lags`, or `Model(hops=2, season=4)`."
    assert not_shown_as_code(["memory", "lags", "hops", "season"], text) == ["memory"]


@pytest.mark.parametrize(
    "name", ["Fit", "Forecast", "Checks", "Comparison", "Backtest", "Counterfactual", "Structure", "LearnedNetwork"]
)
def test_a_results_members_are_documented(name):
    assert [each for each in dir(getattr(sp, name)) if each[0] != "_" and not re.search(rf"`{each}\b", API)] == []


def test_every_command_and_flag_has_help():
    for name, command in get_command(app).commands.items():
        assert f"`{name}" in PAGES[ROOT / "docs/command-line.md"]
        assert all([command.help, *(each.help for each in command.params)])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), file
        titles = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
        assert heading in ["", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles)], heading


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:tests|data|filters|models|inference|analysis)/[\w/]*(?:\.py)?)`", PAGES[page])
    assert [path for path in paths if not (ROOT / path).exists()] == []


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, listed in project["optional-dependencies"].items() if name != "dev" for each in listed]
    return {each.name: each.specifier for each in map(Requirement, project["dependencies"] + extras)}


def test_each_pinned_version_is_within_its_bounds():
    pinned = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().split())
    assert [name for name, bounds in declared().items() if not bounds or pinned[name] not in bounds] == []


def test_all_that_the_source_imports_is_declared():
    layers = ("data", "filters", "models", "inference", "analysis", "spillover")
    nodes = [
        node
        for layer in layers
        for file in (ROOT / layer).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
    ]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    outside = {name.partition(".")[0] for name in modules} - sys.stdlib_module_names - {"spillover"}
    assert {name.lower().replace("_", "-").replace("pil", "pillow") for name in outside} - set(declared()) == {
        "distributed"
    }  # dask's extra
