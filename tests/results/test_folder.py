"""The result folder, and the stored schema."""

import json
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pytest
from support import LEFT, evoked, locate, make_info, off

import quietfield as qf
from quietfield.base import atomic
from quietfield.base.storage import Record, Schema, read_tree
from quietfield.results import folder, schema


@pytest.fixture(scope="module")
def result():
    return locate(evoked())


@pytest.mark.parametrize("exchange", [True, False])
def test_overwriting_needs_leave_and_keeps_the_users_files(result, tmp_path, monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(atomic.sys, "platform", "other")
    out = tmp_path / "out"
    with folder.replacing(out, False) as draft:
        folder.write([result], draft)
        (draft / "report.html").write_text("of the old result")
    (out / "notes.txt").write_text("mine")
    with pytest.raises(qf.InputError, match="overwrite=True"):
        result.save(out)
    replace(result, gof=0.5).save(out, overwrite=True, report=False)
    assert qf.read_result(out).gof == 0.5 and list(tmp_path.iterdir()) == [out]
    assert sorted(path.name for path in out.iterdir()) == [
        "arrays.npz",
        "notes.txt",
        "result.json",
        "sources.tsv",
    ]


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_the_old_result(result, tmp_path, monkeypatch, fault):
    def fail(*_):
        raise fault

    result.save(tmp_path / "out", report=False)
    monkeypatch.setattr("quietfield.results.folder.write_json", fail)
    for name in ("out", "new"):
        with pytest.raises((qf.InputError, KeyboardInterrupt)):
            replace(result, gof=0.5).save(tmp_path / name, overwrite=True, report=False)
    assert qf.read_result(tmp_path / "out").gof == result.gof and [
        p.name for p in tmp_path.iterdir()
    ] == ["out"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", lambda b: b.replace(b'"format": 2', b'"format": 3'), "newer"),
        ("result.json", lambda b: b[:100], "damaged"),
        ("result.json", lambda b: b"[]", "damaged"),
        ("arrays.npz", lambda b: b[:-100], "damaged"),
    ],
)
def test_a_damaged_or_newer_result_gets_a_clear_error(result, tmp_path, name, change, message):
    result.save(tmp_path, report=False)
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(qf.InputError, match=message):
        qf.read_result(tmp_path)


def test_the_summary_repeats_the_run_and_names_nobody(tmp_path):
    data = evoked()
    data.info["subject_info"] = {"last_name": "Surname", "his_id": "Surname"}
    locate(data).save(tmp_path)
    summary = json.loads((tmp_path / "result.json").read_text())
    assert {
        "format",
        "method",
        "warnings",
        "versions",
        "settings",
        "seed",
        "channels",
        "rank",
        "head_model",
        "noise_model",
        "inputs",
    } < set(summary)
    np.testing.assert_allclose(summary["sources"][0]["position_mm"], LEFT * 1e3, atol=1)
    assert not any(b"Surname" in path.read_bytes() for path in tmp_path.iterdir())


def test_what_format_1_stored_still_opens():
    stored = Path(__file__).parent / "format-1"
    result, model = qf.read_result(stored / "result"), qf.read_noise(stored / "noise.npz")
    assert (
        off(result) < 3
        and result.posterior.counts.shape == (2, 50)
        and result.sources[0].moment_band.shape == (2, 10)
    )
    assert (
        off(locate(evoked(make_info(every=9)), "dipole-fit", window=(0.06, 0.096), noise=model)) < 3
    )


@pytest.mark.parametrize(
    "record", [*schema.RESULT.records, *schema.NOISE.records], ids=lambda r: r.tag
)
def test_the_schema_stores_every_attribute(record):
    assert set(record.keys.values()) == {f.name for f in fields(record.kind)}


def test_renaming_and_adding_attributes_keep_files_readable(tmp_path):
    @dataclass
    class Old:
        size: float

    @dataclass
    class New:
        length: float
        note: str = "none"

    root, path = Record("", dict, {"item": "item"}), tmp_path / "a.npz"
    old = Schema(root, [Record("Item", Old, {"size": "size"})])
    new = Schema(root, [Record("Item", New, {"size": "length", "note": "note"})])
    old.write(path, {"item": Old(5.0)})
    assert new.build(read_tree(path)[0]) == {"item": New(5.0)}
    new.write(path, {"item": New(5.0, "mine")})
    assert new.build(read_tree(path)[0]) == {"item": New(5.0, "mine")}
