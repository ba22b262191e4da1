import gc
import os
from pathlib import Path
from unittest import mock

# Tests run two at a time, so each keeps to one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Compiling and importing make millions of lasting objects, and Python would search them for garbage again and again.
gc.set_threshold(200_000, 50, 50)


def folder_from(variable):
    folder = os.environ.get(variable)
    if folder and Path(folder).is_dir():
        return Path(folder)
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{variable} does not name a folder of public data")


@pytest.fixture(scope="session")
def reference():
    return folder_from("SPILLOVER_REFERENCE")


@pytest.fixture(scope="session")
def mirror():
    return folder_from("SPILLOVER_DATA")


@pytest.fixture(scope="session")
def published(reference):
    return reference.parent / "raw"


@pytest.fixture(scope="session", autouse=True)
def _without_placebos():
    """They would multiply the time of every test of a learned network."""
    from spillover.inference.results import placebos

    original = placebos.with_placebo
    with mock.patch.object(placebos, "with_placebo", lambda posterior, *_: posterior):
        yield original


@pytest.fixture
def with_placebos(_without_placebos, monkeypatch):
    monkeypatch.setattr("spillover.inference.results.placebos.with_placebo", _without_placebos)
