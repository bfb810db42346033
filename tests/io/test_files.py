"""Formats, tables and the result folder."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import LEFT, command, evoked, locate, make_info, off, raw_with_events

import quietfield as qf
from quietfield.base import atomic
from quietfield.io.events import find_events
from quietfield.io.formats import read_recording
from quietfield.io.montages import read_montage
from quietfield.io.recording import wrap
from quietfield.io.tables import write_table

ELECTRODES = make_info(("eeg",)).get_montage().get_positions()["ch_pos"]
STYLES = {
    "tabs": {},
    "commas in cm": {"delimiter": ",", "scale": 100},
    "semicolons and decimal commas in mm": {"delimiter": ";", "mark": ",", "scale": 1000},
    "spaces": {"delimiter": "  "},
    "utf-16 with crlf": {"encoding": "utf-16", "newline": "\r\n"},
    "utf-16 with no mark": {"encoding": "utf-16-le"},
    "a mark and capitals": {"encoding": "utf-8-sig", "case": str.upper},
    "a title and empty rows": {
        "delimiter": ";",
        "encoding": "cp1252",
        "before": ["Größe; März", "", ";;;"],
    },
}


def save_table(
    path,
    header,
    rows,
    delimiter="\t",
    mark=".",
    scale=1,
    encoding="utf-8",
    newline="\n",
    case=str,
    before=(),
):
    lines = [
        delimiter.join(
            case(c) if isinstance(c, str) else f"{c * scale:.9f}".replace(".", mark) for c in row
        )
        for row in [header, *rows]
    ]
    path.write_bytes(newline.join([*before, *lines[:5], "", *lines[5:], ""]).encode(encoding))
    return path


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_electrode_tables_read_alike(style, tmp_path):
    path = save_table(
        tmp_path / "e.csv",
        ["name", "x", "y", "z"],
        [(n, *p) for n, p in ELECTRODES.items()],
        **style,
    )
    np.testing.assert_allclose(
        list(read_montage(path).places.values()), list(ELECTRODES.values()), atol=1e-8
    )


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_event_tables_read_alike(style, tmp_path):
    raw = raw_with_events(make_info(every=9))
    path = save_table(
        tmp_path / "e.csv",
        ["onset", "trial_type"],
        [(t, "tone") for t in raw.annotations.onset],
        **style | {"scale": 1},
    )
    assert [(e.sample, e.labels[0].lower()) for e in find_events(raw, path)] == [
        (200 * n, "tone") for n in range(1, 13)
    ]


def test_events_without_a_time_are_not_dropped_in_silence(tmp_path):
    raw, path = raw_with_events(make_info(every=9)), tmp_path / "e.csv"
    path.write_text("# a remark\nonset,trial_type\n1.0,a\nn/a,b\n")
    with pytest.warns(qf.QuietfieldWarning, match="line 4"):
        assert len(find_events(raw, path)) == 1
    path.write_text("onset,trial_type\n1.0,a\n#DIV/0!,b\n")
    with pytest.raises(qf.InputError, match="line 3"):
        find_events(raw, path)


def test_other_axes_need_fiducials_or_a_bids_sidecar(tmp_path):
    turned = [(n, y, -x, z) for n, (x, y, z) in ELECTRODES.items()]
    path = save_table(tmp_path / "sub-1_electrodes.tsv", ["name", "x", "y", "z"], turned)
    with pytest.raises(qf.InputError, match="axes"):
        read_montage(path)
    marks = [("LPA", 0.0, 0.08, 0.0), ("Nasion", 0.09, 0.0, 0.0), ("RPA", 0.0, -0.08, 0.0)]
    with_marks = save_table(
        tmp_path / "marks.tsv", ["Label", "X (m)", "Y (m)", "Z (m)"], turned + marks
    )
    (tmp_path / "sub-1_coordsystem.json").write_text(
        '{"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "m"}'
    )
    for each in (path, with_marks):
        np.testing.assert_allclose(
            list(read_montage(each).places.values()), list(ELECTRODES.values()), atol=1e-8
        )


def test_a_bad_cell_is_named(tmp_path):
    (tmp_path / "e.csv").write_text("name;x;y;z\nCz;0;0;1.234,5\n")
    with pytest.raises(qf.InputError, match=r"line 2.*1\.234,5"):
        read_montage(tmp_path / "e.csv")


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_formats_are_told_by_content_and_truncation_is_named(name, tmp_path):
    raw, path = raw_with_events(make_info(("eeg",)), count=14), tmp_path / name
    raw.save(path) if "fif" in name else raw.export(path)
    odd = shutil.copy(path, tmp_path / "no_hint.xyz")
    for each in (path, odd):
        arguments = (
            "--event",
            "Comment/spike" if "vhdr" in name else "spike",
            "--window",
            "0ms",
            "196ms",
            "--method",
            "music",
            "--sources",
            1,
        )
        montage = save_table(
            tmp_path / "e.tsv", ["name", "x", "y", "z"], [(n, *p) for n, p in ELECTRODES.items()]
        )
        outcome = command(
            "localize",
            each,
            *arguments,
            "--montage",
            montage,
            "--spacing-mm",
            10,
            "--no-report",
            "--overwrite",
            "--out",
            tmp_path / "o",
        )
        assert outcome.exit_code == 0, outcome.output
        assert off(qf.read_result(tmp_path / "o")) < 1.5
    cut = path.with_suffix(".eeg") if "vhdr" in name else path
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2 + 1])
    with pytest.raises(qf.InputError, match=r"a(_raw)?\.\w+"):
        read_recording(path)


def test_a_missing_companion_is_named(tmp_path):
    raw_with_events(make_info(("eeg",))).export(tmp_path / "a.vhdr")
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(qf.InputError, match=r"a\.eeg"):
        read_recording(tmp_path / "a.vhdr")


@pytest.mark.parametrize("band", [(1, 40), (0.7, None), (None, 31), (13, 110)])
def test_filtering_in_pieces_equals_mnes_filter(band):
    raw = raw_with_events(make_info(every=9))
    pieces = [
        wrap(raw, band).read(np.arange(12), start, start + 650)[0] for start in range(0, 2600, 650)
    ]
    np.testing.assert_allclose(np.hstack(pieces), raw.copy().filter(*band).get_data(), atol=1e-24)


@pytest.fixture(scope="module")
def result():
    return locate(evoked())


@pytest.mark.parametrize("exchange", [True, False])
def test_overwriting_needs_leave_and_keeps_the_users_files(result, tmp_path, monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(atomic.sys, "platform", "other")
    out = tmp_path / "out"
    result.save(out, report=False)
    (out / "notes.txt").write_text("mine")
    (out / "report.html").write_text("of the old result")
    with pytest.raises(qf.InputError, match="--overwrite"):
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
        ("result.json", lambda b: b.replace(b'"format": 1', b'"format": 2'), "newer"),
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


def test_text_never_becomes_a_formula(tmp_path):
    write_table(
        tmp_path / "t.tsv", ["a", "b"], [{"a": "=1+1", "b": -1.5}, {"a": "x\t@y\n=z", "b": None}]
    )
    assert (tmp_path / "t.tsv").read_text() == "a\tb\n'=1+1\t-1.5\nx @y =z\tn/a\n"
