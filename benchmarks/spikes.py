"""Sorting spikes into kinds and finding their onsets: simulated, random and real marks."""

import argparse
import tempfile

import mne
import numpy as np
from cells import PATCH
from common import DATA, RealNoise, growth, in_process, out_of, percent, sensors
from record import report, saving_figures
from subjects import HEADS, Subject

import quietfield as qf

EACH, SNR, JITTER, LAG, APART = 30, 1.0, 0.015, 0.025, 1.2
WINDOW = (-0.06, 0.04)  # about a mark, which is at the spread's peak


def recording(bench, seed, each=EACH):
    """The data, the marks, each event's kind and each kind's place of onset.

    The noise is the recording's, with its phases drawn anew for every 20 s, alike on all channels.
    """
    rng, sfreq = np.random.default_rng(seed), bench.learn.info["sfreq"]
    subject = Subject.load(HEADS[seed % len(HEADS)], 0)
    info = subject.given(bench.learn.info)
    cortex = subject.cortex(info.ch_names, "eeg" in bench.learn)
    spectrum = np.fft.rfft(np.hstack([bench.learn.get_data(), bench.test]))
    peaks = np.rint(sfreq * (APART * np.arange(1, 2 * each + 1) + rng.uniform(0, 0.1, 2 * each)))
    pieces = int(peaks[-1] + sfreq) // (2 * spectrum.shape[1] - 2) + 1
    turns = np.exp(2j * np.pi * rng.random((pieces, spectrum.shape[1])))
    data = np.hstack([np.fft.irfft(spectrum * own) for own in turns])
    kinds, onsets, offsets = rng.permutation(np.repeat([0, 1], each)), [], np.arange(-60, 40)
    for kind in (0, 1):
        places, fields = cortex.patches(cortex.apart(2, rng, 0.038, 0.042), PATCH)
        since = offsets / sfreq + [[LAG], [0]]
        spike = fields.T @ (np.exp(-0.5 * (since / rng.uniform(0.008, 0.012)) ** 2) * [[1], [3]])
        spike *= SNR * data.std() / spike[:, 24:84].std()
        for peak in peaks[kinds == kind].astype(int):
            data[:, peak + offsets] += spike * rng.uniform(0.8, 1.25)
        onsets.append(places[0])
    marks = np.rint(peaks + sfreq * rng.uniform(-JITTER, JITTER, len(peaks))).astype(int)
    return mne.io.RawArray(data, info), np.c_[marks, 0 * marks, 1 + 0 * marks], kinds, onsets


def run(kind, arguments):
    bench, sorted_rightly, good = RealNoise.load(kind), [], []
    for seed in range(arguments.seed, arguments.seed + arguments.runs):
        raw, marks, kinds, onsets = recording(bench, seed)
        found = qf.localize_events(raw, marks, WINDOW, "dipole-fit", n_sources=1).averages()
        counts = np.array(
            [np.bincount(np.array(found.kinds)[kinds == k], minlength=9) for k in (0, 1)]
        )
        ours = counts[:, 1:].argmax(axis=1)
        right = counts[[0, 1], ours + 1].sum() / len(kinds) if ours[0] != ours[1] else 0.5
        firsts = [found[k].positions()[:1] for k in ours]
        errors = [
            1e3 * np.linalg.norm(a - b) if len(a) else np.inf
            for a, b in zip(firsts, onsets, strict=True)
        ]
        sorted_rightly.append(right)
        good.append(right >= 0.9 and max(errors) <= 12)
        print(
            f"{kind} {seed}: {len(found)} kinds, {right:.0%} sorted rightly, sources "
            f"{[len(found[k].sources) for k in ours]}, onsets {errors[0]:.1f} and {errors[1]:.1f} "
            "mm",
            flush=True,
        )
    row = {"sensors": sensors(kind), "spikes sorted rightly (%)": percent(sorted_rightly)}
    row["recordings with 90 % sorted and both onsets within 12 mm"] = out_of(good)
    report("Simulated spikes", row)


def null(arguments):
    """Marks at random times of real EEG. No kind should have a source.

    The people are those at the odd positions of each data set, unless `--development` is given.
    """
    files = []
    for pattern, letters in (("groups/arithmetic/*_rest_raw.fif", 6), ("rhythms/*/*.edf", 4)):
        every = sorted(DATA.glob(pattern))
        people = sorted({path.name[:letters] for path in every})[not arguments.development :: 2]
        files += [path for path in every if path.name[:letters] in people]
    counts = {method: [] for method in ("rap-music", "bayes")}
    for index in range(arguments.seed, arguments.seed + arguments.runs):
        rng, path = np.random.default_rng(index), files[index % len(files)]
        raw = mne.io.read_raw(path, preload=True).set_annotations(None).filter(1, 30)
        count, margin = rng.choice([10, 40, 200]), round(raw.info["sfreq"])
        marks = raw.first_samp + margin + rng.choice(raw.n_times - 2 * margin, count, replace=False)
        marks = np.c_[np.sort(marks), np.tile([0, 1], (count, 1))]
        events = qf.localize_events(raw, marks, (-0.06, 0.09), "music", n_sources=1, spacing=0.015)
        for method, own in counts.items():
            kinds = events.averages(method)
            own.append((sum(bool(each.sources) for each in kinds), len(kinds)))
        print(
            path.name, count, "marks:", {name: own[-1] for name, own in counts.items()}, flush=True
        )
    for method, own in counts.items():
        false, total = np.transpose(own)
        row = {"method": f"`{method}`", "sets of marks with a source": out_of(false)}
        row["kinds with a source"] = f"{false.sum()} of {total.sum()}"
        report("Marks at random times", row)


def five():
    """Five real spikes of a left temporal focus, joined into one recording."""
    epochs = mne.read_epochs(DATA / "spikes" / "five-spikes-epo.fif")
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    marks = np.abs(epochs.times).argmin() + len(epochs.times) * np.arange(len(epochs))
    marks = np.c_[marks, np.tile([0, 1], (len(marks), 1))]
    events = qf.localize_events(raw, marks, (-0.024, 0), "music", n_sources=1)
    for method in ("rap-music", "bayes"):
        kinds = events.averages(method)
        for kind in kinds:
            row = {"method": f"`{method}`", "kinds": len(kinds), "p": f"{kind.p_value:.2g}"}
            row["sources"] = "; ".join(place.name for place in kind.places()) or "none"
            report("Five real spikes", row)


def memory():
    """The command on a file, with its page."""
    bench, costs = RealNoise.load("eeg"), []
    for each in (15, 150):
        with tempfile.TemporaryDirectory() as folder:
            raw, marks, *_ = recording(bench, 0, each)
            raw.set_annotations(mne.annotations_from_events(marks, raw.info["sfreq"], {1: "spike"}))
            raw.save(path := f"{folder}/raw.fif")
            words = (
                "--event spike --window -60ms 40ms --method dipole-fit --sources 1 --average-kinds"
            )
            command = ("-m", "quietfield", "localize", path, *words.split())
            costs.append(in_process(*command, "--out", f"{folder}/out"))
    growth("300 events against 30, with kinds and report", *costs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg"])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--null", action="store_true")
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--five", action="store_true")
    options = parser.parse_args()
    with saving_figures():
        if options.null:
            null(options)
        elif options.five:
            five()
        elif options.memory:
            memory()
        else:
            for each in options.kinds:
                run(each, options)
