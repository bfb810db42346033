"""Groups' rhythms in the 18 people at rest and in arithmetic. Name sections to run only those."""

import sys
import warnings
from dataclasses import replace

import mne
import numpy as np
from common import DATA
from groups_pool import design_of

import quietfield as qf
from quietfield.group.permutation import PermutationTest
from quietfield.group.power_effects import find_effects, stacked
from quietfield.group.power_person import Wanted, summarize_power
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.report.group_rhythm_words import findings

STUDIES, PERMUTATIONS, SPLITS, PEOPLE = 200, 99, 6, 14
# Weights for a few trials, the other trials, and the baseline of each.
DESIGNS = {
    "12 trials against about 45": ([1, -1, 0, 0], None),
    "a window of 2 s against a baseline of 1 s": ([0, 1, 0, -1], None),
    "the ratio, between groups of 4 and 10": ([1, -1, 0, 0], "group"),
    "power itself, between groups with 12 and about 45 trials": ([1, 0, 0, 0], "group"),
    "power itself, against a covariate that follows a strong nuisance": ([0, 1, 0, 0], "score"),
}


def recordings(condition):
    paths = sorted((DATA / "groups" / "arithmetic").glob(f"*_{condition}_raw.fif"))
    return [mne.io.read_raw(path, preload=True) for path in paths]


def arithmetic():
    task, rest = recordings("arithmetic"), recordings("rest")
    people = [{"arithmetic": a, "rest": b} for a, b in zip(task, rest, strict=True)]
    contrast = "arithmetic - rest"
    for band in ((8, 12), (8, 13)):
        print(*findings(qf.localize_group(people, contrast=contrast, method=qf.Dics(band=band))))
    for options in ({"band": "alpha", "connectivity": ()}, {"band": "alpha"}, {}):
        group = qf.rhythms_group(people, contrast=contrast, **options)
        print(options, *findings(group), group.run["measure_p_values"], flush=True)


def split(raw, rng, wanted, baseline):
    """A person's summary, with random trials of their rest as two conditions."""
    events = mne.make_fixed_length_events(raw, start=rng.uniform(1, 4), duration=3.008)
    epochs = mne.Epochs(raw, events, tmin=-1, tmax=2, baseline=None, preload=True)
    parts = np.split(rng.permutation(len(epochs)), [12])
    space = "volume" if wanted.dics else "cortex"
    options = Options(window=(None, None), baseline=baseline, source_space=space)
    return summarize_power([wrap(epochs[np.sort(own)]) for own in parts], options, wanted, True)


def null_study(pool, weights, effect, rng):
    """The p-value of some people, each with one of their splits. No sign is flipped."""
    chosen = [pool[n][rng.integers(SPLITS)] for n in rng.permutation(len(pool))[:PEOPLE]]
    measures, areas, _ = stacked(chosen)
    columns = {"group": ["a"] * 4 + ["b"] * (PEOPLE - 4)} if effect == "group" else {}
    if effect == "group" and sum(weights):
        for measure in measures:
            measure.values[4:, 0] = measure.values[4:, 1]
    if effect == "score":
        age = rng.standard_normal(PEOPLE)
        columns = {"score": 0.7 * age + 0.7 * rng.standard_normal(PEOPLE), "age": age}
        measures = [
            replace(each, values=(each.values.T + 2 * each.values.std(axis=0).mean() * age).T)
            for each in measures
        ]
    design = design_of(PEOPLE, effect, **columns)
    test = PermutationTest.of(design, PERMUTATIONS, int(rng.integers(2**31)))
    contrast = np.array(weights[: len(chosen[0].trials)], float)
    found = find_effects(measures, areas, {"null": contrast}, test, 0.0)
    return min(found.p_values["null"].values())


def false_alarms():
    rest, rng = recordings("rest"), np.random.default_rng(0)
    for name, wanted in {
        "dics": Wanted.for_dics(qf.Dics(band=(8, 12))),
        "areas": Wanted.for_areas(None, None, ("wpli", "envelope"), False),
    }.items():
        pools = {}
        for title, (weights, effect) in DESIGNS.items():
            # With no baseline dics has other filters, and the areas have the same.
            baseline = None if wanted.dics and sum(weights) else "auto"
            if baseline not in pools:
                pools[baseline] = [
                    [split(raw, rng, wanted, baseline) for _ in range(SPLITS)] for raw in rest
                ]
            pool = pools[baseline]
            p_values = np.array([null_study(pool, weights, effect, rng) for _ in range(STUDIES)])
            print(f"{name}, {title}: {np.mean(p_values <= 0.05):.1%} of {STUDIES}", flush=True)


SECTIONS = {each.__name__: each for each in (arithmetic, false_alarms)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qf.QuietfieldWarning)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
