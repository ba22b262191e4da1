"""The examples in the README and the manual run, and the manual names the whole public surface."""

import inspect
import re
import shlex
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
from typer.main import get_command

import spillover as sp
from spillover.cli import app, main
from spillover.models import MODELS

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
API, MANUAL = PAGES[ROOT / "docs/api.md"], "\n".join(PAGES.values())


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spillover ")]


@pytest.mark.filterwarnings("error::spillover.StatisticalWarning")
@pytest.mark.parametrize(
    "code", [pytest.param(code, id=page.name) for page, text in PAGES.items() for code in blocks(text, "python")]
)
def test_examples_run_without_a_warning(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert names["sp"] is sp


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if commands(text)], ids=lambda page: page.name)
def test_commands_run_in_their_order(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for words in commands(PAGES[page]):
        if words[0] == "example" and words[1] != "income":
            request.getfixturevalue("mirror")
        with pytest.raises(SystemExit) as exit:
            main(words)
        assert exit.value.code == 0, words


@pytest.mark.parametrize("name", sp.__all__)
def test_public_names_are_documented(name):
    public = getattr(sp, name)
    assert public.__doc__
    assert f"`{name}" in API
    if public in MODELS.values():
        options = [each.name for each in fields(public)]
    else:
        options = inspect.signature(public).parameters if inspect.isfunction(public) else ()
    assert [each for each in options if not re.search(rf"\b{each}\b", MANUAL)] == []


@pytest.mark.parametrize(
    "name", ["Fit", "Forecast", "Checks", "Comparison", "Backtest", "Counterfactual", "Structure", "LearnedNetwork"]
)
def test_a_results_members_are_documented(name):
    assert [each for each in vars(getattr(sp, name)) if each[0] != "_" and not re.search(rf"`{each}\b", API)] == []


def test_every_command_and_flag_has_help():
    for name, command in get_command(app).commands.items():
        assert f"`{name}" in PAGES[ROOT / "docs/command-line.md"]
        assert all([command.help, *(each.help for each in command.params)])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), file
        titles = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
        assert heading in ["", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles)], heading


def test_each_lower_bound_is_the_version_that_is_tested():
    pinned = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().split())
    bounds = re.findall(r"'([\w-]+)(?:\[\w+\])?>=([\d.]+)", str(tomllib.loads((ROOT / "pyproject.toml").read_text())))
    assert len(bounds) > 20
    assert dict(bounds) == {name: pinned[name] for name, _ in bounds}
