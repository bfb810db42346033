"""Only what quietfield wrote is ever replaced, and a run that is stopped leaves nothing."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import quietfield as qf
from quietfield.base.atomic import claimed
from quietfield.results import folder

STORED = Path(__file__).parent / "format-1" / "result"
DETAILS = {  # those of every method that the stored result stands in for
    "subspace_size": 1,
    "squared_correlations": [1.0],
    "samples": 10,
    "loading": 0.1,
    "activity_index": [2.0],
}


@pytest.fixture(scope="module")
def result():
    return qf.read_result(STORED)


@pytest.fixture(params=["swapped", "in place"])
def out(request, tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out" if request.param == "in place" else tmp_path)
    return tmp_path / "out"


def save(result, out, methods=("music",), more=()):
    with folder.replacing(out, True) as draft:
        folder.write([replace(result, method=name, details=DETAILS) for name in methods], draft)
        for name in more:
            (draft / name).write_text("written by the run")


def contents(out):
    return {p.relative_to(out).as_posix(): p.is_file() and p.read_bytes() for p in out.rglob("*")}


def test_the_users_files_stay_at_any_depth_and_under_any_name(result, out):
    save(result, out, ("music", "lcmv", "rap-music"), ["lcmv/map.nii.gz", "rap-music/map.nii.gz"])
    mine = ["music/notes.txt", "lcmv/map.nii.gz", "dipoles.dip", "report.html", "events.png"]
    for name in mine:
        (out / name).write_text("mine")
    save(result, out, ("music", "rap-music"))
    save(result, out)
    assert set(contents(out)) == {
        "arrays.npz",
        "result.json",
        "sources.tsv",
        "music",
        "lcmv",
        *mine,
    }
    assert {contents(out)[name] for name in mine} == {b"mine"}


@pytest.mark.parametrize("name", ["map.nii.gz", "lcmv", "music/sources.tsv"])
def test_a_file_of_the_users_that_is_in_the_way_is_named(result, out, name):
    save(result, out)
    (out / name).parent.mkdir(exist_ok=True)
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(qf.InputError, match=name):
        save(result, out, ("music", "lcmv"), ["map.nii.gz"])
    assert contents(out) == before


@pytest.mark.parametrize("summary", ["with no list of files", "cut short"])
def test_files_that_no_record_lists_are_not_replaced(result, out, summary):
    shutil.copytree(STORED, out, dirs_exist_ok=True, copy_function=shutil.copyfile)
    if summary == "cut short":
        (out / "result.json").write_text("")
    before = contents(out)
    with pytest.raises(qf.InputError, match=r"result\.json.*Move that away"):
        save(result, out)
    assert contents(out) == before


@pytest.mark.parametrize("damaged", ["result.json", "job.json"])
def test_a_job_with_a_damaged_record_is_done_again(result, out, damaged):
    for gof in (0.25, 0.5):
        with folder.replacing(out, True, {"format": folder.FORMAT, "settings": ""}) as draft:
            folder.write([replace(result, gof=gof)], draft)
        assert qf.read_result(out).gof == gof
        (out / damaged).write_text("")


def test_a_record_reaches_nothing_outside_its_folder(result, out, tmp_path):
    save(result, out)
    (tmp_path / "other").write_text("mine")
    summary = json.loads((out / "result.json").read_text())
    summary["wrote"] |= {"../other": 4, str(tmp_path / "other"): 4}
    (out / "result.json").write_text(json.dumps(summary))
    save(result, out)
    assert (tmp_path / "other").read_text() == "mine"


def test_whichever_move_fails_the_folder_is_as_it_was(result, out, monkeypatch):
    save(result, out, ("music", "lcmv"))
    before, rename = contents(out), os.rename
    monkeypatch.setattr("quietfield.base.atomic.sys.platform", "other")
    for fatal in itertools.count():
        calls = itertools.count()

        def failing(*paths, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                raise OSError(5, "Input/output error")
            rename(*paths)

        monkeypatch.setattr(os, "rename", failing)
        try:
            save(result, out, ("music", "rap-music"))
            break
        except qf.InputError:
            assert contents(out) == before and list(out.parent.iterdir()) == [out]
    assert fatal >= 2 and qf.read_result(out / "rap-music").method == "rap-music"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_sigterm_leaves_no_draft_and_still_ends_the_process(tmp_path):
    code = (
        "import signal; from quietfield.base.atomic import whole_folder\n"
        "with whole_folder('out', 'a', False) as draft:\n"
        "    (draft / 'a').touch(); signal.raise_signal(signal.SIGTERM)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path)
    assert done.returncode == -signal.SIGTERM and not list(tmp_path.iterdir())


@pytest.mark.parametrize("moves", [1, 3, 5])
def test_a_filling_that_was_killed_is_undone(tmp_path, moves):
    code = (
        "import os, pathlib; from quietfield.base.atomic import whole_folder\n"
        "rename, done = pathlib.Path.rename, []\n"
        "def dying(self, to):\n"
        f"    done.append(rename(self, to)); len(done) < {moves} or os._exit(9)\n"
        "pathlib.Path.rename = dying\n"
        "with whole_folder('.', 'c', True) as draft:\n"
        "    [(draft / name).write_text('new') for name in 'abcd']"
    )
    (out := tmp_path / "out").mkdir()
    for name in ("a", "c", "mine"):
        (out / name).write_text("old")
    before = contents(out)
    assert subprocess.run([sys.executable, "-c", code], cwd=out).returncode == 9
    assert contents(out) != before
    with claimed(out):
        assert contents(out) == before
    assert list(tmp_path.iterdir()) == [out]


def test_a_file_system_without_locks_is_written(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with claimed(tmp_path / "out"):
        (tmp_path / "out").mkdir()
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_a_folder_has_one_writer(result, tmp_path):
    with claimed(tmp_path / "out"), ThreadPoolExecutor(1) as pool:
        with pytest.raises(qf.InputError, match="Another run"):
            pool.submit(save, result, tmp_path / "out").result()
        save(result, tmp_path / "out")
