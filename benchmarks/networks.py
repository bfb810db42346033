"""The connectivity test in real heads: false alarms, and finding one coupled pair."""

import argparse
from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
from common import AUDVIS, BAD, SENSORS, out_of
from people import to_mni
from record import report, saving_figures
from scipy import fft
from subjects import HEADS, Subject

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.api.rhythms import Analysis
from quietfield.base.arrays import transform
from quietfield.oscillations.connectivity import connectivity
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap

SFREQ, SOURCES, POOL = 125.0, 300, 450
KINDS = ("wpli", "envelope")  # imcoh has the test of wpli
LAG = 3  # samples: 24 ms, a quarter of a cycle


def coloured(rng, amplitudes, n_times):
    """Gaussian noise of unit variance with those amplitude spectra."""
    white = fft.rfft(rng.standard_normal((len(amplitudes), n_times), np.float32))
    found = fft.irfft(white * amplitudes.astype(np.float32), n_times)
    return found / found.std(axis=1, keepdims=True)


def envelopes(rng, count, n_times):
    """Log-normal, with time constants of 0.5 to 20 s. Their logs deviate by 0.3 to 0.8."""
    hertz = fft.rfftfreq(n_times, 1 / SFREQ)
    seconds = np.exp(rng.uniform(np.log(0.5), np.log(20), (count, 1)))
    slow = coloured(rng, (hertz > 0) / (1 + (2 * np.pi * hertz * seconds) ** 2), n_times)
    found = np.exp(rng.uniform(0.3, 0.8, (count, 1)).astype(np.float32) * slow)
    return found / np.sqrt(np.mean(found**2, axis=1, keepdims=True))


def alpha(rng, count, n_times):
    """Peaks near 10 Hz whose full widths are 0.5 to 3 Hz."""
    hertz = fft.rfftfreq(n_times, 1 / SFREQ)
    centres, widths = rng.normal(10, 0.4, (count, 1)), rng.uniform(0.5, 3, (count, 1))
    return coloured(rng, 1 / (1 + (2 * (hertz - centres) / widths) ** 2), n_times)


@cache
def pool(n_times, head):
    """Independent courses: a 1/f background, and alpha whose envelope is slow and not Gaussian."""
    rng, hertz = np.random.default_rng([head, 1]), fft.rfftfreq(n_times, 1 / SFREQ)
    slopes = np.maximum(hertz, 1) ** -rng.uniform(0.5, 1, (POOL, 1))
    rhythms = alpha(rng, POOL, n_times) * envelopes(rng, POOL, n_times)
    return coloured(rng, slopes, n_times) + rng.lognormal(-0.3, 0.6, (POOL, 1)) * rhythms


@dataclass
class Person:
    """One real head under the sample recording's sensors. The analysis has no MRI."""

    name: str
    info: mne.Info
    cortex: object
    n_times: int
    analysis: Analysis | None = None

    @classmethod
    def of(cls, name, sensors, seconds):
        raw = mne.io.read_raw_fif(AUDVIS).pick(sensors, exclude=BAD).del_proj().crop(0, 1)
        subject = Subject.load(name, 0)
        info = subject.given(raw.load_data().resample(SFREQ).info)
        cortex = subject.cortex(info.ch_names, sensors == "eeg")
        return cls(name, info, cortex, round(seconds * SFREQ))

    def background(self, rng):
        """Sources all over the cortex, whose strengths differ, and 5 % of white sensor noise."""
        courses = pool(self.n_times, HEADS.index(self.name))[rng.choice(POOL, SOURCES, False)]
        shifted = [np.roll(course, rng.integers(self.n_times)) for course in courses]
        gain = self.cortex.gain[:, rng.choice(len(self.cortex.points), SOURCES, False)]
        data = (gain * rng.lognormal(0, 0.7, SOURCES) * 3e-9) @ np.array(shifted)
        return data + 0.05**0.5 * data.std() * rng.standard_normal(data.shape, np.float32)

    def coupled(self, rng, share, coherence):
        """Two patches with one envelope, whose alpha has that coherence at a lag.

        Each has that `share` of the background's power from 8 to 13 Hz at the sensors.
        """
        data = self.background(rng)
        places, fields = self.cortex.patches(self.cortex.apart(2, rng, least=0.05), 0.008)
        first, other = alpha(rng, 2, self.n_times) * envelopes(rng, 1, self.n_times)
        second = np.roll(coherence * first + np.sqrt(1 - coherence**2) * other, LAG)
        hertz = fft.rfftfreq(self.n_times, 1 / SFREQ)
        band = fft.rfft(data)[:, (hertz >= 8) & (hertz <= 13)]
        size = np.sqrt(share * 2 * np.sum(np.abs(band) ** 2)) / self.n_times
        in_mni = transform(to_mni(self.name, 0), places)
        return data + size * fields.T @ np.array([first, second]), in_mni

    def rhythms(self, data):
        """As `qf.rhythms` with its defaults, but the head model is made only once."""
        recording = wrap(mne.io.RawArray(data, self.info))
        options = Options(window=(None, None), source_space="cortex")
        if self.analysis is None:
            self.analysis = Analysis.of(recording, options, {}, usual=True)
        return self.analysis.with_data(recording).rhythms([])


