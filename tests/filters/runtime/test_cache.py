"""The cache of compiled code, as separate processes meet it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spillover
from spillover.filters import precompile
from spillover.filters.runtime import cache

# `quantile` calls the step `cdf` in its own file, and `probe` calls both from another.
PROBE = """
from spillover.filters.runtime.compiled import kernel
from spillover.filters.numerics.normal import cdf, quantile

@kernel
def probe(x):
    return cdf(x) + quantile(0.5)
"""
SCRIPT = """
from spillover.filters.probe import probe
print(round(probe(0.0), 9), len(probe.stats.cache_misses))
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the filters, with one small kernel added."""
    package = tmp_path / "site/spillover"
    shutil.copytree(Path(spillover.__file__).parent / "filters", package / "filters")
    (package / "__init__.py").touch()
    (package / "filters/probe.py").write_text(PROBE)
    return package


def start(package, folder):
    # Without the site module, an editable install cannot take the copy's place.
    path = os.pathsep.join([str(package.parent), *sys.path])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": path}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-S", "-c", SCRIPT], cwd=package.parent, env=environment, **pipes)


def outcome(process):
    """The kernel's value, whether it was compiled, and the warnings."""
    output, warnings = process.communicate()
    assert process.returncode == 0, warnings
    value, misses = output.split()
    return float(value), misses != "0", warnings


def test_processes_share_a_cache_through_a_race_damage_and_an_upgrade(installed, tmp_path):
    folder = tmp_path / "cache"
    racing = [start(installed, folder) for _ in range(2)]
    assert [outcome(each)[0] for each in racing] == [0.5, 0.5]
    assert outcome(start(installed, folder)) == (0.5, False, "")

    probe, quantile = (next(folder.rglob(f"*.{name}-*")) for name in ("probe", "quantile"))
    content = bytearray(quantile.read_bytes())
    content[len(content) // 2] ^= 1
    quantile.write_bytes(content)
    probe.write_bytes(probe.read_bytes()[:100])
    assert outcome(start(installed, folder)) == (0.5, True, "")
    assert quantile.read_bytes() != content

    normal = installed / "filters/numerics/normal.py"
    normal.write_text(normal.read_text().replace("return x if p < 0.5 else -x", "return 7.0"))
    assert outcome(start(installed, folder)) == (7.5, True, "")


def test_a_cache_that_cannot_be_written_costs_only_time(installed, tmp_path):
    (tmp_path / "file").touch()  # no folder can be made below it, even by root
    value, _, warnings = outcome(start(installed, tmp_path / "file"))
    assert value == 0.5
    assert warnings.count("Set NUMBA_CACHE_DIR") == 1


def test_a_folder_that_is_long_unused_is_removed(tmp_path, monkeypatch):
    for name in ("old", "recent"):
        (tmp_path / name).mkdir()
    os.utime(tmp_path / "old", (0, 0))
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "new")
    assert cache.is_writable.__wrapped__()
    assert sorted(each.name for each in tmp_path.iterdir()) == ["new", "recent"]


def test_pytensor_is_given_a_folder_when_its_own_is_read_only(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'file/pytensor'}"}
    script = "import spillover.models, pytensor; print(pytensor.config.base_compiledir)"
    folder = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip()
    assert not folder.startswith(str(tmp_path / "file"))


@pytest.mark.parametrize("engine", ["marginal", "transported"])
def test_the_helper_runs(engine):
    """It is silent in use, so a fault in it would show only as a slower first fit."""
    precompile.compile_for(engine, 3)
    name = "log_normaliser" if engine == "marginal" else "transport_pullback"
    assert list(cache.folder().glob(f"gaussian.flat.{name}-*"))
