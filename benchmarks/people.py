"""Simulated groups: people in real heads, with shared sources and real noise."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from backgrounds import backgrounds
from cells import PATCH, WIDE
from common import RealNoise
from mni import affine_fit
from subjects import HEADS, Subject, kept

from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import transform, unit

PEOPLE = [(name, draw) for draw in range(3) for name in HEADS]
SIZE, WINDOW, BEFORE = 14, (0.06, 0.14), 0.2
MIRROR = np.array([-1, 1, 1])
AUDITORY, FUSIFORM = ([46, -22, 9], [0.1, 0.4, 0.9]), ([38, -54, -17], [0.2, -0.2, -0.95])
MOTOR = [-37, -22, 56], [0.3, 0.9, 0.2]


def _pair(place, direction):
    return [(place, direction), (place * MIRROR, direction * MIRROR)]


# The cells named wide have patches of 30 mm radius, a diffuse response and everyone's noise.
# Each source's place in mm and direction, in MNI152; the SNR; the share of people with a source.
CELLS = {
    "auditory pair": (_pair(*AUDITORY), 1.5, 1),
    "fusiform pair": (_pair(*FUSIFORM), 1, 1),
    "motor": ([MOTOR], 0.4, 1),
    "three sources": (3, 1.5, 0.75),
    "one anywhere": (1, 1, 1),
    "two anywhere": (2, 1.5, 1),
    "wide pair": (_pair(*FUSIFORM), 1.5, 1),
    "one wide": (1, 1.5, 1),
    "nothing": ([], 0, 1),
}


@cache
def to_mni(name, draw):
    """The transform to MNI152, from an affine fit of the person's cortex to fsaverage's."""

    def fit():
        start = np.linalg.inv(mne.transforms.translation(0, 0.03, 0.04))
        start[:3, :3] = mne.transforms.rotation(0.15, 0, 0)[:3, :3]
        return MNI305_TO_152 @ affine_fit(Subject.load(name, draw).stored["points"], start)

    return kept(f"{name}-{draw}-mni", fit)


@dataclass
class Head:
    info: mne.Info
    cortex: object
    points: np.ndarray  # in MNI152
    normals: np.ndarray

    def patch(self, place, direction, radius=PATCH):
        """The nearest that faces within 45° of the direction: its centroid and its field."""
        facing = np.flatnonzero(self.normals @ unit(np.array(direction, float)) > 0.5**0.5)
        site = facing[np.linalg.norm(self.points[facing] - place, axis=1).argmin()]
        return self.cortex.patches(np.array([site]), radius)


@dataclass
class World:
    bench: RealNoise
    heads: list
    noise: np.ndarray
    noises: list

    @classmethod
    def load(cls, kind, lowpass=None):
        everyone, heads = backgrounds(kind, lowpass), []
        bench = everyone[0]
        for person in PEOPLE:
            subject, way = Subject.load(*person), to_mni(*person)
            info = subject.given(bench.learn.info)
            cortex = subject.cortex(info.ch_names, "eeg" in bench.learn)
            normals = unit(cortex.normals @ np.linalg.inv(way[:3, :3]))
            heads.append(Head(info, cortex, transform(way, cortex.points), normals))
        noises = [np.hstack([each.learn.get_data(), each.test]) for each in everyone]
        return cls(bench, heads, noises[0], noises)

    def _anywhere(self, count, rng):
        """On cortex that the sensors see well, 45 mm or more apart."""
        head = self.heads[rng.integers(len(self.heads))]
        sites = head.cortex.apart(count, rng, 0.045)
        return list(zip(1e3 * head.points[sites], head.normals[sites], strict=True))

    def group(self, cell, rng):
        """The averages, and the mean of the people's centroids for each source."""
        sources, snr, share = CELLS[cell]
        sources = self._anywhere(sources, rng) if isinstance(sources, int) else sources
        is_wide = "wide" in cell
        sfreq = self.bench.learn.info["sfreq"]
        times = np.arange(-round(BEFORE * sfreq), round(0.2 * sfreq)) / sfreq
        inside = (times >= WINDOW[0]) & (times <= WINDOW[1])
        latencies = (
            np.full(len(sources), 0.1)
            if "pair" in cell
            else rng.uniform(0.085, 0.115, len(sources))
        )
        has = [rng.permutation(SIZE) < round(share * SIZE) for _ in sources]
        averages, centroids = [], [[] for _ in sources]
        for number, index in enumerate(rng.permutation(len(PEOPLE))[:SIZE]):
            head, start = self.heads[index], rng.integers(self.noise.shape[1] - len(times))
            recording = self.noises[number % len(self.noises)] if is_wide else self.noise
            noise = rng.choice([-1, 1]) * recording[:, start : start + len(times)]
            noise, parts = noise - noise[:, times < 0].mean(axis=1, keepdims=True), []
            for place, direction in sources:
                own = np.divide(place, 1e3) + rng.normal(0, 0.004, 3)
                (centroid,), (field,) = head.patch(own, direction, WIDE if is_wide else PATCH)
                since = times - latencies[len(parts)] - rng.normal(0, 0.007)
                size = max(rng.normal(1, 0.3), 0.1)
                if has[len(parts)][number]:
                    centroids[len(parts)].append(transform(to_mni(*PEOPLE[index]), centroid))
                parts.append(size * np.outer(field, np.exp(-0.5 * (since / 0.018) ** 2)))
            if is_wide:
                later = np.exp(-0.5 * ((times - 0.13) / 0.018) ** 2)
                parts[0] = parts[0] + head.cortex.diffuse(sum(parts), later, rng)
            if parts:
                scale = (
                    snr * np.linalg.norm(noise[:, inside]) / np.linalg.norm(sum(parts)[:, inside])
                )
                noise = noise + scale * sum(
                    p * own[number] for p, own in zip(parts, has, strict=True)
                )
            averages.append(mne.EvokedArray(noise, head.info, times[0], nave=1))
        return averages, np.reshape([np.mean(each, axis=0) for each in centroids], (-1, 3))
