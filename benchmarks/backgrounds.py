"""Real noise from all the people at hand, on the channels of the simulated people."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
from common import AUDVIS, RealNoise
from recordings import HALVES, continuous, read_continuous
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from quietfield.base.arrays import unit
from quietfield.head.sphere import fit_sphere


def _directions(info):
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    return unit(places - fit_sphere(places)[0])


@cache
def _recordings(n_channels, halves):
    """One continuous recording of each person who has that many electrodes."""
    paths = [each.path for half in halves for data_set in continuous(half) for each in data_set]
    people = {path.name.split("R0")[0][:6]: path for path in paths if path != AUDVIS}
    found = map(read_continuous, people.values())
    return [raw for raw in found if len(raw.ch_names) >= n_channels]


@cache
def backgrounds(kind, lowpass=None, halves=HALVES):
    """The sample recording's noise, then that of everyone else. Only the first has MEG.

    Each of the cap's electrodes takes a different one of the person's, as near as can be.
    """
    first = RealNoise.load(kind, lowpass)
    info, half = first.learn.info, first.learn.n_times
    found = [first]
    for raw in _recordings(info["nchan"], halves) if "eeg" in first.learn else ():
        chosen = linear_sum_assignment(cdist(_directions(info), _directions(raw.info)))[1]
        raw = raw.copy().crop(0, 40).load_data().filter(1.0, lowpass).resample(info["sfreq"])
        data = raw.get_data()[chosen, half // 2 :][:, : 2 * half]
        data -= data.mean(axis=0)
        learn = mne.io.RawArray(data[:, :half], info)
        found.append(replace(first, learn=learn, test=data[:, half:]))
    return found