def usual_test(found, kind, rng):
    """Whether any edge passes the largest of 19 surrogates, with each area's segments shuffled."""
    signals, band = found._signals, found.bands["alpha"]
    observed = np.abs(found._matrix(kind, "alpha")).max()
    for _ in range(19):
        shifted = [rng.permutation(own) for own in signals.values.swapaxes(0, 1)]
        surrogate = replace(signals, values=np.stack(shifted, axis=1))
        if np.abs(connectivity(surrogate, kind, band)).max() >= observed:
            return False
    return True


def recordings(sensors, arguments, count):
    for head, name in enumerate(HEADS):
        person = Person.of(name, sensors, arguments.seconds)
        for index in range(head, count, len(HEADS)):
            yield index, person, np.random.default_rng([arguments.seed, index])
        pool.cache_clear()


def null(sensors, arguments):
    ours, usual = ({kind: [] for kind in KINDS} for _ in range(2))
    for index, person, rng in recordings(sensors, arguments, arguments.nulls):
        found = person.rhythms(person.background(rng))
        for kind in KINDS:
            ours[kind].append(found._test(kind, "alpha").p_values.min())
            if index < arguments.surrogates:
                usual[kind].append(usual_test(found, kind, rng))
    for kind in KINDS:
        row = {"sensors": SENSORS[sensors], "measure": f"`{kind}`"}
        row["quietfield, p ≤ 0.05"] = out_of(np.less_equal(ours[kind], 0.05))
        row["quietfield, p ≤ 0.5"] = out_of(np.less_equal(ours[kind], 0.5))
        row["the usual surrogate test, p ≤ 0.05"] = out_of(usual[kind])
        report("Recordings with no coupling that get a significant edge", row)


def areas_at(found, places):
    """The area of the template's nearest labelled vertex."""
    painted = found._areas.painted
    vertices = transform(MNI305_TO_152, template_cortex().points[painted >= 0])
    return painted[painted >= 0][np.linalg.norm(vertices - places[:, None], axis=2).argmin(axis=1)]


def pair(sensors, arguments):
    rows = {kind: [] for kind in KINDS}
    for _, person, rng in recordings(sensors, arguments, arguments.pairs):
        data, places = person.coupled(rng, arguments.share, arguments.coherence)
        found = person.rhythms(data)
        i, j = areas_at(found, places)
        for kind in KINDS:
            test, error = found._test(kind, "alpha"), np.inf
            if test.bundles:
                ends = found._areas.centres[list(test.bundles[0].areas)]
                error = min(
                    np.linalg.norm(own - places, axis=1).mean() for own in (ends, ends[::-1])
                )
            size = np.sum(test.members == 1) / 2
            rows[kind].append((test.members[i, j] == 1, len(test.bundles), size, 1e3 * error))
    for kind in KINDS:
        held, bundles, sizes, errors = np.transpose(rows[kind])
        row = {
            "sensors": SENSORS[sensors],
            "measure": f"`{kind}`",
            "strongest bundle contains the pair": out_of(held),
            "no bundle": np.sum(bundles == 0),
            "several bundles": np.sum(bundles > 1),
            "median edges in it": round(np.median(sizes)),
            "median error of its ends (mm)": f"{np.median(errors):.0f}".replace("inf", "–"),
        }
        pair = f"{100 * arguments.share:g} % of the alpha power, coherence {arguments.coherence:g}"
        report(f"One coupled pair: {pair}", row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", nargs="+", default=["grad", "eeg"])
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--nulls", type=int, default=100, help="recordings with no coupling")
    parser.add_argument("--surrogates", type=int, default=100, help="of those, for the usual test")
    parser.add_argument("--pairs", type=int, default=40, help="recordings with a coupled pair")
    parser.add_argument("--share", type=float, default=0.05, help="of the alpha, for each source")
    parser.add_argument("--coherence", type=float, default=0.8, help="0: only envelopes agree")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with saving_figures():
        for each in given.sensors:
            for section, count in ((null, given.nulls), (pair, given.pairs)):
                if count:
                    section(each, given)
