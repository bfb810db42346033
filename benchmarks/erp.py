"""Simulated responses in continuous real EEG, which is then filtered, epoched and averaged."""

import argparse
import itertools
import time
from functools import cache

import mne
import numpy as np
import peers
from common import AUDVIS, BAD, DATA, matched
from real_heads import mean_error
from record import report, saving_figures
from scoring import ACCURACY, judge, reliability, summaries, table
from subjects import HEADS, Subject

import quietfield as qf
from quietfield.base.arrays import unit
from quietfield.head.sphere import fit_sphere

TRIALS, T_VALUE, EPOCH = 60, 8.0, (-0.2, 0.5)
SETTINGS = ((0.1, 30, 500), (1, 40, 250), (0.5, 20, 256))  # the band and the rate, in Hz
PEAKS = {"100 ms": (0.1, 0.018, (0.08, 0.12)), "350 ms": (0.35, 0.07, (0.3, 0.4))}
SOURCES = ("one patch", "mirror pair")
PEOPLE = ("eeglab", "sample")


def _directions(info):
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    return unit(places - fit_sphere(places)[0])


@cache
def background(person, setting):
    """Continuous noise on electrodes of the sample's cap, or on its gradiometers."""
    raw = mne.io.read_raw_fif(AUDVIS).pick("grad" if person == "meg" else "eeg", exclude=BAD)
    info = raw.del_proj().info
    if person == "eeglab":
        raw = mne.io.read_raw(DATA / "eeg" / "eeglab_data.set").drop_channels(["EOG1", "EOG2"])
        nearest = matched(_directions(raw.info), _directions(info))[1]
        info, data = mne.pick_info(info, nearest), raw.get_data()
    else:  # 24 s are too few for the trials, so they also run backward
        data = np.hstack([raw.get_data(), raw.get_data()[:, ::-1]])
    data = data - data.mean(axis=1, keepdims=True)
    data = data if person == "meg" else data - data.mean(axis=0)
    low, high, sfreq = setting
    data = mne.filter.resample(data, up=sfreq / raw.info["sfreq"], npad="auto")
    own = mne.create_info(info.ch_names, sfreq, info.get_channel_types())
    for ours, theirs in zip(own["chs"], info["chs"], strict=True):
        ours.update({key: theirs[key] for key in ("loc", "coil_type") if person == "meg"})
    return mne.io.RawArray(data, own).filter(low, high)


def problem(subject, person, setting, peak, kind, rng, size=T_VALUE):
    """The epochs, and the sources' true places."""
    raw, (center, width, _) = background(person, setting), PEAKS[peak]
    info, sfreq = subject.given(raw.info), raw.info["sfreq"]
    cortex = subject.cortex(info.ch_names, "eeg" in raw)
    sites = cortex.apart(1, rng) if kind == "one patch" else cortex.mirror_pair(rng)
    truth, fields = cortex.patches(sites, 0.01)
    field = np.array([1, rng.uniform(0.5, 1)])[: len(sites)] @ fields

    step = (raw.times[-1] - 1.2) / TRIALS
    onsets = 0.3 + step * np.arange(TRIALS) + rng.uniform(0, max(step - 0.75, 0), TRIALS)
    onsets = np.round(onsets * sfreq).astype(int)
    peaks = onsets / sfreq + center + rng.normal(0, width / 5, TRIALS)
    course = rng.normal(1, 0.3, TRIALS) @ np.exp(-0.5 * ((raw.times - peaks[:, None]) / width) ** 2)
    course = mne.filter.filter_data(course, sfreq, *setting[:2])

    steps = np.arange(round(EPOCH[0] * sfreq), round(EPOCH[1] * sfreq) + 1)
    cut = onsets[:, None] + steps
    noise = raw.get_data()[:, (cut + rng.integers(raw.n_times)) % raw.n_times].swapaxes(0, 1)
    noise, course = (
        x - x[..., steps < 0].mean(axis=-1, keepdims=True) for x in (noise, course[cut])
    )
    at = np.argmin(np.abs(steps / sfreq - center))
    t_value = np.abs(field) * course[:, at].mean() / noise[..., at].std(axis=0) * np.sqrt(TRIALS)
    data = noise + size / t_value.max() * field[:, None] * course[:, None]
    return mne.EpochsArray(data, info, tmin=steps[0] / sfreq), truth[: len(truth) * bool(size)]


def problems(arguments):
    """Each round has every person's noise with every setting, peak and kind of source."""
    cases = list(itertools.product(arguments.people, SETTINGS, PEAKS, SOURCES))
    for index in range(0, arguments.rounds * len(cases), arguments.every):
        person, setting, peak, kind = case = cases[index % len(cases)]
        subject = Subject.load(HEADS[index % len(HEADS)], index // len(HEADS) % 2)
        rng = np.random.default_rng([arguments.seed, index])
        epochs, truth = problem(subject, *case, rng, arguments.t_value)
        labels = person, "{}–{} Hz at {} Hz".format(*setting), peak, kind
        yield labels, epochs, PEAKS[peak][2], truth


def run(arguments):
    rows = {form: [] for form in arguments.forms}
    for labels, epochs, window, truth in problems(arguments):
        for form, own in rows.items():
            data, start = epochs if form == "epochs" else epochs.average(), time.perf_counter()
            result = qf.localize(data, window, arguments.method)
            row = judge(result, truth) | {"cell": labels, "seconds": time.perf_counter() - start}
            if form == "epochs" and arguments.peers:
                head = peers.Head(epochs.info, result.frames.to_template)
                cov = mne.compute_covariance(epochs, tmax=0, method="shrunk", rank=None)
                given = head, epochs.average().crop(*window), cov, len(truth)
                row |= {n: mean_error(peers.positions(n, *given), truth) for n in arguments.peers}
            own.append(row)
    for form, own in rows.items():
        names = dict.fromkeys(row["cell"][part] for part in range(4) for row in own)
        table(form, {name: [r for r in own if name in r["cell"]] for name in names} | {"all": own})
    measures = ("source", *ACCURACY, *arguments.peers)
    report("Filtered and averaged responses", *summaries(rows, *measures, by="input"))
    reliability([row for own in rows.values() for row in own])


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", default=["epochs", "average"])
    parser.add_argument("--people", nargs="+", default=PEOPLE, choices=[*PEOPLE, "meg"])
    parser.add_argument("--rounds", type=int, default=3, help="of 12 problems for each person")
    parser.add_argument("--peers", nargs="*", default=[], choices=peers.PEERS)
    parser.add_argument("--t-value", type=float, default=T_VALUE, help="0 gives false alarms")
    parser.add_argument("--method", default="bayes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--quick",
        dest="every",
        action="store_const",
        const=5,
        default=1,
        help="every fifth problem",
    )
    return parser.parse_args(words)


if __name__ == "__main__":
    with saving_figures():
        run(parse())
