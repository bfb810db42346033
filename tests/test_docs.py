"""The examples in the README and the docs run, on small files with the names that they use.

Blocks marked `python` and `console` are run. Those marked `py` and `sh` need a whole group or the
reader's own files, and are not.
"""

import re
import shlex
import subprocess
import sys

import mne
import numpy as np
import pytest
from support import LEFT, ROOT, command, evoked, make_info, raw_with_events

import quietfield as qf
from quietfield.report.diagnostics import word
from quietfield.report.diagnostics.catalogue import WORDINGS
from quietfield.study.config import read_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = raw_with_events(make_info(every=2), count=20)
    trigger = np.zeros((1, raw.n_times))
    trigger[0, 200::400], trigger[0, 400::400] = 1, 2
    raw.add_channels(
        [mne.io.RawArray(trigger, mne.create_info(["STI 014"], 250, "stim"))],
        force_update_info=True,
    )
    raw.save("subject_raw.fif")
    for folder in ("data", "quietfield-demo", "bids/sub-1/meg"):
        (tmp_path / folder).mkdir(parents=True)
    raw.save("bids/sub-1/meg/sub-1_task-auditory_meg.fif")
    epochs = mne.Epochs(raw, mne.find_events(raw), tmin=-0.2, tmax=0.2)
    epochs.save("quietfield-demo/demo-epo.fif")
    # The tutorials run on the full examples when the manual is built. These are quicker.
    at_peaks = mne.Annotations(raw.annotations.onset + 0.1, 0, "spike")
    spikes = raw.copy().set_annotations(at_peaks)
    small = {"tones": epochs.load_data(), "rest": raw, "spikes": spikes}
    monkeypatch.setattr(qf.simulate, "example", small.__getitem__)
    evoked().save("data/one-ave.fif")
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, files):
    for text in reversed(blocks(page, "toml")):
        (files / "study.toml").write_text(text)
        assert read_config(files / "study.toml")
    for line in "".join(blocks(page, "console")).splitlines():
        outcome = command(*shlex.split(line)[2:])
        assert outcome.exit_code == 0, outcome.output
    names = {}
    exec("".join(blocks(page, "python")), names)
    assert (names["result"] if "result" in names else names["spikes"].results[0]).sources


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_an_example_script_runs(files):
    script = [
        sys.executable,
        ROOT / "examples" / "somatosensory.py",
        "data/one-ave.fif",
        "--window-ms",
        "60",
        "100",
    ]
    lines = subprocess.run(script, capture_output=True, text=True, check=True).stdout.splitlines()
    places = np.array([re.findall(r"-?\d+", line[line.index("(") :]) for line in lines], float)
    assert places.shape == (7, 3) and np.abs(places - 1e3 * LEFT).max() < 1


def test_the_manual_has_every_public_name_and_every_warning():
    listed = re.findall(
        r"^::: quietfield\.(\S+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    public = {*qf.__all__, *(f"simulate.{name}" for name in qf.simulate.__all__)}
    assert public - set(listed) == {"simulate"}
    rows = re.findall(
        r"^\| (`[a-z].*?) \|", (ROOT / "docs/diagnostics.md").read_text("utf-8"), re.M
    )
    word("calibration_off", {})  # which loads them all
    assert sorted(re.findall(r"`(\w+)`", " ".join(rows))) == sorted(WORDINGS)
