import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import mne_bids
import numpy as np
import pytest
from support import LEFT, RIGHT, command, evoked, make_info, noise_raw, off, raw_with_events

import quietfield as qf

SETTINGS = 'window = ["0ms", "196ms"]\nmethod = "rap-music"\nsources = 1\nspacing_mm = 10\n'


def study(folder, count, more="report = false\n"):
    (folder / "data").mkdir()
    data = evoked()
    for index in range(count):
        data.data = np.roll(data.data, 1, axis=1) if index % 5 else evoked(seed=index).data
        data.save(folder / "data" / f"s{index:02}-ave.fif")
    (folder / "study.toml").write_text('recordings = ["data/*-ave.fif"]\n' + SETTINGS + more)
    return folder / "study.toml"


def table(out):
    with (out / "sources.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def finished(out):
    return {
        path.parent.name: path.stat().st_mtime_ns for path in out.glob("jobs/[!.]*/result.json")
    }


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def process(*arguments):
    child = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield child
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def test_a_cluster_gives_the_serial_numbers_though_a_worker_is_killed(tmp_path):
    config, where = study(tmp_path, 30), tmp_path / "scheduler.json"
    assert command("study", config, "--out", tmp_path / "serial", "--workers", 0).exit_code == 0
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with process("dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", where):
        wait_for(lambda: where.exists() and where.read_text().strip().endswith("}"))
        address = json.loads(where.read_text())["address"]
        worker = ("dask", "worker", address, *loopback, "--nthreads", 1, "--no-nanny")
        with (
            process(*worker) as doomed,
            process(*worker),
            process(
                "quietfield", "study", config, "--out", tmp_path / "dask", "--scheduler", address
            ) as run,
        ):
            wait_for(lambda: len(finished(tmp_path / "dask")) >= 5)
            doomed.kill()
            assert len(finished(tmp_path / "dask")) < 30
            assert run.wait(180) == 0
    assert len(table(tmp_path / "dask")) == 30 and table(tmp_path / "dask") == table(
        tmp_path / "serial"
    )


def test_a_killed_study_is_completed_and_nothing_is_done_twice(tmp_path):
    config, out = study(tmp_path, 30), tmp_path / "out"
    with process("quietfield", "study", config, "--out", out):
        wait_for(lambda: len(finished(out)) >= 3)
    before = finished(out)
    assert len(before) < 30
    outcome = command("study", config, "--out", out, "--workers", 1)
    assert outcome.exit_code == 0 and f"{len(before)} done before" in outcome.output
    assert len(table(out)) == 30 and before.items() <= finished(out).items()


def test_only_what_changed_is_done_again(tmp_path):
    config, out = study(tmp_path, 4), tmp_path / "out"

    def redone():
        before = finished(out)
        assert command("study", config, "--out", out, "--workers", 0).exit_code == 0
        return sorted(name for name, stamp in finished(out).items() if before.get(name) != stamp)

    assert (
        command("study", config, "--out", out, "--dry-run").output.count("to do") == 4
        and not out.exists()
    )
    assert len(redone()) == 4 and redone() == []
    (tmp_path / "data" / "s00-ave.fif").touch()
    evoked(points=[RIGHT]).save(tmp_path / "data" / "s01-ave.fif", overwrite=True)
    (out / "jobs" / "s02-ave" / "arrays.npz").unlink()
    assert redone() == ["s01-ave", "s02-ave"] and float(table(out)[1]["x_mm"]) > 0
    config.write_text(config.read_text() + "seed = 1\n")
    assert len(redone()) == 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('methd = "lcmv"', "Did you mean 'method'"),
        ('noise_model = "pink"', "kronecker"),
        ("band = 40", "list of 2 numbers"),
        ('noise = "absent.fif"', "does not exist"),
        ("= 1", "TOML"),
    ],
)
def test_a_mistake_is_an_error_before_any_work(tmp_path, line, message):
    outcome = command("study", study(tmp_path, 1, line), "--out", tmp_path / "out")
    assert outcome.exit_code == 2 and message in outcome.output and not (tmp_path / "out").exists()


@pytest.fixture
def bids_root(tmp_path):
    def prepared(raw):
        raw.info["line_freq"] = 50
        return raw.set_meas_date(datetime(2020, 1, 2, tzinfo=UTC))

    options, root = {"format": "FIF", "allow_preload": True}, tmp_path / "bids"
    room = mne_bids.BIDSPath("emptyroom", "20200102", "noise", root=root, datatype="meg")
    room = mne_bids.write_raw_bids(prepared(noise_raw(make_info(), level=1)), room, **options)
    for subject in "123":
        raw = prepared(raw_with_events(make_info(), points=(LEFT, RIGHT)))
        raw.annotations.description = type(raw.annotations)(
            raw.annotations.onset, 0, ["=left", "<b>right"] * 6
        ).description
        path = mne_bids.write_raw_bids(
            raw,
            mne_bids.BIDSPath(subject, task="t", root=root, datatype="meg"),
            empty_room=room,
            **options,
        )
        mne_bids.mark_channels(path, ch_names="MEG 0111", status="bad")
    path.fpath.write_bytes(path.fpath.read_bytes()[:500_000])
    return root


def test_a_bids_study_runs_and_a_truncated_file_fails_alone(bids_root, tmp_path):
    (tmp_path / "study.toml").write_text(
        f'bids_root = "bids"\nconditions = ["=left", "<b>right"]\n{SETTINGS}'
    )
    outcome = command("study", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 0)
    rows, page = table(tmp_path / "out"), (tmp_path / "out" / "index.html").read_text()
    assert (
        outcome.exit_code == 1 and [row["condition"] for row in rows] == ["'=left", "<b>right"] * 2
    )
    assert (
        "truncated" in page
        and "<b>right" not in page
        and f"jobs/{rows[0]['job']}/report.html" in page
    )
    for row, truth in zip(rows, (LEFT, RIGHT) * 2, strict=True):
        result = qf.read_result(tmp_path / "out" / "jobs" / row["job"])
        assert off(result, truth) < 2 and "MEG 0111" not in result.run["channels"]


def test_the_matching_empty_room_and_each_event_serve_a_study(bids_root, tmp_path):
    text = (
        'bids_root = "bids"\nevent = "=left"\neach_event = true\nnoise = "empty-room"\nreport = '
        f'false\n{SETTINGS}[bids]\nsubject = "1"'
    )
    (tmp_path / "study.toml").write_text(text)
    assert (
        command(
            "study", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 0
        ).exit_code
        == 0
    )
    rows = table(tmp_path / "out")
    result = qf.read_result(tmp_path / "out" / "jobs" / rows[0]["job"] / "event-0001")
    assert [row["cluster"] for row in rows] == ["1"] * 6 and result.run["noise_model"][
        "source"
    ] == "a separate recording"
