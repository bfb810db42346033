"""Rhythms, correlated sources and contrasts in real data. Name sections to run only those."""

import sys
from dataclasses import dataclass

import mne
import numpy as np
from common import AUDVIS, CENTER, DATA, forward, matched, out_of, point
from record import report, saving_figures
from recordings import HALVES, half_of, read_continuous

import quietfield as qf
from quietfield.anatomy.atlas import template_zones

SPHERE = mne.make_sphere_model(CENTER, 0.09)
BAND, WINDOW, PULSE_WINDOW = (17.0, 25.0), (0.0, None), (0.05, 0.15)
N_TRIALS, PROBLEMS = 24, 20
BURST, CORRELATED = "a burst of 30 nAm at 21 Hz", "two of 60 nAm with one waveform"


@dataclass
class Trials:
    """The recording cut into trials of a second, with time 0 in the middle, and sources added."""

    raw: mne.io.BaseRaw

    @classmethod
    def load(cls, kind="grad", exclude=("MEG 2443",)):
        raw = mne.io.read_raw_fif(AUDVIS).pick(kind).drop_channels(exclude).del_proj()
        return cls(raw.load_data().filter(1.0, None))

    @property
    def times(self):
        length = self.raw.n_times // N_TRIALS
        return (np.arange(length) - length // 2) / self.raw.info["sfreq"]

    def epochs(self, rng, signal=0.0):
        """Each seed cuts the recording at other places."""
        noise = np.roll(self.raw.get_data(), rng.integers(self.raw.n_times), axis=1)
        noise = np.array(np.split(noise[:, : N_TRIALS * len(self.times)], N_TRIALS, axis=1))
        return mne.EpochsArray(noise + signal, self.raw.info, tmin=self.times[0])

    def unlocked(self, rng):
        """Trials of half the length at irregular times, so that no heartbeat is locked to them."""
        length, noise = len(self.times) // 2, self.raw.get_data()
        gaps = np.sort(rng.integers(noise.shape[1] - N_TRIALS * length, size=N_TRIALS))
        trials = [noise[:, at : at + length] for at in gaps + length * np.arange(N_TRIALS)]
        return mne.EpochsArray(trials, self.raw.info, tmin=self.times[0] / 2)

    def dipoles(self, rng, count):
        """Tangential, in the upper half, 50 to 70 mm from the centre and 30 mm or more apart."""
        while True:
            outward = rng.standard_normal((count, 3))
            outward[:, 2] = np.abs(outward[:, 2])
            outward /= np.linalg.norm(outward, axis=1, keepdims=True)
            points = CENTER + outward * rng.uniform(0.05, 0.07, (count, 1))
            if count == 1 or np.linalg.norm(points[0] - points[1]) >= 0.03:
                break
        along = np.cross(outward, rng.standard_normal((count, 3)))
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        gain = forward(self.raw.info, SPHERE, points)["sol"]["data"].reshape(-1, count, 3)
        return points, np.einsum("cdx,dx->c", gain, along)

    def burst(self, seed, size=30e-9):
        """21 Hz after time 0, with another phase in each trial."""
        rng = np.random.default_rng(seed)
        points, field = self.dipoles(rng, 1)
        waves = np.sin(2 * np.pi * (21 * self.times + rng.random((N_TRIALS, 1, 1))))
        return self.epochs(rng, size * field[:, None] * waves * (self.times >= 0)), points

    def lockstep(self, seed, size=60e-9):
        """Two sources with one Gaussian pulse."""
        rng = np.random.default_rng(seed)
        points, field = self.dipoles(rng, 2)
        pulse = np.exp(-0.5 * ((self.times - 0.1) / 0.02) ** 2)
        return self.epochs(rng, size * np.outer(field, pulse)), points


def error(found, truth):
    """The mean distance in mm from the strongest sources; infinite if one is missed."""
    found = np.reshape(found, (-1, 3))[: len(truth)]
    return matched(found, truth)[2].mean() if len(found) == len(truth) else np.inf


def show(sources, method, errors, counts=None, right=None):
    row = {"sources": sources, "method": method, "problems": len(errors)}
    row["median error (mm)"] = np.median(errors)
    if counts:
        row["right number of sources"] = out_of(np.equal(counts, right))
    report("Simulated sources in a sphere", row)


def locate(epochs, window, method, **options):
    return qf.localize(epochs, window, method, head=SPHERE, **options)


def false_alarms(what, method, runs):
    """The heart beats about once a second here, so it keeps its place in trials of a second."""
    found = [
        (bool(r.sources), any(d.code == "peak_outside_head" for d in r.diagnostics)) for r in runs
    ]
    alarms, outside = np.transpose(found)
    row = {"data": what, "method": f"`{method}`", "source reported": out_of(alarms)}
    report("False alarms", row | {"warning of a peak outside the head": out_of(outside)})


def mne_dics(epochs, solution):
    """The ratio of the two halves' power, through one filter."""
    options = {"fmin": BAND[0], "fmax": BAND[1]}
    after = mne.time_frequency.csd_multitaper(epochs, tmin=0, **options).mean()
    before = mne.time_frequency.csd_multitaper(epochs, tmax=0, **options).mean()
    both = mne.time_frequency.CrossSpectralDensity(
        sum(each.get_data()[np.triu_indices(len(after.ch_names))] for each in (after, before)) / 2,
        after.ch_names,
        after.frequencies,
        after.n_fft,
    )
    mixed = len(set(epochs.get_channel_types())) > 1
    filters = mne.beamformer.make_dics(
        epochs.info,
        solution,
        both,
        noise_csd=before if mixed else None,
        pick_ori="max-power",
        reduce_rank=True,
    )
    powers = [mne.beamformer.apply_dics_csd(each, filters)[0].data for each in (after, before)]
    return solution["source_rr"][np.argmax(powers[0] / powers[1])]


def mne_gamma_map(epochs, solution):
    """Its dipoles, the strongest first. `alpha` is the whitened noise's variance."""
    epochs = epochs.copy().apply_baseline((None, 0))
    cov = mne.compute_covariance(epochs, tmax=0)
    evoked = epochs.average().crop(*PULSE_WINDOW)
    dipoles = mne.inverse_sparse.gamma_map(
        evoked, solution, cov, alpha=1 / evoked.nave, loose=1.0, return_as_dipoles=True
    )
    return [each.pos[0] for each in sorted(dipoles, key=lambda d: -np.abs(d.amplitude).max())]


def dics():
    trials, method = Trials.load(), qf.Dics(band=BAND)
    problems = map(trials.burst, range(PROBLEMS))
    found = [(locate(epochs, WINDOW, method).positions(), truth) for epochs, truth in problems]
    show(BURST, "`dics`", [error(*each) for each in found], [len(f) for f, _ in found], 1)
    noise = (trials.epochs(np.random.default_rng(seed)) for seed in range(60))
    false_alarms("noise alone", "dics", (locate(each, WINDOW, method) for each in noise))


def champagne():
    trials = Trials.load()
    for method, told in (("champagne", None), ("lcmv", 2)):
        found = [
            (locate(epochs, PULSE_WINDOW, method, n_sources=told).positions(), truth)
            for epochs, truth in map(trials.lockstep, range(PROBLEMS))
        ]
        counts = None if told else [len(f) for f, _ in found]
        name = f"`{method}`" + ", told the number of sources" * bool(told)
        show(CORRELATED, name, [error(*each) for each in found], counts, 2)
    for what, cut in (
        ("trials of one second", trials.epochs),
        ("irregular trials", trials.unlocked),
    ):
        noise = (cut(np.random.default_rng(seed)) for seed in range(40))
        runs = (locate(each, PULSE_WINDOW, "champagne") for each in noise)
        false_alarms(f"no planted source, {what}", "champagne", runs)


def peers():
    trials = Trials.load()
    solution = forward(trials.raw.info, SPHERE)
    for sources, name, make, theirs in (
        (BURST, "MNE's DICS, its peak on the grid", trials.burst, mne_dics),
        (CORRELATED, "MNE's `gamma_map`, its two strongest", trials.lockstep, mne_gamma_map),
    ):
        problems = map(make, range(PROBLEMS))
        show(sources, name, [error(theirs(epochs, solution), at) for epochs, at in problems])


def points(result, frame):
    print(*result.warnings, sep="\n")
    return "; ".join(map(point, result.positions(frame))) or "none"


def alpha():
    """Alpha against the neighbouring bands, and then against the time before each stimulus."""
    raw = mne.io.read_raw_eeglab(DATA / "eeg" / "eeglab_data.set", eog=["EOG1", "EOG2"])
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes["square"], -1, 1.1, preload=True)
    method = qf.Dics(band=(8, 12))
    for what, result in (
        (
            "alpha against the neighbouring bands",
            qf.localize(raw, (None, None), method, n_sources=1),
        ),
        ("alpha after a stimulus", qf.localize(epochs, (0.1, 1.1), method)),
    ):
        changes = "; ".join(f"{each:+.1f}" for each in result.details["change_db"]) or "–"
        row = {"analysis": what, "sources (MNI, mm)": points(result, "mni"), "change (dB)": changes}
        report("Alpha in EEGLAB's sample", row)


