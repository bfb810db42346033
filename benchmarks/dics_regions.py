"""How well dics counts and locates simulated rhythms in real heads with real noise."""

import argparse

import mne
import numpy as np
from common import AUDVIS, BAD, sensors
from real_heads import true_areas
from record import report, saving_figures
from scoring import ACCURACY, judge, summaries
from subjects import HEADS, Subject

import quietfield as qf

BAND, SFREQ, N_TRIALS = (15.0, 27.0), 150.0, 23
# A cell's number of patches, their radius in metres, and each one's power over the noise's in the
# band, summed over sensors. Half of the problems have a rise, and half a fall.
CELLS = {
    "weak": (1, 0.008, 0.05),
    "strong": (1, 0.008, 0.5),
    "wide": (1, 0.02, 0.2),
    "two": (2, 0.008, 0.15),
}


def rhythm(rng, shape):
    """Band-limited noise, whose size differs from trial to trial."""
    values = mne.filter.filter_data(rng.standard_normal(np.prod(shape)), SFREQ, 18, 24)
    values = values.reshape(shape) * rng.lognormal(0, 0.3, (*shape[:-1], 1))
    return values / values.std()


def problem(noise, power, info, cortex, cell, rng):
    """Trials of a second, cut from the noise at a random offset, with time 0 in the middle."""
    count, radius, share = CELLS[cell]
    length = round(SFREQ)
    rolled = np.roll(noise, rng.integers(noise.shape[1]), axis=1)[:, : N_TRIALS * length]
    trials = np.array(np.split(rolled, N_TRIALS, axis=1))
    places, fields = cortex.patches(cortex.apart(count, rng, least=0.05), radius)
    active = (np.arange(length) >= length // 2) == (rng.random() < 0.5)
    trials += np.sqrt(share * power) * fields.T @ rhythm(rng, (N_TRIALS, count, length)) * active
    return mne.EpochsArray(trials, info, tmin=-0.5), places


def run(kind, arguments):
    raw = mne.io.read_raw_fif(AUDVIS).pick(kind, exclude=BAD).del_proj().load_data()
    raw = raw.filter(1, None).resample(SFREQ)
    raw = raw.set_eeg_reference() if kind == "eeg" else raw
    power = raw.copy().filter(*BAND).get_data().var(axis=1).sum()
    rows = {cell: [] for cell in CELLS}
    for head, name in enumerate(HEADS):
        subject = Subject.load(name, 0)
        info = subject.given(raw.info)
        cortex = subject.cortex(info.ch_names, kind == "eeg")
        for number, cell in enumerate(CELLS):
            for index in range(arguments.problems):
                rng = np.random.default_rng([arguments.seed, head, number, index])
                epochs, truth = problem(raw.get_data(), power, info, cortex, cell, rng)
                result = qf.localize(epochs, (0, None), qf.Dics(band=BAND))
                row = judge(result, truth, true_areas(subject, truth))
                row["holds"] = row["holds"] if len(result.sources) >= len(truth) else []
                rows[cell].append(row)
    rows["all"] = [row for own in rows.values() for row in own]
    report(sensors(kind), *summaries(rows, *ACCURACY, "place", by="sources"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg"])
    parser.add_argument("--problems", type=int, default=3, help="for each head and cell")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with saving_figures():
        for each in given.kinds:
            run(each, given)
