import json
import shlex
import subprocess
import sys

import mne
import numpy as np
import pytest
from support import (
    LEFT,
    RIGHT,
    command,
    evoked,
    make_info,
    off,
    raw_with_events,
    warned,
)

import quietfield as qf
from quietfield.simulate.demo import SOURCES

QUICK = ("--window", "0ms", "196ms", "--method", "rap-music", "--spacing-mm", 10, "--no-report")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, raw = (
        tmp_path_factory.mktemp("files"),
        raw_with_events(make_info(), points=(LEFT, RIGHT)),
    )
    raw.annotations.description = mne.Annotations(
        raw.annotations.onset, 0, ["left", "right"] * 6
    ).description
    raw.save(folder / "raw.fif")
    mne.Epochs(raw, *mne.events_from_annotations(raw), tmin=-0.2, tmax=0.2).save(
        folder / "a-epo.fif"
    )
    averages = [evoked(points=[point]) for point in (LEFT, RIGHT)]
    averages[0].comment, averages[1].comment = "left", "right"
    mne.write_evokeds(folder / "a-ave.fif", averages)
    return folder


def test_help_loads_neither_mne_nor_numba():
    code = (
        "import sys; from quietfield.cli import app; app(['localize', '--help'], "
        "standalone_mode=False); assert not {'mne', 'numba', 'numpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_demo_finds_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    outcome = command("demo", "--out", tmp_path / "demo")
    result = qf.read_result(tmp_path / "demo")
    assert outcome.exit_code == 0 and "error (mm)" in outcome.output and result.method == "bayes"
    assert (
        len(result.sources) == 3
        and off(result, [[v / 1e3 for v in source[0]] for source in SOURCES]) < 6
    )
    assert mne.what(tmp_path / "demo" / "demo-epo.fif") == "epochs"
    assert (tmp_path / "demo" / "report.html").stat().st_size < 5e6
    lines = outcome.output.replace(str(tmp_path), "").splitlines()
    assert len(lines) <= 20 and max(map(len, lines)) <= 100
    heschl = np.array([[-45, -20, 8], [47, -18, 8]])
    assert (
        np.linalg.norm(1e3 * result.positions("mni152")[:, None] - heschl, axis=2).min(0).max() < 10
    )
    assert "began first" not in outcome.output  # the pair is synchronous


@pytest.mark.parametrize(
    ("name", "option"),
    [("raw.fif", "--event"), ("a-epo.fif", "--event"), ("a-ave.fif", "--condition")],
)
def test_each_kind_of_file_localizes_and_its_command_repeats_it(
    files, tmp_path, monkeypatch, name, option
):
    outcome = command(
        "localize",
        files / name,
        option,
        "right",
        "--bad",
        "MEG 0111",
        *QUICK,
        "--out",
        tmp_path / "one",
    )
    result = qf.read_result(tmp_path / "one")
    assert (
        outcome.exit_code == 0
        and off(result, RIGHT) < 1.5
        and "MEG 0111" not in result.run["channels"]
    )
    monkeypatch.chdir(tmp_path.parent)  # the nearest folder that holds the file and the result
    assert command(*shlex.split(result.run["command"])[1:-1], tmp_path / "two").exit_code == 0
    assert off(qf.read_result(tmp_path / "two"), result) == 0
    again = command("localize", files / name, option, "right", *QUICK, "--out", tmp_path / "one")
    assert again.exit_code == 2 and "--overwrite" in again.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("raw.fif", "--event", "7"), "left (6×), right (6×)"),
        (("a-ave.fif",), "left, right"),
        (("a-ave.fif", "--condition", "up"), "left, right"),
        (("raw.fif", "--event", "left", "--bad", "nothing"), "nothing"),
        (("raw.fif", "--event", "left", "--window", "70", "110"), "with their unit"),
        (("raw.fif", "--event", "left", "--window", "70s", "110s"), "Check the window"),
        (("raw.fif", "--event", "left", "--band", "40", "1"), "must rise"),
        (("raw.fif", "--event", "left", "--method", "magic"), "rap-music"),
        (("raw.fif", "--event", "left", "--channels", "eeg"), "no good 'eeg'"),
        (("raw.fif",), "--event"),
        (("absent.fif",), "does not exist"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(files, tmp_path, arguments, message):
    outcome = command(
        "localize", files / arguments[0], *QUICK, *arguments[1:], "--out", tmp_path / "out"
    )
    assert outcome.exit_code == 2 and message in outcome.output and not list(tmp_path.iterdir())


def test_the_answer_comes_before_the_report_and_fits_a_terminal(files, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("quietfield.report.page.render", fail)
    options = "--condition", "left", *QUICK, "--report", "--out", tmp_path / "out"
    outcome = command("localize", files / "a-ave.fif", *options)
    sentence, table = outcome.stdout.split("\n\n")
    assert outcome.exit_code == 2 and "MNI152" in sentence and "left" in table and "nAm" in table
    more = command("localize", files / "a-ave.fif", *options, "--verbose").stdout
    assert "Noise:" in more and "Noise:" not in outcome.stdout
    assert max(map(len, more.splitlines())) <= 100


def test_several_methods_get_a_folder_each_and_one_page(files, tmp_path):
    outcome = command(
        "localize",
        files / "raw.fif",
        "--event",
        "left",
        *QUICK,
        "--method",
        "dipole-fit",
        "--report",
        "--nifti",
        "--out",
        tmp_path,
    )
    results = [qf.read_result(tmp_path / name) for name in ("rap-music", "dipole-fit")]
    assert outcome.exit_code == 0 and results[0].run["inputs"] == results[1].run["inputs"]
    assert (
        "2 of 2" in (tmp_path / "report.html").read_text()
        and (tmp_path / "rap-music" / "map.nii.gz").exists()
    )
    command(
        "localize", files / "raw.fif", "--event", "left", *QUICK, "--overwrite", "--out", tmp_path
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "arrays.npz",
        "result.json",
        "sources.tsv",
    ]


def test_each_event_is_localized_and_clustered(files, tmp_path):
    raw = mne.io.read_raw(files / "raw.fif")
    raw.annotations.append(9.55, 0.1, "BAD")
    found = qf.localize_events(raw, ["left", "right"], (0, 0.196), "dipole-fit", spacing=0.01)
    assert not raw.preload and warned(found, "events_in_bad_stretch", count=1, total=12)
    assert [off(r, (LEFT, RIGHT)[i % 2]) < 3 for i, r in enumerate(found.results)] == [True] * 11
    assert found.clusters() == [[1], [2]] * 5 + [[1]]
    outcome = command(
        "localize",
        files / "raw.fif",
        "--event",
        "left",
        "--each-event",
        *QUICK,
        "--report",
        "--out",
        tmp_path,
    )
    assert outcome.exit_code == 0 and len((tmp_path / "sources.tsv").read_text().splitlines()) >= 7
    assert (tmp_path / "events.png").exists() and off(qf.read_result(tmp_path / "event-0006")) < 3
    assert len(json.loads((tmp_path / "results.json").read_text())["folders"]) == 6
