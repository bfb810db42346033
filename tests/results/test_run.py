"""The typed records of a run and the dicts that are made from them."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from support import evoked, locate

import quietfield as qf
from quietfield.base.records import as_dict, from_dict
from quietfield.core.details import Details
from quietfield.results.run import Run

STORED = Path(__file__).parent / "format-1" / "result"


@pytest.fixture(scope="module")
def result():
    return locate(evoked(), "music")


def keys(tree, above=""):
    inner = (keys(each, f"{above}{key}.") for key, each in tree.items() if isinstance(each, dict))
    return {above + key for key in tree}.union(*inner)


def test_the_run_is_plain_json(result):
    assert json.loads(json.dumps(result.run)) == result.run == as_dict(result._run)
    assert not {"command", "settings.minus"} & keys(result.run)
    assert set(result.details) == {"subspace_size", "squared_correlations", "response"}


def test_no_key_and_no_sentence_changes_what_a_result_is(result):
    assert replace(result, details=result.details | {"band_hz": [8, 12]})._rhythm is None
    assert not replace(qf.fit_noise(evoked()), reason="No noise was measured.").guessed


def test_earlier_and_later_records_open():
    run = qf.read_result(STORED).run
    later = from_dict(Run, run | {"later": 1, "settings": run["settings"] | {"nave": None}})
    assert later.settings.trials.used == 1
    assert math.isnan(later.settings.nave)


def test_null_is_nan_only_where_a_number_is_required():
    test = {"origin": "", "draws": 1, "false_alarm_rate": 0.05, "threshold": None, "statistics": []}
    found = from_dict(Details, {"test": test | {"null": [1, None]}}).test
    assert math.isnan(found.threshold) and found.null[0] == 1 and math.isnan(found.null[1])
    assert from_dict(Details, {"test": None}).test is None


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("settings", "window_ms", [1.0]),
        ("settings", "n_sources", "two"),
        ("settings", "sfreq_hz", 0),
        ("head_model", "center_mm", ["a", "b", "c"]),
        ("noise_model", "whiteness", 3),
    ],
)
def test_a_damaged_record_is_refused_by_its_key(tmp_path, part, key, value):
    path = shutil.copytree(STORED, tmp_path / "result") / "result.json"
    summary = json.loads(path.read_text())
    summary[part][key] = value
    path.write_text(json.dumps(summary))
    with pytest.raises(qf.InputError, match=key):
        qf.read_result(path)
