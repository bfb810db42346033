"""Real responses whose generators are known, localized with the defaults."""

import argparse

import mne
import numpy as np
from common import AUDVIS, BAD, DATA

import quietfield as qf
from quietfield.report.paper import finding

HESCHL = np.array([[-45, -20, 8], [47, -18, 8]])
N1, N170 = (0.08, 0.12), (0.11, 0.15)
EARLY, LATE = (-0.2, -0.055), (-0.045, -0.005)  # of the baseline: the noise, and a window in it


def people(group, every):
    return [mne.read_evokeds(p) for p in sorted((DATA / "groups" / group).glob("*.fif"))[::every]]


def from_heschl(result):
    """How far the nearest source is from each gyrus, in mm."""
    places = 1e3 * result.positions("mni152")
    return np.linalg.norm(places[:, None] - HESCHL, axis=2).min(axis=0, initial=np.inf)


def both_at_the_back(result):
    x, y, _ = 1e3 * result.positions("mni152").T
    return bool(np.any((x < -10) & (y < -40)) and np.any((x > 10) & (y < -40)))


def share(what, flags):
    print(f"{what:64}{sum(map(bool, flags)):3} of {len(flags)}", flush=True)


def tell(what, result):
    posterior = result.posterior
    chance = "" if posterior is None else posterior.count_probabilities[len(result.sources)]
    print(f"{what}: {finding(result)} {chance and f'Probability {chance:.2f}.'}", flush=True)


def in_baselines(files, method):
    options = {"noise": EARLY, "baseline": EARLY}
    found = [qf.localize(each[0], LATE, method, **options).sources for each in files]
    share("  a source in a window of the baseline", found)


def tones(method, every):
    files = people("tones", every)
    results = [qf.localize(each[0], N1, method) for each in files]
    share("N1: a source", [result.sources for result in results])
    share("  one within 30 mm of each Heschl's gyrus", [from_heschl(r).max() < 30 for r in results])
    in_baselines(files, method)
    result = qf.localize(mne.grand_average([each[0] for each in people("tones", 1)]), N1, method)
    tell(f"  grand average, {from_heschl(result).round()} mm from the gyri", result)


def faces(method, every):
    files = people("faces", every)
    results = [qf.localize(each[0], N170, method) for each in files]
    share("N170 to faces: a source", [result.sources for result in results])
    share("  one at the back on each side", list(map(both_at_the_back, results)))
    in_baselines(files, method)
    found = [qf.localize(each[0], N170, method, minus=each[1]).sources for each in files]
    share("  faces minus cars: a source", found)
    tell("  grand average", qf.localize(mne.grand_average([f[0] for f in files]), N170, method))


def nerve(method, every):
    average = mne.read_evokeds(DATA / "sep" / "median-nerve-ave.fif", 0)
    tell("Median nerve, N20", qf.localize(average, (0.018, 0.022), method))
    tell("Median nerve, P14", qf.localize(average, (0.012, 0.014), method))


def _tone_epochs(kind, events, band):
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    marks = mne.find_events(raw, "STI 014")
    raw = raw.pick(kind, exclude=BAD)
    return mne.Epochs(raw.filter(*band) if band else raw, marks, events, -0.2, 0.11, preload=True)


def sample(method, every):
    for kind in ("meg", "eeg"):
        result = qf.localize(_tone_epochs(kind, [1, 2], (1, 40)), (0.07, 0.11), method)
        tell(f"The sample's tones, {kind.upper()}", result)
    left = _tone_epochs("meg", 1, None)
    for seed in range(4 if every == 1 else 1):
        tell(f"Left ear, seed {seed}", qf.localize(left, (0.07, 0.11), method, seed=seed))
    average = mne.read_evokeds(DATA / "vectorview" / "left-ear-55-trials-ave.fif", 0)
    result = qf.localize(average, (0.07, 0.11), method)
    tell(f"55 trials, {_from(result, (51.6, 15.7, 70.3))} mm from the vendor's", result)


def ctf(method, every):
    average = mne.read_evokeds(DATA / "ctf" / "somatosensory-ave.fif", 0)
    for window in ((0.03, 0.05), (0.03, 0.06), (0.02, 0.08), (0.018, 0.13))[::every]:
        result = qf.localize(average, window, method)
        tell(f"CTF, {_from(result, (-54, 5, 93))} mm from MNE's dipole", result)


def _from(result, place):
    return np.linalg.norm(1e3 * result.positions() - place, axis=1).min(initial=np.inf).round()


if __name__ == "__main__":
    sets = {each.__name__: each for each in (tones, faces, nerve, sample, ctf)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=list(sets), choices=sets)
    parser.add_argument("--method", default="bayes")
    parser.add_argument("--quick", action="store_true", help="every fourth person")
    arguments = parser.parse_args()
    for name in arguments.sets:
        sets[name](arguments.method, 4 if arguments.quick else 1)
