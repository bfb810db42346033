"""The group view, and a cluster whose workers die or are missing."""

import csv
from contextlib import nullcontext

import mne
import numpy as np
import pytest
from distributed import LocalCluster
from support import LEFT, RIGHT, command, evoked

import quietfield as qf
from quietfield.study import cluster
from quietfield.study.averages import read_names
from quietfield.study.group import Group, Key
from quietfield.study.task import Outcome


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_areas_count_people_and_not_jobs(tmp_path):
    averages = [evoked(points=[point]) for point in (LEFT, RIGHT)]
    averages[0].comment, averages[1].comment = "<a>", "b"
    for name in ("sub-1_run-1", "sub-1_run-2", "sub-2"):
        mne.write_evokeds(tmp_path / f"{name}_ave.fif", averages[: 1 + (name == "sub-2")])
    (tmp_path / "study.toml").write_text(
        'recordings = "*.fif"\nwindow = ["0ms", "196ms"]\nmethod = "rap-music"\nsources = 1\n'
        "spacing_mm = 10\nreport = false"
    )
    out = tmp_path / "out"
    out.mkdir()
    (out / "areas.tsv").write_text("mine")
    refused = command("study", tmp_path / "study.toml", "--out", out, "--workers", 0)
    assert refused.exit_code == 2 and (out / "areas.tsv").read_text() == "mine"
    (out / "areas.tsv").unlink()
    assert command("study", tmp_path / "study.toml", "--out", out, "--workers", 0).exit_code == 0

    left, right = rows(out / "areas.tsv")
    keys = ("condition", "people", "of_people", "sources", "who")
    assert [left[key] for key in keys] == ["<a>", "2", "2", "3", "sub-1, sub-2"]
    assert [right[key] for key in keys] == ["b", "1", "1", "1", "sub-2"]
    assert left["region_radius_mm"] == "n/a"
    result = qf.read_result(out / "jobs" / "sub-2_ave_-a")
    assert left["area"] == result.areas()[0][0][0] and "left" in left["area"]
    for row in (left, rows(out / "sources.tsv")[0]):
        place = [float(row[f"mni152_{axis}_mm"]) for axis in "xyz"]
        np.testing.assert_allclose(place, result.positions("mni152")[0] * 1e3, atol=1e-3)
    page = (out / "index.html").read_text(encoding="utf-8")
    assert page.count("<figure") == 2 and "2 of 2" in page and "<a>" not in page
    assert str(tmp_path) not in page + (out / "sources.tsv").read_text()


def test_tasks_that_dask_blames_for_a_dead_worker_are_tried_alone(monkeypatch):
    """A worker with several tasks fails them all, as it does when one of them kills it."""

    def outcomes(client, tasks, out, alone):
        for task in tasks:
            yield task, RuntimeError("died") if not alone or task == "fatal" else Outcome()

    monkeypatch.setattr(cluster, "_outcomes", outcomes)
    monkeypatch.setattr(cluster, "_connected", lambda *_: nullcontext())
    found = dict(cluster.on_dask(["fatal", "sound"], None, None, None))
    assert found["sound"].error is None and "died" in found["fatal"].error


def test_short_jobs_are_batched_and_the_last_ones_are_not():
    assert cluster.batch_size(0.5, left=100_000, threads=200) == 8
    assert cluster.batch_size(60.0, left=100_000, threads=200) == 1
    assert cluster.batch_size(0.5, left=300, threads=200) == 1


def test_names_from_a_files_tags_are_those_that_mne_reads(tmp_path):
    averages = [evoked() for _ in range(4)]
    for each, name in zip(averages, ("0.5 × a + 0.5 × b", "", "error", "左 − b"), strict=True):
        each.comment = name
    averages[2].kind = "standard_error"
    for name in ("a-ave.fif", "a-ave.fif.gz"):
        mne.write_evokeds(tmp_path / name, averages)
        read = [
            each.comment for each in mne.read_evokeds(tmp_path / name) if each.kind == "average"
        ]
        assert read_names(tmp_path / name) == read and len(read) == 3


@pytest.mark.filterwarnings("error::quietfield.QuietfieldWarning")
def test_a_scheduler_with_no_workers_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.05)
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, dashboard_address=None, **loopback) as empty,
        pytest.raises(qf.QuietfieldWarning, check=lambda w: w.code == "scheduler_without_workers"),
    ):
        list(cluster.on_dask(["a task"], tmp_path, empty.scheduler_address, None))


def test_like_places_are_counted_together():
    group = Group(Key("", "tone", "", "bayes"))
    for person, areas in enumerate(["a; b", "a; b", "b", "c", "a; b; c; d; e"]):
        row = dict.fromkeys(
            ("mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "mni_region_radius_mm"), "1"
        )
        row |= {"source": "1", "converged": "True", "area": areas[0]}
        group.add(str(person), row | {"place": areas, "place_areas": areas})
    counts = [(row["place"], row["people"]) for row in group.areas()]
    assert counts == [("a; b", 3), ("a; b; c; d; e", 1), ("c", 1)]
