"""Frontal sources under real blinks, and orbitofrontal sources that must not be taken for eyes."""

import argparse
from functools import partial

import mne
import numpy as np
import peers
from cells import PATCH, Planted
from common import (
    AUDVIS,
    BAD,
    DATA,
    N_TIMES,
    RealNoise,
    gabor_courses,
    matched,
    out_of,
    percent,
    sensors,
)
from record import report, saving_figures
from subjects import HEADS, Subject

import quietfield as qf

SNR, BLINK = 3, 5  # the source's field over the noise's, and the blink's over the source's


def has_eyes(result):
    return any(each.code == "eyes" for each in result.diagnostics)


def vectorview(kind, rngs):
    """Its four blinks are weak in MEG, so their field is taken by regression on the EOG."""
    whole = mne.io.read_raw_fif(AUDVIS).del_proj().load_data().filter(1, None, picks="all")
    eog, raw = whole.get_data("eog")[0], whole.pick(kind, exclude=BAD)
    if kind == "eeg":
        raw.set_eeg_reference(projection=True).apply_proj()
    peaks = raw.time_as_index([0.5, 2.31, 3.67, 14.46])
    near = (peaks[:, None] + np.arange(-120, 120)).ravel()
    field = raw.get_data()[:, near] @ eog[near]
    bench = RealNoise(raw.copy().crop(4.5, 13), raw.get_data(tmin=16), None)
    options = {"window": (None, None), "noise": qf.fit_noise(bench.learn, "auto", N_TIMES)}
    subject = Subject.load("sample", 0)
    info, cortex = subject.given(raw.info), subject.cortex(raw.ch_names, kind == "eeg")
    sites = cortex.strongest(cortex.is_site & (cortex.points[:, 1] > 0.045))
    for rng in rngs:
        patch, noise = cortex.patches(rng.choice(sites, 1), PATCH), bench.noise(rng)
        clean = Planted(*patch, gabor_courses(rng, 1, info["sfreq"]), SNR).evoked(noise, info)
        blink = np.outer(field, eog[rng.choice(peaks) - rng.integers(N_TIMES) :][:N_TIMES])
        blink *= BLINK * SNR * np.linalg.norm(noise) / np.linalg.norm(blink)
        yield clean, mne.EvokedArray(clean.data + blink, info, nave=1), patch[0], options


def eeglab(rngs, as_recorded):
    """A dipole of MNE's BEM in 15 calm epochs, and under the recording's 15 blinks.

    `as_recorded` takes the blinks' own epochs, which also hold the brain's response to blinking,
    and gives the source one slow peak, like the blink's. Else it oscillates as in the other
    benchmarks, and the main component of the blinks' average is added to the calm epochs.
    """
    raw = mne.io.read_raw(DATA / "eeg" / "eeglab_data.set", preload=True)
    raw.drop_channels(["EOG1", "EOG2"]).filter(0.5, 30).set_eeg_reference()
    span = {"tmin": -0.8, "tmax": 0.3, "picks": "eeg", "baseline": (-0.8, -0.3)}
    blinks = mne.preprocessing.create_eog_epochs(raw, "FPz", **span)
    events = mne.make_fixed_length_events(raw, duration=1.2)
    calm = mne.Epochs(raw, events, reject={"eeg": 130e-6}, preload=True, **span)
    options = {"window": (-0.1, 0.1), "noise": (-0.8, -0.3), "baseline": (-0.8, -0.3)}
    average, brain = blinks.average(), peers.template.bem().brain
    head = peers.Head(raw.info, qf.localize(average, method="music", **options).frames.to_template)
    center, size = (
        brain.vertices.mean(axis=0),
        np.linalg.norm(average.get_data(None, None, -0.1, 0.1)),
    )
    axes = np.linalg.svd(average.data)[0][:, :1]
    for rng in rngs:
        outward = rng.normal([0, 1, 0.6], 0.35, (1, 3))
        outward /= np.linalg.norm(outward)
        own = center + outward * (brain.radii(center, outward) - rng.uniform(0.01, 0.025))
        field = head.at(own)["sol"]["data"] @ rng.normal(size=3)
        course = np.exp(-0.5 * ((average.times - rng.uniform(-0.05, 0.05)) / 0.025) ** 2)
        if not as_recorded:
            course *= np.cos(2 * np.pi * (rng.uniform(5, 30) * average.times + rng.random()))
        signal = np.outer(field - field.mean(), course)
        signal *= size / BLINK / np.linalg.norm(signal)
        clean = calm.get_data(item=rng.choice(len(calm), len(blinks), replace=False))
        pair = (clean, blinks.get_data() if as_recorded else clean + axes @ axes.T @ average.data)
        pair = [mne.EpochsArray(each + signal, raw.info, tmin=calm.tmin) for each in pair]
        yield *pair, mne.transforms.apply_trans(np.linalg.inv(head.to_own), own), options


def blinks(kind, arguments):
    rngs = [np.random.default_rng([arguments.seed, index]) for index in range(arguments.problems)]
    errors, counts, seen = [], [], []
    cases = vectorview(kind, rngs) if kind in ("grad", "eeg") else eeglab(rngs, kind == "epochs")
    for clean, mixed, place, options in cases:
        found = [qf.localize(data, method=arguments.method, **options) for data in (clean, mixed)]
        errors.append([min(matched(each.positions(), place)[2], default=np.inf) for each in found])
        counts.append([len(each.sources) == 1 for each in found])
        seen.append(has_eyes(found[1]))
    (alone, under), right = np.median(errors, axis=0), np.mean(counts, axis=0)
    row = {
        "sensors": "30 electrodes, the blinks' own epochs" if kind == "epochs" else sensors(kind),
        "problems": len(errors),
        "median error alone (mm)": alone,
        "under blinks (mm)": under,
        "one source found alone (%)": percent(right[0]),
        "under blinks (%)": percent(right[1]),
        "warning about the eyes (%)": percent(seen),
    }
    report("A frontal source under blinks", row)


def orbitofrontal(kind, arguments):
    """Patches of the five heads that lie in front of MNI152 y = 15 and under z = −8 mm."""
    bench, called = RealNoise.load(kind), []
    model = qf.fit_noise(bench.learn, "auto", N_TIMES)
    localize = partial(qf.localize, window=(None, None), method="music", n_sources=1, noise=model)
    for name in HEADS:
        subject = Subject.load(name, 0)
        info = subject.given(bench.learn.info)
        cortex = subject.cortex(info.ch_names, "eeg" in bench.learn)
        rng = np.random.default_rng([arguments.seed, HEADS.index(name)])
        frames = localize(mne.EvokedArray(bench.noise(rng), info)).frames
        mni = mne.transforms.apply_trans(frames.to_template, cortex.points)
        sites = np.flatnonzero((mni[:, 1] > 0.015) & (mni[:, 2] < -0.008))
        for index, site in enumerate(rng.choice(sites, arguments.problems)):
            course = gabor_courses(rng, 1, info["sfreq"])
            planted = Planted(*cortex.patches([site], PATCH), course, (SNR, 10)[index % 2])
            called.append(has_eyes(localize(planted.evoked(bench.noise(rng), info))))
    row = {"sensors": sensors(kind), "taken for the eyes": out_of(called)}
    report("Orbitofrontal sources with no blink", row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["blinks", "orbitofrontal"])
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg", "eeg30"])
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--method", default="bayes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with saving_figures():
        for part in options.parts:
            for each in options.kinds + ["epochs"] * (
                part == "blinks" and "eeg30" in options.kinds
            ):
                {"blinks": blinks, "orbitofrontal": orbitofrontal}[part](each, options)
