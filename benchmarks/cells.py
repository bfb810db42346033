"""The simulated sources of `real_heads.py`. A "cell" is one case: patches, waveforms and an SNR."""

from dataclasses import dataclass

import mne
import numpy as np
from common import N_TIMES, gabor_courses

PATCH, WIDE = 0.008, 0.03


@dataclass
class Planted:
    places: np.ndarray
    fields: np.ndarray  # (sources, channels), of unit norm
    courses: np.ndarray
    snr: float
    diffuse: np.ndarray | float = 0.0

    def evoked(self, noise, info):
        signal = self.fields.T @ self.courses + self.diffuse
        data = noise + signal * self.snr * np.linalg.norm(noise) / np.linalg.norm(signal)
        return mne.EvokedArray(data, info, nave=1)


def _separate(count, radius, snr, second=1.0, together=False):
    def plant(cortex, rng, sfreq):
        patches = cortex.patches(cortex.apart(count, rng), radius)
        courses = gabor_courses(rng, count, sfreq)
        courses = courses[[0, 0]] if together else courses
        return Planted(*patches, courses * np.array([[1], [second]])[:count], snr)

    return plant


def _mirror_pair(cortex, rng, sfreq):
    patches = cortex.patches(cortex.mirror_pair(rng), PATCH)
    courses = gabor_courses(rng, 1, sfreq, [0, 0.004])
    return Planted(*patches, courses * [[1], [rng.uniform(0.5, 1)]], 2)


def _four(cortex, rng, sfreq):
    patches, courses = cortex.patches(cortex.apart(4, rng), PATCH), gabor_courses(rng, 4, sfreq)
    return Planted(*patches, courses * np.append(1, rng.uniform(0.5, 1, 3))[:, None], 4)


def _deep(cortex, rng, sfreq):
    return Planted(*cortex.patches(cortex.deep(rng), PATCH), gabor_courses(rng, 1, sfreq), 2)


def _neighbours(cortex, rng, sfreq):
    patches = cortex.patches(cortex.apart(2, rng, 0.02, 0.028), 0.005)
    return Planted(*patches, gabor_courses(rng, 1, sfreq, [0, 0.015]), 4)


def _onset(cortex, rng, sfreq):
    """A spike and its spread: 40 mm away, 25 ms later, and with three times the field."""
    patches = cortex.patches(cortex.apart(2, rng, 0.038, 0.042), PATCH)
    since = np.arange(N_TIMES) / sfreq - rng.uniform(0.035, 0.045) - np.array([[0], [0.025]])
    courses = np.exp(-0.5 * (since / rng.uniform(0.008, 0.012)) ** 2)
    return Planted(*patches, courses * [[1], [3]], 3)


def _wide(snr, count=1, whole=False, mirrored=False):
    """Patches of 30 mm radius, with a diffuse response."""

    def plant(cortex, rng, sfreq):
        sites = cortex.mirror_pair(rng) if mirrored else cortex.apart(count, rng, 2 * WIDE)
        places, fields = cortex.patches(sites, WIDE, whole)
        courses = gabor_courses(rng, count, sfreq, [0, 0.004] if mirrored else 0.0)
        diffuse = cortex.diffuse(fields.T @ courses, gabor_courses(rng, 1, sfreq)[0], rng)
        return Planted(places, fields, courses, snr, diffuse)

    return plant


CELLS = {
    "two dipoles": _separate(2, 0, 1),
    "two patches": _separate(2, PATCH, 3),
    "one strong patch": _separate(1, PATCH, 10),
    "a weak second": _separate(2, PATCH, 10, second=0.25),
    "lockstep": _separate(2, PATCH, 3, together=True),
    "mirror pair": _mirror_pair,
    "four sources": _four,
    "wide": _separate(1, 0.02, 3),
    "deep": _deep,
    "neighbours": _neighbours,
    "onset": _onset,
    "30 mm, strong": _wide(10),
    "30 mm, whole": _wide(3, whole=True),
    "30 mm, two": _wide(3, count=2),
    "30 mm, mirror pair": _wide(3, mirrored=True),
    "30 mm, no diffuse": _separate(1, WIDE, 10),
}
TEN, DIFFUSE = list(CELLS)[:10], list(CELLS)[11:]
DESCRIPTIONS = {
    "two dipoles": "two dipoles, SNR 1",
    "two patches": "two patches, SNR 3",
    "one strong patch": "one patch, SNR 10",
    "a weak second": "a second patch with a quarter of the field, SNR 10",
    "lockstep": "two fully correlated patches, SNR 3",
    "mirror pair": "a mirror pair, 4 ms apart, SNR 2",
    "four sources": "four patches, SNR 4",
    "wide": "one patch of 20 mm radius, SNR 3",
    "deep": "one patch over 32 mm deep, SNR 2",
    "neighbours": "neighbours, 20–28 mm and 15 ms apart, SNR 4",
    "onset": "a spike and its spread, SNR 3",
    "30 mm, strong": "wide: one patch, SNR 10",
    "30 mm, whole": "wide: one patch whose folds cancel, SNR 3",
    "30 mm, two": "wide: two patches, SNR 3",
    "30 mm, mirror pair": "wide: a mirror pair, SNR 3",
    "30 mm, no diffuse": "wide: one patch with no diffuse response, SNR 10",
}
