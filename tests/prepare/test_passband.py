"""A stated filter counts only as far as the data bear it out."""

import mne
import numpy as np
import pytest
from scipy.signal import lfilter
from support import warns

from quietfield.methods.registry import resolve
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.thinning import thinned

NOISE = 1e-6 * lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((8, 8000)))


def filtered(low, high):
    return mne.io.RawArray(NOISE.copy(), mne.create_info(8, 2000.0, "eeg")).filter(low, high)


def test_a_filter_that_was_applied_is_believed():
    recording = wrap(filtered(10, 40))
    assert (recording.highpass, recording.lowpass) == (10, 40)


@pytest.mark.parametrize(("kind", "band"), [("low-pass", (None, 15)), ("high-pass", (20, None))])
def test_a_filter_that_is_only_stated_is_not(kind, band):
    with warns("stated_filter_absent", kind=kind):
        recording = wrap(mne.EvokedArray(NOISE, filtered(*band).info))
    assert (recording.highpass, recording.lowpass) == (0, 1000)


@pytest.mark.parametrize(("brief", "step"), [(0, 4), (1e-5, 1)])
def test_a_brief_response_is_not_thinned_away(brief, step):
    raw = filtered(None, 15)
    values = raw.get_data(start=4000, stop=4400)  # too short for a spectrum
    values[:, 101] += brief
    recording = wrap(mne.EvokedArray(values, raw.info))
    assert thinned(recording, [resolve("music")], Options(window=(0, 0.1)))[0].step == step
