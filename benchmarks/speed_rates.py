"""Whether cost follows information: high sampling rates of low-passed data, and long windows."""

import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from common import AUDVIS, BAD, in_turns, spread

import quietfield as qf

WINDOW = (0.01, 0.2)


def at_rate(rate, kind):
    """The auditory trials at that rate, low-passed at 40 Hz; their average; and the recording."""
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    events = mne.find_events(raw)
    raw, events = raw.pick(kind, exclude=BAD).filter(1, 40).resample(rate, events=events)
    epochs = mne.Epochs(raw, events, [1, 2], -0.4, 0.25, preload=True)
    return epochs, epochs.average(), raw


def calls(epochs, average, raw):
    n_times = round(np.ptp(WINDOW) * raw.info["sfreq"])
    return {
        "bayes on trials": partial(qf.localize, epochs, WINDOW),
        "bayes on their average, with the recording as noise": partial(
            qf.localize, average, WINDOW, noise=raw
        ),
        "lcmv on trials": partial(qf.localize, epochs, WINDOW, "lcmv"),
        "fit_noise on the recording": partial(qf.fit_noise, raw, "auto", n_times),
    }


def rates():
    for kind in ("meg", "eeg"):
        low, high = (calls(*at_rate(rate, kind)) for rate in (500, 5000))
        for name in low:
            low[name]()
            slow, fast = in_turns(low[name], high[name])
            print(
                f"{kind}, {name}: {np.median(fast):.1f} s at 5 kHz, {np.median(slow):.1f} s at "
                f"500 Hz, {spread(fast / slow, 2)}× the time",
                flush=True,
            )


def windows():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True).pick("meg", exclude=BAD)
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            path = Path(folder) / f"{copies}_raw.fif"
            mne.concatenate_raws([raw.copy() for _ in range(copies)]).save(path)
            fits = [partial(qf.fit_noise, mne.io.read_raw(path), "auto", n) for n in (60, 600)]
            fits[0]()
            short, long = in_turns(*fits)
            print(
                f"auto from {24 * copies} s: {np.median(long):.1f} s for 600 samples, "
                f"{np.median(short):.1f} s for 60, {spread(long / short)}× the time",
                flush=True,
            )
