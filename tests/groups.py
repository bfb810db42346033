"""Small groups with a known truth: people in spheres of their own, with MNE's fields."""

from functools import cache

import mne
import numpy as np
from support import LEFT, make_info, mne_forward, noise, pulse, sphere, tangent

WINDOW = (0.05, 0.11)
OPTIONS = {"head": sphere(), "permutations": 199}


@cache
def _gain(kind, every, point):
    info = make_info((kind,), every)
    return mne_forward(info, np.array(point))["sol"]["data"]


def person(seed, size=30e-9, kind="mag", every=2, sfreq=250.0, point=LEFT, name="tone", at=0.08):
    """The source's orientation and latency are the person's own."""
    info, rng = make_info((kind,), every, sfreq), np.random.default_rng([seed, 9])
    times = np.arange(-round(0.2 * sfreq), round(0.2 * sfreq)) / sfreq
    field = _gain(kind, every, tuple(point)) @ (tangent(point) + rng.normal(0, 0.2, 3))
    course = pulse(at + rng.normal(0, 0.004), 4, times)
    data = size * np.outer(field, course) + noise(info, (len(times),), seed)
    return mne.EvokedArray(data, info, times[0], name, nave=40)


def in_mni(point=LEFT):
    """Where one person's result puts that point."""
    import quietfield as qf

    found = qf.localize(
        person(0, 1e-6, point=point), WINDOW, "rap-music", head=sphere(), n_sources=1
    )
    return found.positions("mni152")[0]
