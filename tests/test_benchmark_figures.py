"""The manual's tables are those that the benchmarks saved, and only a standard run saves any."""

import importlib
import json
import re
import shutil
import sys
from types import SimpleNamespace

import pytest
from support import ROOT

MODULES = ("standard", "record", "publish", "rerun")
SCRIPT = '''"""A tiny benchmark."""
import os, sys
from helper import ERROR
from record import report, saving_figures
with saving_figures():
    report("Errors", {"case": "a|b", "error (mm)": ERROR})
    assert "fails" not in sys.argv
    report("Errors", {"case": "threads", "count": os.environ.get("NUMBA_NUM_THREADS", "all")})
'''
RUNS = """
RUNS = {
    "tiny": Run("tiny.py --problems 9"),
    "broken": Run("tiny.py fails"),
    "timed": Run("tiny.py timed", timed=True),
    "no-data": Run("tiny.py data", "no-such-folder"),
}
"""


@pytest.fixture
def load(monkeypatch):
    def from_folder(folder):
        monkeypatch.syspath_prepend(folder)
        return SimpleNamespace(**{name: importlib.import_module(name) for name in MODULES})

    yield from_folder
    for name in (*MODULES, "helper"):
        sys.modules.pop(name, None)


@pytest.fixture
def tiny(load, tmp_path):
    """The tools in a project of their own, with a tiny benchmark and a package of two files."""
    for folder in ("benchmarks", "docs", "package/cli"):
        (tmp_path / folder).mkdir(parents=True)
    here = tmp_path / "benchmarks"
    for name in MODULES:
        shutil.copy(ROOT / "benchmarks" / f"{name}.py", here)
    with (here / "standard.py").open("a") as file:
        file.write(RUNS)
    with (here / "record.py").open("a") as file:
        file.write('PACKAGE = HERE.parent / "package"\n')
    (here / "tiny.py").write_text(SCRIPT)
    (here / "helper.py").write_text("ERROR = 1.26\n")
    (tmp_path / "package/model.py").write_text("def fit():\n    return 1\n")
    (tmp_path / "package/cli/main.py").write_text("WIDTH = 80\n")
    (tmp_path / "README.md").write_text("a\n<!-- figures: tiny -->\nold\n<!-- /figures -->\nz\n")
    return load(here)


def run_directly(tiny, monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["benchmarks/tiny.py", *words])
    exec(SCRIPT, {})


def test_every_block_equals_its_file(load):
    tools, names = load(ROOT / "benchmarks"), []
    for page in tools.publish.pages():
        text = page.read_text(encoding="utf-8")
        assert text == tools.publish.filled(text), f"{page.name}: run benchmarks/publish.py"
        blocks = tools.publish.BLOCK.findall(text)
        assert len(blocks) == text.count("<!-- figures") == text.count("<!-- /figures")
        names += [name for _, name, _ in blocks]
    assert sorted(names) == sorted([*tools.standard.RUNS, "headline"])


def test_every_file_belongs_to_a_run_and_names_no_path(load):
    runs = load(ROOT / "benchmarks").standard.RUNS
    for path in (ROOT / "benchmarks" / "figures").glob("*.json"):
        text = path.read_text(encoding="utf-8")
        assert path.stem in runs and not re.search(r"""[\s"'(]~?/\w+/""", text)
        assert json.loads(text)["source"] or not json.loads(text)["current"]


def test_only_a_whole_standard_run_is_saved(tiny, monkeypatch, capsys):
    run_directly(tiny, monkeypatch, "--problems", "9")
    saved = {path: path.read_bytes() for path in tiny.record.FIGURES.iterdir()}
    assert [path.name for path in saved] == ["tiny.json"]
    run_directly(tiny, monkeypatch, "--problems", "2")
    run_directly(tiny, monkeypatch, "timed")
    with pytest.raises(AssertionError):
        run_directly(tiny, monkeypatch, "fails")
    assert {path: path.read_bytes() for path in tiny.record.FIGURES.iterdir()} == saved
    assert capsys.readouterr().out.count("not saved") == 2


@pytest.mark.parametrize(
    ("path", "text", "outdates"),
    [
        ("package/model.py", 'def fit():\n    """Fit."""\n    return (1)  # always\n', []),
        ("package/model.py", "def fit():\n    return 2\n", ["tiny", "timed"]),
        ("package/atlas.npz", "new data", ["tiny", "timed"]),
        ("package/cli/main.py", "WIDTH = 100\n", ["timed"]),
        ("benchmarks/helper.py", "ERROR = 2.0\n", ["tiny", "timed"]),
        ("benchmarks/unrelated.py", "ERROR = 2.0\n", []),
    ],
)
def test_only_changes_that_can_matter_outdate_figures(tiny, tmp_path, path, text, outdates):
    before = {name: tiny.record.source_hash(name) for name in ("tiny", "timed")}
    (tmp_path / path).write_text(text)
    tiny.record._content.cache_clear()
    assert [name for name in before if tiny.record.source_hash(name) != before[name]] == outdates


def test_rerun_saves_publishes_resumes_and_marks_what_is_stale(tiny, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"failed: broken\.$"):
        tiny.rerun.main([])
    assert "no-data: skipped, because it needs the folder no-such-folder" in capsys.readouterr().out
    page = (tmp_path / "README.md").read_text(encoding="utf-8")
    assert "| a\\|b | 1.3 | – |\n| threads | – | 1 |" in page and "Measured on" in page
    assert page.startswith("a\n") and page.endswith("z\n") and "old" not in page
    assert tiny.record.read("timed")["tables"]["Errors"][-1][-1] == "all"
    tiny.rerun.main(["ti*"])
    assert capsys.readouterr().out.count("are current") == 2

    (tmp_path / "package/model.py").write_text("def fit():\n    return 2\n")
    tiny.record._content.cache_clear()
    tiny.rerun.main(["--list", "tiny"])
    assert capsys.readouterr().out.split()[:2] == ["tiny", "stale"]
    tiny.publish.publish()
    page = (tmp_path / "README.md").read_text(encoding="utf-8")
    assert "From an earlier version" in page and "Measured on" not in page
