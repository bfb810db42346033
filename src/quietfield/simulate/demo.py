"""The demo's recording: three evoked sources under strong noise, on a real 306-channel array."""

import mne
import numpy as np

from quietfield.anatomy.head_points import USUAL_CENTER, USUAL_RADIUS
from quietfield.base.arrays import Array, unit
from quietfield.read.files import quiet_mne
from quietfield.simulate.arrays import array_of
from quietfield.simulate.noise import brain_noise, external_noise, sensor_noise, snr
from quietfield.simulate.sources import Dipole, field, gabor

WINDOW = ("50ms", "150ms")
N_TRIALS = 30
# Position (mm), orientation, peak (nAm), and the pulse's centre, width (s) and frequency (Hz).
# The two auditory cortices, which are fully correlated, and the left postcentral gyrus.
SOURCES = (
    ((-50, 2, 46), (0.0, -0.6, -0.8), 55, (0.095, 0.016, 8)),
    ((49, 2, 47), (0.0, -0.6, -0.8), 55, (0.095, 0.016, 8)),
    ((-42, -9, 90), (0.2, -1, 0.0), 40, (0.115, 0.012, 18)),
)


def vectorview() -> mne.Info:
    """The Neuromag-306 array over a digitised head."""
    with quiet_mne():
        info = mne.channels.read_meg_canonical_info("neuromag")
        info["dev_head_t"] = mne.transforms.Transform(
            "meg", "head", mne.transforms.translation(0, 0.005, 0.05)
        )
        directions = unit(np.random.default_rng(0).standard_normal((160, 3)))
        scalp = USUAL_CENTER + USUAL_RADIUS * directions[directions[:, 2] > 0]
        marks = {"lpa": [-0.075, 0, 0], "nasion": [0, 0.09, 0], "rpa": [0.075, 0, 0]}
        return info.set_montage(
            mne.channels.make_dig_montage(hsp=scalp, coord_frame="head", **marks)
        )


def recording(seed: int = 0) -> tuple[mne.BaseEpochs, Array, float]:
    """The epochs, the true positions, and the average's SNR in the window."""
    with quiet_mne():
        info = mne.EvokedArray(np.zeros((306, 8)), vectorview()).resample(500).info
    array, times = array_of(info), np.arange(-100, 101) / 500
    dipoles = [
        Dipole.fixed(np.array(place) / 1e3, direction, size * 1e-9 * gabor(times, *pulse))
        for place, direction, size, pulse in SOURCES
    ]
    signal, length = field(array, dipoles), N_TRIALS * len(times)
    rng = np.random.default_rng(seed)
    hum = 2e-5 * np.sin(2 * np.pi * 50.2 * np.arange(length) / 500)
    drift = 2e-6 * np.cumsum(rng.standard_normal(length))
    room = [
        Dipole.fixed((1.5, -1, 0.5), (1, 0, 1), hum),
        Dipole.fixed((-2, 1, -1), (0, 1, 1), drift),
    ]
    noise = brain_noise(array, length, moment=12e-9, n_dipoles=400, seed=seed) + external_noise(
        array, room
    )
    noise = (
        (noise + sensor_noise(array, length, scale=2, seed=seed + 1))
        .reshape(306, N_TRIALS, -1)
        .swapaxes(0, 1)
    )
    rows, shown = mne.pick_types(info, meg="grad"), (times >= 0.05) & (times <= 0.15)
    ratio = snr(signal[rows][:, shown], noise.mean(axis=0)[rows][:, shown])
    with quiet_mne():
        return (
            mne.EpochsArray(signal + noise, info, tmin=times[0]),
            np.array([d.position for d in dipoles]),
            ratio,
        )
