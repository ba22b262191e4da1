import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.common import written
from benchmarks.worlds import panel_of
from spillover.cli import main
from tests.panels import covariate_table, simulated

FIT = "fit panel.csv --network edges.csv --method filter --seed 1 --out run"
NAMES = {"0": "<script>alert(1)</script>", "1": "=1+1", "2": "$x^$", "3": "[/bold]"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of small files; gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    panel = simulated(6, 32, family="poisson", intercept=0.5)
    frame = (
        panel.to_frame()
        .astype(int)
        .rename(columns=NAMES)
        .set_axis(pd.period_range("2000Q1", periods=32, freq="Q", name="time"))
    )
    frame[:30].to_csv("panel.csv")
    frame[30:].to_csv("new.csv")
    (-frame).to_csv("negative.csv")
    frame[:2].to_csv("short.csv")
    panel.networks["network"].to_frame().replace(NAMES).to_csv("edges.csv", index=False)
    table = covariate_table(panel).replace(NAMES)
    table.assign(time=frame.index[table["time"]]).to_csv("covariates.csv", index=False)
    pd.DataFrame({"source": ["4"], "target": ["55"]}).to_csv("stray.csv", index=False)

    def command(text):
        with pytest.raises(SystemExit) as exit:
            main(text.split())
        return exit.value.code, *capsys.readouterr()

    return command


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_fit_forecast_and_update(run, tmp_path):
    code, out, _ = run(FIT)
    assert code == 0
    assert "network_lag1" in out
    assert "look like counts" in out
    assert set(contents(tmp_path / "run")) == {
        ".written.json",
        "data_summary.csv",
        "maps.csv",
        "residuals.csv",
        "robustness.csv",
        "coefficients.csv",
        "fit.nc",
        "report.html",
        "summary.json",
        "verdict.csv",
    }
    expected = sp.fit(sp.NetworkVAR(), sp.read_panel("panel.csv", network="edges.csv"), method="filter", seed=1)
    table = pd.read_csv("run/coefficients.csv")
    assert list(table.columns) == ["time", "coefficient", "mean", "sd", "lower", "upper"]
    assert list(table.iloc[0, :2]) == ["2000Q2", "intercept"]
    assert_allclose(table.iloc[:, 2:], expected.coefficients().iloc[:, 2:])
    assert json.loads((tmp_path / "run/summary.json").read_text())["log_evidence"] == pytest.approx(
        expected.log_evidence
    )
    assert run("forecast run --horizon 3 --level 0.5 --quiet")[:2] == (0, "")
    assert_allclose(pd.read_csv("run/forecast.csv").iloc[:, 2:], expected.forecast(3).summary(level=0.5).iloc[:, 2:])
    assert run("forecast run --horizon 3 --level 0.5 --quantiles --quiet")[0] == 0
    hub = pd.read_csv("run/quantiles.csv")
    assert ",".join(hub) == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    assert hub["output_type_id"].nunique() == 23
    assert_allclose(hub.query("output_type_id == 0.75")["value"], pd.read_csv("run/forecast.csv")["upper"])
    assert run("forecast run --quantiles 0.1,0.9")[0] == 0
    assert list(pd.read_csv("run/quantiles.csv")["output_type_id"][:3]) == [0.1, 0.9, 0.1]
    before = contents(tmp_path / "run")
    assert json.loads(run("update run new.csv --out later --json --no-report")[1])["last_time"] == "2007Q4"
    assert contents(tmp_path / "run") == before
    assert not (tmp_path / "later/report.html").exists()
    assert run("update run new.csv --filtered")[0] == 0
    assert_allclose(
        pd.read_csv("run/coefficients.csv")["mean"],
        expected.update("new.csv").coefficients(filtered=True)["mean"],
    )


def test_flags_reach_the_model(run):
    flags = (
        "fit panel.csv --network road=edges.csv --network rail=edges.csv --method filter --covariates covariates.csv "
        "--offset size --family negative-binomial --own-lags 1,3 --hops 2 --season 4 --memory --node-level "
        "--common-shock --static own,season --state-sd 0.01 --prior-sd 2 --exclude 5 --json --no-report"
    )
    summary = json.loads(run(flags)[1])
    assert summary["nodes"] == 5
    assert {
        "road_lag1",
        "rail_hop2_lag1",
        "own_lag3",
        "x",
        "season_sin1",
        "own_memory",
        "rail_level",
        "shock_sd",
        "dispersion",
    } < set(summary["parameters"])
    assert summary["parameters"]["state_sd[x]"]["mean"] == 0.01
    assert not {"size", "own_lag2", "state_sd[own_lag1]"} & set(summary["parameters"])


def test_nuts_reports_its_diagnostics_and_warns_even_when_quiet(run, tmp_path):
    code, out, errors = run(
        "fit panel.csv --network edges.csv --state-sd 0.1 --noise-sd 1 --draws 30 --chains 2 --quiet --seed 1"
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, out) == (0, "")
    assert "effective draws" in errors
    assert {"log_evidence", "log_evidence_se", "seconds", "max_rhat", "min_ess", "divergences"} < set(summary)
    assert "Do not rely on this" in (tmp_path / "run/report.html").read_text()


def test_names_stay_text_and_pages_need_no_network(run, tmp_path):
    (tmp_path / "covariates.csv").write_text(
        (tmp_path / "covariates.csv").read_text().replace(",x,size", ",<script>,[/bold]$^$")
    )
    assert run(f"{FIT} --covariates covariates.csv")[0] == run("forecast run")[0] == 0
    assert "&lt;script&gt;" in (tmp_path / "run/report.html").read_text()
    for page in ("report.html", "forecast.html"):
        text = (tmp_path / "run" / page).read_text()
        assert not re.search(r'(src|href)="(?!data:|#|\w+\.(csv|html)")', text)
        assert text.count("<script") == 2  # the chart's numbers and its code
    assert list(pd.read_csv("run/forecast.csv")["node"][:2]) == [NAMES["0"], "'=1+1"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit panel.csv --network stray.csv", "stray.csv names nodes that the panel does not have: '55'"),
        ("fit negative.csv --family poisson", "negative.csv: time 2000Q1"),
        ("fit short.csv", "Too few time steps"),
        ("fit absent.csv", "Cannot read absent.csv"),
        ("fit run", "Cannot read run"),
        ("fit panel.csv --family poisson --noise node", "no noise variance"),
        ("fit panel.csv --family poisson --standardize", "Drop the transform"),
        ("fit panel.csv --transform log", "no logarithm"),
        ("fit panel.csv --method gibbs", "Unknown method"),
        ("fit panel.csv --level 90", "between 0 and 1"),
        ("fit panel.csv --lags two", "--lags takes"),
        ("fit panel.csv --out panel.csv", "not a writable folder"),
        ("sgdlm panel.csv --parents stray.csv", "does not have: '55'"),
        ("sgdlm panel.csv --discount 1.5", "must lie in (0, 1]"),
        ("counterfactual panel.csv --controls 4,55 --at 2005Q1", "does not have: '55'"),
        ("counterfactual panel.csv --controls 4 --at 2030Q1", "outside the data"),
        ("forecast nowhere", "no saved fit"),
        ("forecast run --horizon 0", "horizon"),
        ("forecast run --quantiles 10,90", "between 0 and 1"),
        ("update run negative.csv", "was fitted"),
        ("example nonesuch", "Unknown example"),
        ("example income --out .", "holds other data"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_output_whole(run, tmp_path, command, message):
    run(f"{FIT} --no-report")
    before = contents(tmp_path / "run")
    code, out, errors = run(command)
    assert code == 2
    assert re.fullmatch(r"(Read .*\n)?", out)
    assert message in errors
    assert contents(tmp_path / "run") == before


def test_a_failure_while_writing_leaves_earlier_output_whole(run, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    run(f"{FIT} --no-report")
    before = contents(tmp_path / "run")
    monkeypatch.setattr("spillover.reporting.html.render", full_disk)
    code, _, errors = run("update run new.csv")
    assert code == 2
    assert "No space left" in errors
    assert contents(tmp_path / "run") == before


def test_the_verdict_leads_and_a_fit_that_fails_its_checks_is_not_green(run, tmp_path):
    written(panel_of("levels", 0, nodes=20, rows=80), tmp_path)
    out = run(FIT)[1]
    summary, page = json.loads(Path("run/summary.json").read_text()), Path("run/report.html").read_text()
    table = pd.read_csv("run/verdict.csv", index_col="coefficient")
    assert summary["verdict"]["network_lag1"] == pytest.approx(table.loc["network_lag1"].to_dict())
    assert out.splitlines()[3] == summary["findings"][0]
    assert summary["findings"][0].startswith("There is no clear spillover")
    assert "autocorrelation" in summary["failed_checks"]
    assert "Failed (autocorrelation" in out
    assert "box sound" not in page
    assert run(f"{FIT} --preset adjusted")[0] == 0
    assert "box sound" in Path("run/report.html").read_text()
    assert "checks were not run" in run(f"{FIT} --no-report")[1]


def test_the_example_suggests_a_command_that_works(run):
    suggestion = run("example income")[1].split("Try: spillover ")[1]
    assert json.loads(run(f"{suggestion} --method filter --json --no-report")[1])["nodes"] == 48


def test_help_imports_nothing_heavy():
    script = "import sys, spillover.cli; print({'numpy', 'pandas', 'pymc'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_network_writes_spatial_weights_that_other_commands_take(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = sp.simulate_spatial(5, 120, seed=1).panel.to_frame().set_axis(["=a", *"bcde"], axis=1)
    frame[:118].to_csv("panel.csv")
    frame[118:].to_csv("new.csv")
    for command in (
        "network panel.csv --model spatial --own-lag --seed 1 --every 2 --out ties",
        "update ties new.csv --no-report",
        "network panel.csv --order 2 --state-sd 0 --filtered --no-report --out second",
        "network panel.csv --basis ties/learned_edges.csv --no-report --out mix",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    weights = pd.read_csv("ties/weights.csv")
    assert list(weights.columns[:5]) == ["time", "source", "target", "mean", "sd"]
    assert (len(weights), weights["target"][0], weights["time"].max()) == (60 * 20, "'=a", 119)
    assert "Overall strength" in (tmp_path / "ties-replaced-1/report.html").read_text()
    assert (sp.load("second").method, sp.load("mix").model.basis) == ("extended", ("learned_edges",))
    with pytest.raises(SystemExit, match="2"):
        main(["network", "panel.csv", "--family", "poisson"])
    assert "--model spatial has no option --family" in capsys.readouterr().err


def test_sgdlm_writes_its_run_and_carries_on(run, tmp_path):
    code, out, _ = run(
        "sgdlm panel.csv --parents edges.csv --lagged 4,5 --discount 0.9,1 --prior-variance parents=0.01 --jobs 2"
    )
    assert code == 0
    assert "common parental set" in out
    assert run("update run new.csv --no-report")[0] == run("forecast run --horizon 2 --no-report")[0] == 0
    table = pd.read_csv("run/coefficients.csv")
    assert list(table.columns) == ["time", "node", "coefficient", "mean", "sd", "lower", "upper"]
    assert {"intercept", "lag1[4]", "parent[5]"} < set(table["coefficient"])
    assert pd.read_csv("run/factors.csv")["time"].iloc[-1] == "2007Q4"


def test_counterfactual_opens_with_the_answer_and_carries_on(run, tmp_path):
    assert (
        run(
            "counterfactual panel.csv --controls 4,5 --at 2006Q1 --samples 300 --placebos "
            "--scale original --transform diff --seed 1"
        )[0]
        == 0
    )
    page = (tmp_path / "run/report.html").read_text()
    assert (
        page.index("the effect averages")
        < page.index("Observed against")
        < page.index("What this rests on")
        < page.index("Method and diagnostics")
    )
    assert "<script" not in page
    assert len(pd.read_csv("run/placebos.csv")) == 4 + 2
    before = pd.read_csv("run/counterfactual.csv")
    assert list(before.columns) == ["time", "node", "observed", "median", "lower", "upper"]
    assert list(pd.read_csv("run/effects.csv").columns[:5]) == ["time", "node", "mean", "lower", "upper"]
    assert list(pd.read_csv("run/monitor.csv").columns[:2]) == ["time", "probability"]
    assert run("update run new.csv --no-report")[0] == 0
    after = pd.read_csv("run/counterfactual.csv")
    pd.testing.assert_frame_equal(after.iloc[:-8, :3], before.iloc[:, :3])
    assert "each of 2 controls was taken as treated" in page
    assert set(pd.read_csv("run/control_weights.csv")["control"]) == {4, 5}
    assert run("power panel.csv --treated 4 --rows 3")[0] == 0
    assert pd.read_csv("power/power.csv")["per_row"].item() > 0
