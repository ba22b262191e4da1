import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from spillover.data.examples import sources


def assert_same_table(found, path, keys):
    expected = pd.read_csv(path)
    found = found.assign(**{key: found[key].astype(str) for key in keys}).set_index(keys).sort_index()
    expected = expected.astype(dict.fromkeys(keys, str)).set_index(keys).sort_index()
    pd.testing.assert_frame_equal(
        found,
        expected[list(found.columns)],
        check_dtype=False,
        check_index_type=False,
        check_column_type=False,
        rtol=1e-7,
        atol=1e-12,
    )


@pytest.mark.parametrize(
    ("name", "folder", "frame", "tables"),
    [
        ("chicago", "chicago_burglary", "counts", {"edges": "edges", "nodes": "nodes"}),
        ("germany", "german_reunification", "gdp", {"parents": "parents"}),
        (
            "gvar",
            "gvar",
            "log_real_gdp",
            {
                "edges": "trade_weights_static",
                **{each: each for each in ("inflation", "trade_flows_annual", "trade_weights_annual")},
            },
        ),
        (
            "banks",
            "global_bank_volatility",
            "banks_weekly_log",
            {"nodes": "nodes", "daily": "banks_daily", "bonds_daily": "bonds_daily"},
        ),
    ],
)
def test_case_studies_equal_the_reference_tables(name, folder, frame, tables, mirror, reference):
    data, expected = sp.example(name), sp.read_panel(reference / folder / f"{frame}.csv")
    pd.testing.assert_frame_equal(data.panel().to_frame(), expected.to_frame(), check_freq=False, rtol=1e-12)
    for key, file in tables.items():
        table = {"edges": data.edges, **data.tables}[key]
        assert_same_table(
            table,
            reference / folder / f"{file}.csv",
            [c for c in ("source", "target", "time", "node", "date") if c in table],
        )


def test_income_is_bundled():
    panel = sp.example("income").panel()
    assert panel.values.shape == (81, 48)
    maine = panel.networks["network"].weights[0][[panel.nodes.get_loc("Maine")]]
    assert list(panel.nodes[maine.indices]) == ["New Hampshire"]
    assert_allclose(panel.to_frame().loc[1929, "Alabama"], 323)


def test_downloads_are_checked_and_cached(tmp_path, monkeypatch):
    (tmp_path / "a b.csv").write_bytes(b"1,2")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("SPILLOVER_DATA", raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(
            sources, "FOLDERS", dict.fromkeys(["good", "bad"], f"http://127.0.0.1:{server.server_port}")
        )
        hashes = {
            "good/a b.csv": hashlib.sha256(b"1,2").hexdigest(),
            "bad/a b.csv": "0" * 64,
            "bad/gone.csv": "0" * 64,
        }
        monkeypatch.setattr(sources, "SHA256", hashes)
        try:
            assert sources.fetch("good/a b.csv").read_bytes() == b"1,2"
            with pytest.raises(sp.InputError, match="SHA-256 differs"):
                sources.fetch("bad/a b.csv")
            with pytest.raises(sp.InputError, match=r"Could not download.*SPILLOVER_DATA"):
                sources.fetch("bad/gone.csv")
        finally:
            server.shutdown()
    assert sources.fetch("good/a b.csv").read_bytes() == b"1,2"
