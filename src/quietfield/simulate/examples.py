"""The tutorials' recordings, whose sources are known."""

from typing import Any

import mne
import numpy as np

from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import require_choice
from quietfield.prepare.heads.placement import Placement
from quietfield.prepare.options import Options
from quietfield.prepare.sensors.electrodes import locate
from quietfield.read.files import quiet_mne
from quietfield.simulate import demo
from quietfield.simulate.arrays import array_of
from quietfield.simulate.noise import brain_noise, sensor_noise
from quietfield.simulate.sources import Dipole, field, gabor

FUSIFORM = np.array([[40, -58, -16], [-40, -58, -16]]) / 1e3  # in MNI152
CALCARINE = np.array([4, -86, 4]) / 1e3
# Where each kind of spike begins, and where it spreads to.
SPIKES = np.array([[[-54, -8, -18], [-56, -44, 8]], [[40, 14, 40], [38, -24, 56]]]) / 1e3
COUPLED = np.array([[-46, -62, 40], [36, 32, 38]]) / 1e3
HANDS = np.array([[-38, -24, 56], [38, -24, 56]]) / 1e3


def example(name: str, seed: int = 0) -> Any:
    """A simulated recording, for the tutorials or to try things on.

    Args:
        name: `tones` gives the demo's MEG as Epochs, with both auditory cortices and the left
            postcentral gyrus active near 100 ms. `faces` gives 12 people's EEG, as a dict by label
            with their averages `faces` and `cars`, which differ in both fusiform gyri at 170 ms.
            `spikes` gives a Raw of EEG with 24 marks `spike`: half begin in the left temporal lobe,
            half in the right frontal lobe, and each spreads backward after 25 ms. `rest` gives a
            Raw of EEG with occipital alpha, in which the left angular gyrus leads the right middle
            frontal gyrus by 24 ms. `movement` gives Epochs of EEG with the events `left` and
            `right`, after which a mu rhythm halves in the hand area of the other side.
        seed: The random seed. The same seed gives the same recording.
    """
    drawn = {"faces": _faces, "spikes": _spikes, "rest": _rest, "movement": _movement}
    require_choice("example", name, ("tones", *drawn))
    with quiet_mne():
        if name == "tones":
            return demo.recording(seed)[0]
        return drawn[name](np.random.default_rng(seed))


def _cap(montage: str) -> tuple[mne.Info, Array]:
    """An EEG Info at 250 Hz, and the transform from MNI152 to its head frame."""
    names = mne.channels.make_standard_montage(montage).ch_names
    info = mne.create_info(names, 250.0, "eeg").set_montage("fsaverage_1005")
    where = Placement.of(Options(window=(None, None)), info, locate(info, names, None), False)
    return info, np.linalg.inv(from_head(where.frames, "mni152"))


def _faces(rng: np.random.Generator) -> dict[str, dict[str, mne.Evoked]]:
    (info, to_head), times = _cap("biosemi32"), np.arange(-50, 100) / 250
    array, people = array_of(info), {}
    for number in range(1, 13):
        first = Dipole.fixed(
            transform(to_head, CALCARINE), (0, -1, 0.3), 20e-9 * gabor(times, 0.1, 0.015, 0)
        )
        course = gabor(times, rng.normal(0.17, 0.007), 0.02, 0)
        places = transform(to_head, FUSIFORM + rng.normal(0, 0.003, (2, 3)))
        own = [
            Dipole.fixed(
                place, rng.normal((-side, 0.6, 1), 0.25), rng.normal(size, 5) * 1e-9 * course
            )
            for place, side, size in zip(places, (0.5, -0.5), (25, 18), strict=True)
        ]
        averages = {}
        for name, dipoles in (("faces", [first, *own]), ("cars", [first])):
            seed = int(rng.integers(2**31))
            noise = brain_noise(array, len(times), moment=0.6e-9, seed=seed)
            values = (
                field(array, dipoles)
                + noise
                + sensor_noise(array, len(times), scale=0.2, seed=seed)
            )
            averages[name] = mne.EvokedArray(values, info, times[0], name, nave=80)
        people[f"sub-{number:02}"] = averages
    return people


def _spikes(rng: np.random.Generator) -> mne.io.BaseRaw:
    (info, to_head), times = _cap("biosemi64"), np.arange(250 * 52) / 250
    array, peaks = array_of(info), 2.0 * np.arange(1, 25) + rng.uniform(0, 0.3, 24)
    dipoles = []
    for kind, pair in enumerate(SPIKES):
        for place, size, lag in zip(pair, (90e-9, 220e-9), (-0.025, 0), strict=True):
            course = np.exp(-0.5 * ((times - peaks[kind::2, None] - lag) / 0.01) ** 2).sum(axis=0)
            dipoles.append(Dipole.fixed(transform(to_head, place), -unit(place), size * course))
    seed = int(rng.integers(2**31))
    noise = brain_noise(array, len(times), seed=seed) + sensor_noise(
        array, len(times), scale=2, seed=seed
    )
    marks = mne.Annotations(peaks + rng.uniform(-0.012, 0.012, 24), 0, "spike")
    return mne.io.RawArray(field(array, dipoles) + noise, info).set_annotations(marks)


def _rhythms(rng: np.random.Generator, count: int, n_times: int, hertz: float) -> Array:
    """Independent rhythms of unit variance at 250 Hz, with a peak that is about 2 Hz wide."""
    peak = np.exp(-0.5 * (np.fft.rfftfreq(n_times, 1 / 250) - hertz) ** 2)
    found = np.fft.irfft(np.fft.rfft(rng.standard_normal((count, n_times))) * peak, n_times)
    return np.asarray(found / found.std(axis=1, keepdims=True))


def _with_background(rng: np.random.Generator, places: Array, moments: Array) -> mne.io.BaseRaw:
    """Radial dipoles at `places` in MNI152, under 64 electrodes."""
    (info, to_head), n_times = _cap("biosemi64"), moments.shape[1]
    array, seed = array_of(info), int(rng.integers(2**31))
    dipoles = [
        Dipole.fixed(transform(to_head, place), unit(place), moment)
        for place, moment in zip(places, moments, strict=True)
    ]
    noise = brain_noise(array, n_times, seed=seed) + sensor_noise(array, n_times, seed=seed)
    return mne.io.RawArray(field(array, dipoles) + noise, info)


def _rest(rng: np.random.Generator) -> mne.io.BaseRaw:
    occipital, leading, own = _rhythms(rng, 3, 250 * 120, 10.0)
    following = 0.8 * np.roll(leading, 6) + 0.6 * own
    moments = np.array([25e-9 * occipital, 8e-9 * leading, 8e-9 * following])
    return _with_background(rng, np.vstack([CALCARINE, COUPLED]), moments)


def _movement(rng: np.random.Generator) -> mne.BaseEpochs:
    times, count = np.arange(-250, 500) / 250, 60
    moved = np.arange(count) % 2  # 0 is the left hand, whose area is the second of HANDS
    fall = 0.5 * np.exp(-(((times - 0.9) / 0.7) ** 6))
    sizes = np.array([1 - np.outer(moved == hand, fall).ravel() for hand in (1, 0)])
    raw = _with_background(rng, HANDS, 10e-9 * sizes * _rhythms(rng, 2, sizes.shape[1], 11.0))
    events = np.column_stack([250 + len(times) * np.arange(count), 0 * moved, 1 + moved])
    names = {"left": 1, "right": 2}
    return mne.Epochs(raw, events, names, times[0], times[-1], baseline=None, preload=True)
