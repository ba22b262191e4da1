"""Invented weekly admissions, and a hubverse hub that would take their forecasts."""

import json

import numpy as np
import pandas as pd

STATES = ["01", "02", "04", "05", "06", "08"]
REGIONS = dict(zip(STATES, ["north"] * 2 + ["south"] * 4, strict=True))
TARGET = "wk inc flu hosp"
LEVELS = [0.01, 0.025, *(np.arange(5, 100, 5) / 100).tolist(), 0.975, 0.99]


def admissions(weeks=60, seed=0, nation=False):
    """The last week ends on Saturday 2024-11-16."""
    rng = np.random.default_rng(seed)
    wave = np.exp(0.4 * np.sin(np.arange(weeks) / 5))[:, None]
    days = pd.date_range(end="2024-11-16", periods=weeks, freq="W-SAT", name="date")
    frame = pd.DataFrame(1.0 + rng.poisson(wave * [40, 2, 25, 1, 120, 60]), days, STATES)
    return frame.assign(US=frame.sum(axis=1)) if nation else frame


def _task_ids():
    saturdays = list(pd.date_range("2024-11-16", periods=6, freq="W-SAT").strftime("%Y-%m-%d"))
    allowed = {
        "reference_date": saturdays[1:3],
        "target": [TARGET],
        "horizon": [-1, 0, 1, 2, 3],
        "location": ["US", *STATES, "north", "south"],
        "target_end_date": saturdays,
    }
    return {name: {"required": None, "optional": values} for name, values in allowed.items()}


TASK = {
    "task_ids": _task_ids(),
    "output_type": {
        "quantile": {
            "output_type_id": {"required": LEVELS},
            "is_required": True,
            "value": {"type": "integer", "minimum": 0},
        },
        "sample": {
            "output_type_id_params": {"type": "integer", "min_samples_per_task": 100, "max_samples_per_task": 100},
            "is_required": False,
            "value": {"type": "integer", "minimum": 0},
        },
    },
    "target_metadata": [
        {
            "target_id": TARGET,
            "target_name": "Weekly admissions",
            "target_units": "count",
            "target_keys": {"target": TARGET},
            "target_type": "discrete",
            "is_step_ahead": True,
            "time_unit": "week",
        }
    ],
}


def submitted(file, folder):
    """Put the file into a new hub, and read it back with the hubverse's client, in the types that tasks.json sets."""
    from hubdata import connect_hub

    schemas = "https://raw.githubusercontent.com/hubverse-org/schemas/main/v5.0.0"
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    one = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [TASK], "submissions_due": due}
    configs = {
        "tasks": {"schema_version": f"{schemas}/tasks-schema.json", "rounds": [one]},
        "admin": {"schema_version": f"{schemas}/admin-schema.json", "name": "Test hub", "file_format": ["csv"]},
        "model-metadata-schema": {},
    }
    (folder / "hub-config").mkdir(parents=True)
    for name, config in configs.items():
        (folder / "hub-config" / f"{name}.json").write_text(json.dumps(config))
    team = folder / "model-output" / file.stem[len("2024-11-23-") :]
    team.mkdir(parents=True)
    (team / file.name).write_bytes(file.read_bytes())
    return connect_hub(folder.resolve()).to_table().to_pandas()


def assert_valid(table):
    """The checks that a hub makes of a submission's contents, from its tasks.json."""
    ids, kinds = TASK["task_ids"], TASK["output_type"]
    assert table.notna().all().all()
    for name, allowed in ids.items():
        assert set(table[name].astype(str)) <= set(map(str, allowed["optional"])), name
    assert not table.duplicated([*ids, "output_type", "output_type_id"]).any()
    days = (pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])).dt.days
    assert (days == 7 * table["horizon"]).all()
    for (*_, kind), rows in table.groupby([*ids, "output_type"]):
        assert (rows["value"] >= kinds[kind]["value"]["minimum"]).all() and (rows["value"] % 1 == 0).all()
        if kind == "quantile":
            assert list(rows["output_type_id"]) == LEVELS and rows["value"].is_monotonic_increasing
        else:
            assert len(rows) == kinds[kind]["output_type_id_params"]["max_samples_per_task"]
