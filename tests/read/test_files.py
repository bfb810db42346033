"""Formats and tables."""

import shutil

import numpy as np
import pytest
from support import command, make_info, off, raw_with_events, warns

import quietfield as qf
from quietfield.read.events import find_events
from quietfield.read.formats import read_recording
from quietfield.read.montages import read_montage
from quietfield.read.tables import write_table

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
    with warns("rows_without_time", line=4):
        assert len(find_events(raw, path)) == 1
    path.write_text("onset,trial_type\n1.0,a\n#DIV/0!,b\n")
    with pytest.raises(qf.InputError, match="line 3"):
        find_events(raw, path)


def test_other_axes_need_fiducials_or_a_bids_sidecar(tmp_path):
    turned = [(n, y, -x, z) for n, (x, y, z) in ELECTRODES.items()]
    path = save_table(tmp_path / "sub-1_electrodes.tsv", ["name", "x", "y", "z"], turned)
    with warns("electrodes_turned"):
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
            "--head",
            "sphere",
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


def test_text_never_becomes_a_formula(tmp_path):
    write_table(
        tmp_path / "t.tsv", ["a", "b"], [{"a": "=1+1", "b": -1.5}, {"a": "x\t@y\n=z", "b": None}]
    )
    assert (tmp_path / "t.tsv").read_text() == "a\tb\n'=1+1\t-1.5\nx @y =z\tn/a\n"
