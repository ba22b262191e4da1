"""Options that a message names in Python's spelling reach the terminal as flags."""

import ast
import re
from pathlib import Path

import pytest
from typer.main import get_command

from spillover.cli import app
from spillover.cli.flags import with_flags

FLAGS = {flag for command in get_command(app).commands.values() for each in command.params for flag in each.opts}
FLAGS |= {
    flag for command in get_command(app).commands.values() for each in command.params for flag in each.secondary_opts
}


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ('Use `method="filter"`.', "Use --method filter."),
        ('`node_effects=["intercept", "trend"]`', "--node-effects intercept,trend"),
        ("`undirected=True` or `total_sd`", "--undirected or --total-sd"),
        ("`extend` and `build()` have no flag", "`extend` and `build()` have no flag"),
    ],
)
def test_an_option_becomes_its_flag(python, typed):
    assert with_flags(python) == typed


def test_every_flag_that_a_models_message_becomes_exists():
    texts = []
    for file in (Path(__file__).parents[2] / "models").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        docstrings = {id(each.value) for each in nodes if isinstance(each, ast.Expr)}
        constants = (each for each in nodes if isinstance(each, ast.Constant) and id(each) not in docstrings)
        texts += [each.value for each in constants if isinstance(each.value, str)]
    named = {flag for text in texts for flag in re.findall(r"--[a-z][a-z-]*", with_flags(text))}
    assert "--method" in named
    assert named - FLAGS == set()