def contrasts():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    events = mne.find_events(raw)
    raw.pick("meg", exclude=["MEG 2443"]).filter(1, 40)
    tones, visual = (
        mne.Epochs(raw, events, codes, -0.2, 0.2, preload=True) for codes in ([1, 2], [3, 4])
    )
    for method in ("bayes", "rap-music", "champagne"):
        result = locate(visual, (0.07, 0.11), method, minus=tones)
        row = {"method": f"`{method}`", "sources (head frame, mm)": points(result, "head")}
        report("Visual stimuli minus tones", row)

    def halves(method, window):
        for seed in range(100):
            order = np.random.default_rng(seed).permutation(len(tones))
            one, other = (tones[np.sort(half)] for half in np.array_split(order, 2))
            yield locate(one, window, method, minus=other, spacing=0.01)

    for method in ("bayes", "rap-music", "champagne"):
        false_alarms("halves of the tones", method, halves(method, (0.07, 0.11)))
    false_alarms("halves of the tones", "dics", halves(qf.Dics(band=(15, 30)), (0.0, 0.2)))


def people_of(half):
    """The labels of one half of the people with rhythms, and of those who did arithmetic."""
    return [
        *half_of({path.name[:4] for path in (DATA / "rhythms").glob("*/*.edf")}, half),
        *half_of({path.name[:6] for path in (DATA / "groups" / "arithmetic").glob("*.fif")}, half),
    ]


