"""Files for a hub, against invented rules in the hubverse's schema."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lawpal_jax as lp

DAY = np.timedelta64(1, "D")
SATURDAYS = np.datetime64("2024-01-06") + 7 * DAY * np.arange(8)
LEVELS = [0.1, 0.5, 0.9]


def rules(folder, **changes):
    def optional(*values):
        return {"required": None, "optional": list(values)}

    ids = {
        "reference_date": optional(*map(str, SATURDAYS[1:4])),
        "target": optional("wk inc"),
        "horizon": optional(-1, 0, 1, 2),
        "location": optional("01", "02"),
        "target_end_date": optional(*map(str, SATURDAYS)),
    }
    limits = {"min_samples_per_task": 5, "max_samples_per_task": 5, "max_length": 15}
    outputs = {
        "quantile": {"output_type_id": {"required": LEVELS}, "is_required": True},
        "sample": {"output_type_id_params": limits | {"compound_taskid_set": ["location"]}},
    }
    outputs = {
        kind: output | {"value": {"type": "integer", "minimum": 0}}
        for kind, output in outputs.items()
    }
    target = {"target_id": "wk inc", "target_keys": {"target": "wk inc"}, "time_unit": "week"}
    task = {
        "task_ids": ids | changes,
        "output_type": outputs,
        "target_metadata": [target | {"is_step_ahead": True}],
    }
    rounds = [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return folder / "tasks.json"


def forecast(weeks=4, shift=0, places=("01", "02")):
    """Sample i of week w in place p is 1000 p + 100 w + i."""
    values = np.arange(10)[:, None, None] + 100 * np.arange(weeks)[:, None] + [1000, 2000]
    coords = {"time": SATURDAYS[1 : weeks + 1] + shift * DAY, "location": list(places)}
    counts = xr.DataArray(values, coords, ("sample", "time", "location"), "cases")
    return lp.Forecast({"cases": counts}, {}, {}, SATURDAYS[0] + shift * DAY)


def test_a_file_has_the_hubs_columns_horizons_levels_and_ids(tmp_path):
    forecast().to_hubverse(tmp_path / "a.csv", tasks=rules(tmp_path), samples=5)
    table = pd.read_csv(tmp_path / "a.csv", dtype=str)
    assert list(table)[:5] == ["reference_date", "target", "horizon", "location", "target_end_date"]
    assert len(table) == 2 * 3 * (3 + 5)
    row = ["2024-01-13", "wk inc", "2", "02", "2024-01-27", "quantile", "0.5", "2204"]
    assert row in table.to_numpy().tolist()
    paths = table[table["output_type"] == "sample"].groupby("output_type_id")
    assert len(paths) == 10
    assert all(list(np.diff(path["value"].astype(int))) == [100, 100] for _, path in paths)


def test_a_later_round_counts_its_horizons_from_its_own_date(tmp_path):
    table = forecast().to_hubverse(tasks=rules(tmp_path), reference_date="2024-01-20")
    assert table.query("horizon == 0")["value"].min() == 1100


@pytest.mark.parametrize(
    ("made", "options", "changes", "words"),
    [
        (
            {},
            {"reference_date": "2024-01-14"},
            {},
            "no round on 2024-01-14.*2024-01-13, 2024-01-20",
        ),
        ({}, {"reference_date": "2024-01-27"}, {}, "needs a forecast to 2024-02-10"),
        ({"shift": 7}, {"reference_date": "2024-01-13"}, {}, "already hold horizon 0"),
        ({"shift": 1}, {}, {}, "weeks end on 2024-01-13"),
        ({"places": ("1", "2")}, {}, {}, "location 1 is not one of 01"),
        ({}, {"samples": 3}, {}, "5 to 5 samples"),
        ({}, {"target": "wk dead"}, {}, "wk dead"),
        ({}, {}, {"location": {"required": ["US"], "optional": ["01", "02"]}}, "rows for.*US"),
        ({}, {}, {"age": {"required": None, "optional": ["0-4", "5+"]}}, "needs the column 'age'"),
    ],
)
def test_what_the_hub_would_reject_is_not_written(tmp_path, made, options, changes, words):
    with pytest.raises(lp.InputError, match=words):
        forecast(**made).to_hubverse(
            tmp_path / "a.csv", tasks=rules(tmp_path, **changes), **options
        )
    assert not (tmp_path / "a.csv").exists()


@pytest.mark.parametrize("text", ["", "[]", '{"rounds": [{}]}', '{"rounds": []}'])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "tasks.json").write_text(text)
    with pytest.raises(lp.InputError, match="tasks.json"):
        forecast().to_hubverse(tasks=tmp_path / "tasks.json")
