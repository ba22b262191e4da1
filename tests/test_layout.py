"""The source keeps to the layout and the style that docs/development.md states. import-linter checks the layers."""

import ast
import re
import tomllib
from collections import Counter
from pathlib import Path

import grimp
import networkx as nx

ROOT = Path(__file__).parents[1]
LAYERS = ("data", "filters", "models", "inference", "analysis")
FILES = [file for top in (*LAYERS, "spillover/cli", "spillover/reporting") for file in (ROOT / top).rglob("*.py")]


def test_no_folder_has_more_than_sixteen_modules():
    assert {str(folder): count for folder, count in Counter(each.parent for each in FILES).items() if count > 16} == {}


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(file.parent.relative_to(ROOT).parts).removeprefix("spillover.") for file in FILES}
    assert {"spillover", *(f"spillover.{each}" for each in folders)} == set(listed)


def test_only_a_model_and_its_posterior_import_each_other():
    imports = grimp.build_graph("spillover", cache_dir=None)
    modules = imports.modules - {"spillover"}
    graph = nx.DiGraph({each: imports.find_modules_directly_imported_by(each) & modules for each in modules})
    cycles = [sorted(each) for each in nx.strongly_connected_components(graph) if len(each) > 1]
    assert len(modules) >= len(FILES)
    assert [each for each in cycles if [name.rpartition(".")[2] for name in each] != ["model", "posterior"]] == []


def unexplained_constants(text):
    """Numeric constants of a module that share a line, or have no comment beside or above them."""
    lines, explained = text.splitlines(), -1
    for node in ast.parse(text).body:
        if not isinstance(node, ast.Assign):
            continue
        kinds = {type(each.value) for each in ast.walk(node.value) if isinstance(each, ast.Constant)}
        is_computed = any(isinstance(each, ast.Call | ast.Name) for each in ast.walk(node.value))
        if is_computed or not kinds or not kinds <= {int, float}:
            continue
        is_in_block = lines[node.lineno - 2].startswith("#") or explained == node.lineno - 1
        if is_in_block:
            explained = node.end_lineno
        if isinstance(node.targets[0], ast.Tuple) or not (is_in_block or "#" in lines[node.lineno - 1]):
            yield ast.unparse(node.targets[0])


def test_a_constant_without_a_reason_is_found():
    text = "A = 1  # why\nB = 2 * 10**3\n\n# why\nC = 0.5\nD = 4\n\nE, F = 1, 2  # why\nG = 'text'\n"
    assert list(unexplained_constants(text)) == ["B", "(E, F)"]


def test_each_constant_has_a_line_of_its_own_and_a_reason():
    found = {str(file.relative_to(ROOT)): list(unexplained_constants(file.read_text("utf-8"))) for file in FILES}
    assert {file: names for file, names in found.items() if names} == {}


def test_no_model_names_a_flag():
    texts = {file: file.read_text("utf-8") for file in (ROOT / "models").rglob("*.py")}
    assert [str(file) for file, text in texts.items() if re.search(r"(?<![\w-])--[a-z]", text)] == []
