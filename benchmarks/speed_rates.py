"""The cost of high sampling rates in low-passed data, and of long windows."""

import tempfile
from functools import partial
from pathlib import Path

import mne
from common import AUDVIS, BAD, cost, in_process, in_turns

import quietfield as qf

WINDOW = (0.01, 0.2)


def calls(rate, kind, folder):
    """On the auditory trials at that rate, low-passed at 40 Hz. The command filters for itself."""
    raw = mne.io.read_raw_fif(AUDVIS, preload=True).pick([kind, "stim"], exclude=BAD)
    raw, events = raw.resample(rate, events=mne.find_events(raw))
    raw.save(path := Path(folder) / f"{kind}-{rate}_raw.fif")
    epochs = mne.Epochs(raw.filter(1, 40), events, [1, 2], -0.2, 0.2, preload=True)
    words = "--event 1 --event 2 --band 1 40 --window 10ms 200ms --overwrite".split()  # noqa: SIM905
    return {
        "the command": partial(
            in_process, "-m", "quietfield", "localize", path, *words, "--out", Path(folder) / "out"
        ),
        "`bayes` on the average, with the recording as noise": partial(
            qf.localize, epochs.average(), WINDOW, noise=raw
        ),
        "`lcmv` on the trials": partial(qf.localize, epochs, WINDOW, "lcmv"),
    }


def rates():
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("meg", "eeg"):
            low, high = (calls(rate, kind, folder) for rate in (500, 5000))
            for name in low:
                low[name]()
                slow, fast = in_turns(low[name], high[name])
                cost(f"{kind.upper()} at 5 kHz against 500 Hz: {name}", fast / slow)


def windows():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True).pick("meg", exclude=BAD)
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            path = Path(folder) / f"{copies}_raw.fif"
            mne.concatenate_raws([raw.copy() for _ in range(copies)]).save(path)
            fits = [partial(qf.fit_noise, mne.io.read_raw(path), "auto", n) for n in (60, 600)]
            fits[0]()
            short, long = in_turns(*fits)
            cost(f"`auto` from {24 * copies} s, for 600 samples against 60", long / short)
