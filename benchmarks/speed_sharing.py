"""Ten windows of one recording beside one, in Python and in a study."""

import json
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from common import AUDVIS, BAD, cost, in_process, in_turns

import quietfield as qf

STARTS = range(50, 250, 20)  # in ms; each window is 40 ms long
ONE = [70]  # the default command's window


def auditory():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    events = mne.find_events(raw)
    raw.pick("meg", exclude=BAD).filter(1, 40)
    return mne.Epochs(raw, events, [1, 2], -0.2, 0.3, preload=True)


def loop(epochs, method, starts):
    for start in starts:
        qf.localize(epochs, (start / 1e3, start / 1e3 + 0.04), method)


def script(method, starts):
    code = f"import speed_sharing as s; s.loop(s.auditory(), {method!r}, {starts!r})"
    return in_process("-c", code, env={"PYTHONPATH": str(Path(__file__).parent)})


def study(method, starts):
    settings = {
        "recordings": [str(AUDVIS)],
        "event": ["1", "2"],
        "band": [1, 40],
        "bad": BAD[:1],
        "method": method,
        "windows": [[f"{start}ms", f"{start + 40}ms"] for start in starts],
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        path.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
        return in_process("-m", "quietfield", "study", path, "--out", Path(folder) / "out")


def sharing(methods=("lcmv", "bayes"), turns=3):
    epochs = auditory()
    for method in methods:
        loop(epochs, method, ONE)
        calls = (partial(loop, epochs, method, starts) for starts in (ONE, STARTS))
        one, ten = in_turns(*calls, turns=turns)
        cost(f"ten windows against one, `{method}`: the calls of `localize` alone", ten / one)
        for what, run in (("a whole script", script), ("a study, with its pages", study)):
            runs = [[run(method, starts) for starts in (ONE, STARTS)] for _ in range(turns)]
            (one, ten), peaks = np.transpose(runs)
            title = f"ten windows against one, `{method}`: {what}"
            cost(title, ten / one, *np.median(peaks, axis=1)[::-1])
