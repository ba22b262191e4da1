"""The examples in the README and the manual run, and the manual names the whole public surface."""

import re
from pathlib import Path

import pytest

import spillover as sp

ROOT = Path(__file__).parents[1]
EXAMPLES = [
    pytest.param(code, id=page.name)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]


@pytest.mark.filterwarnings("error::spillover.StatisticalWarning")
@pytest.mark.parametrize("code", EXAMPLES)
def test_examples_run_without_a_warning(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert names["sp"] is sp


@pytest.mark.parametrize("name", sp.__all__)
def test_public_names_are_documented(name):
    assert getattr(sp, name).__doc__
    assert f"`{name}" in (ROOT / "docs/api.md").read_text(encoding="utf-8")