def eyes_closed():
    """The area with the most relative alpha, in every resting recording with closed eyes."""
    lobes = (
        f"{side} {lobe} lobe" for side in ("left", "right") for lobe in ("occipital", "parietal")
    )
    behind = {area for lobe in lobes for area in template_zones()[lobe]}
    paths = [*DATA.glob("rhythms/rest/*R02.edf"), *DATA.glob("groups/arithmetic/*rest_raw.fif")]
    for half in HALVES:
        own = sorted(path for path in paths if path.name.startswith(tuple(people_of(half))))
        found = [qf.rhythms(read_continuous(path)) for path in own]
        areas = [each.names[each.power("alpha", relative=True).argmax()] for each in found]
        row = {"half": half, "occipital or parietal": out_of([area in behind for area in areas])}
        row["posterior cingulate, among those"] = sum("posterior cing" in area for area in areas)
        row["other areas"] = "; ".join(area for area in areas if area not in behind) or "none"
        report("The area with the most relative alpha, eyes closed", row)


def fists():
    """Where 8 to 30 Hz falls against rest, measured from the hand area opposite the fist."""
    for half in HALVES:
        for person in people_of(half):
            if not (runs := sorted(DATA.glob(f"rhythms/fists/{person}*"))):
                continue
            raw = mne.concatenate_raws([read_continuous(path).load_data() for path in runs])
            epochs = mne.Epochs(raw, tmin=0.5, tmax=3.5, baseline=None, preload=True)
            for fist, event, side in (("left", "T1", 1), ("right", "T2", -1)):
                method = qf.Dics(band=(8, 30))
                result = qf.localize(epochs[event], (None, None), method, minus=epochs["T0"])
                falls = result.positions("mni152")[np.less(result.details["change_db"], 0)]
                apart = np.linalg.norm(1e3 * falls - [38 * side, -24, 56], axis=1)
                row = {"person": person, "half": half, "fist": fist}
                if len(apart):
                    row["largest fall (mm)"] = round(apart[0])
                    row["nearest fall (mm)"] = round(apart.min())
                report("Distance of the fall in power from the opposite hand area", row)


def same_values():
    """The largest differences from MNE and mne-connectivity, on the areas' signals of real EEG."""
    from mne_connectivity import envelope_correlation, spectral_connectivity_epochs

    found = qf.rhythms(read_continuous(DATA / "rhythms" / "rest" / "S002R02.edf"))
    signals, ours = found.signals(), found.spectrum()
    length = round(2 * signals.info["sfreq"])
    theirs = signals.compute_psd("welch", 1, 45, n_fft=length, n_overlap=length // 2, window="hann")
    gaps = {"spectra, relative": ours.get_data() / theirs.average().get_data() - 1}
    for kind in ("wpli", "imcoh"):
        theirs = spectral_connectivity_epochs(signals, method=kind, fmin=8, fmax=13, faverage=True)
        ours = np.tril(found.connectivity(kind).get_data("dense"))
        gaps[kind] = ours - theirs.get_data("dense")[..., 0]
    analytic = np.hstack(signals.copy().filter(8, 13).apply_hilbert().get_data())
    theirs = envelope_correlation([analytic], absolute=False).get_data("dense")[0, ..., 0]
    gaps["envelope"] = found.connectivity("envelope").get_data("dense") - theirs
    raw = read_continuous(DATA / "rhythms" / "fists" / "S002R03.edf")
    found, freqs = qf.rhythms(mne.Epochs(raw, tmin=-1, tmax=3, baseline=None)), [8.0, 12, 20]
    theirs = found.signals().compute_tfr("morlet", freqs, n_cycles=5, average=True, return_itc=True)
    ours = [found.time_frequency(k, freqs=freqs, n_cycles=5) for k in ("total", "phase-locking")]
    power, locking = (each.crop(*ours[0].times[[0, -1]]) for each in theirs)
    gaps["power in dB"] = ours[0].data - 10 * power.apply_baseline((None, 0), "logratio").data
    gaps["phase locking"] = ours[1].data - locking.data
    rows = [
        {"measure": name, "largest difference": f"{np.abs(gap).max():.0e}"}
        for name, gap in gaps.items()
    ]
    report("Differences from MNE and mne-connectivity", *rows)


SECTIONS = {
    each.__name__: each
    for each in (dics, champagne, contrasts, alpha, peers, eyes_closed, fists, same_values)
}

if __name__ == "__main__":
    with saving_figures():
        for name in sys.argv[1:] or SECTIONS:
            SECTIONS[name]()
