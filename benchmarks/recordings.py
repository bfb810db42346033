"""The real recordings, their split into two halves of people, and trials with no response."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from common import AUDVIS, BAD, DATA

HALVES = ("development", "held-out")
TRIALS = (8, 15, 25, 50, 100)
WINDOWS = {"early": (0.08, 0.12), "late": (0.3, 0.4)}
BANDS = ((0.5, 30), (0.1, 30), (1, 40))
FORMS = ("epochs", "average", "contrast", "contrast of averages", "covariance", "few trials")


def half_of(people, half):
    """In the order of their labels, people go to the two halves in turn."""
    return sorted(people)[HALVES.index(half) :: 2]


def files_of(group, half):
    return half_of((DATA / "groups" / group).glob("*.fif"), half)


@dataclass(frozen=True)
class Continuous:
    path: Path
    state: str  # "eyes closed", or "blinks" if the eyes are open
    sensors: str = "eeg"


def _state(path):
    return "eyes closed" if "arithmetic" in path.parts or "R02" in path.name else "blinks"


def continuous(half):
    """Every recording of 20 s or more, in one list for each data set.

    The two data sets of one person each belong to the development half.
    """
    arithmetic = sorted((DATA / "groups" / "arithmetic").glob("*.fif"))
    rhythms = sorted((DATA / "rhythms").glob("*/*.edf"))
    chosen = half_of({path.name[:6] for path in arithmetic}, half)
    chosen += half_of({path.name[:4] for path in rhythms}, half)
    sets = [
        [Continuous(path, _state(path)) for path in paths if path.name.startswith(tuple(chosen))]
        for paths in (arithmetic, rhythms)
    ]
    eeglab = Continuous(DATA / "eeg" / "eeglab_data.set", "blinks")
    singles = [eeglab, *(Continuous(AUDVIS, "blinks", kind) for kind in ("grad", "eeg"))]
    return [sets[0], sets[1] + singles * (half == "development")]


def read_continuous(path, sensors="eeg"):
    raw = mne.io.read_raw(path)
    if path.suffix == ".edf":
        mne.datasets.eegbci.standardize(raw)
        raw.set_montage("standard_1005")
    return raw.pick(sensors, exclude=[n for n in (*BAD, "EOG1", "EOG2") if n in raw.ch_names])


@cache
def filtered(recording, band):
    raw = read_continuous(recording.path, recording.sensors).set_annotations(None)
    return raw.load_data().filter(*band)


def at_random_times(raw, count, rng, tmin=-0.2, tmax=0.45):
    """Times are drawn independently, so trials may overlap."""
    margin = round((max(-tmin, tmax) + 1) * raw.info["sfreq"])
    samples = np.sort(rng.choice(np.arange(margin, raw.n_times - margin), count, replace=False))
    events = np.column_stack([samples + raw.first_samp, np.tile([0, 1], (count, 1))])
    return mne.Epochs(raw, events, tmin=tmin, tmax=tmax, preload=True)


@dataclass
class NullSet:
    data: mne.BaseEpochs | mne.Evoked
    window: tuple[float, float]
    options: dict
    strata: tuple[str, ...]


def null_set(form, index, half, seed=0):
    """The sets of one index have the same recording, filter, window and trials in every form."""
    rng = np.random.default_rng([seed, HALVES.index(half), index])
    recordings = continuous(half)[index % 2]
    recording = recordings[index // 2 % len(recordings)]
    raw = filtered(recording, BANDS[rng.integers(len(BANDS))])
    count, timing = rng.choice(TRIALS), rng.choice(list(WINDOWS))
    options = {}
    if form == "few trials":
        count = rng.integers(2, 6)
        data = at_random_times(raw, count, rng, tmin=-2)
    else:
        data = at_random_times(raw, count, rng)
    if form.startswith("contrast"):
        options["minus"] = at_random_times(raw, count * rng.choice([1, 3]), rng)
    if form == "covariance":
        data, options = data.average(), {"noise": mne.compute_covariance(data, tmax=0)}
    if "average" in form:
        data, options = data.average(), {key: each.average() for key, each in options.items()}
    strata = f"{count} trials", f"{timing} window", recording.state, f"{len(raw.ch_names)} channels"
    return NullSet(data, WINDOWS[timing], options, strata)
