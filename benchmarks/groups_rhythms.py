"""Tests of rhythms in groups: real people, false alarms, and a simulated rhythm in real heads."""

import sys
import warnings
from dataclasses import replace

import mne
import numpy as np
from common import AUDVIS, BAD, DATA, false_alarm_rate, out_of, point
from dics_regions import BAND, N_TRIALS, SFREQ, rhythm
from groups_pool import design_of
from people import to_mni
from record import report, saving_figures
from subjects import HEADS, Subject

import quietfield as qf
from quietfield.base.arrays import transform
from quietfield.core.source import CHI2_95
from quietfield.group.permutation import PermutationTest
from quietfield.group.power_effects import find_effects, stacked
from quietfield.group.power_person import Wanted, summarize_power
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.report.group_rhythm_words import findings
from quietfield.results.rows import radius_mm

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
    for low, high in ((8, 12), (8, 13)):
        group = qf.localize_group(people, contrast=contrast, method=qf.Dics(band=(low, high)))
        _report_alpha(f"dics, {low}–{high} Hz", group)
    for title, options in {
        "by area, alpha alone": {"band": "alpha", "connectivity": ()},
        "by area, alpha power and connectivity": {"band": "alpha"},
        "by area, five bands and connectivity": {},
    }.items():
        _report_alpha(title, qf.rhythms_group(people, contrast=contrast, **options))


def _report_alpha(analysis, group):
    print(*findings(group), group.run["measure_p_values"], flush=True)
    (p_values,) = group.run["measure_p_values"].values()
    name = next((name for name in p_values if "alpha" in name), next(iter(p_values)))
    row = {"analysis": analysis, "p of alpha power": f"{p_values[name]:.2g}"}
    if clusters := [each for each in group.clusters if each.measure == name]:
        row["change at the peak (dB)"] = min(clusters, key=lambda each: each.p_value).effect
    if group.sources:
        row["peak (MNI152, mm)"] = point(group.sources[0].position)
    report("Arithmetic against rest", row)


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
            row = {"analysis": name, "design with no true effect": title}
            report("False alarms", row | false_alarm_rate(p_values))


def planted(groups=16, count=8, share=0.2):
    """A rhythm that halves its amplitude at time 0, near one place in each of five real heads."""
    raw = mne.io.read_raw_fif(AUDVIS).pick("eeg", exclude=BAD).del_proj().load_data()
    raw = raw.filter(1, None).resample(SFREQ).set_eeg_reference()
    power = raw.copy().filter(*BAND).get_data().var(axis=1).sum()
    noise, length, rng = raw.get_data(), round(SFREQ), np.random.default_rng(0)
    subjects = [Subject.load(name, 0) for name in HEADS]
    heads = [(s.given(raw.info), s.cortex(raw.ch_names, True), to_mni(s.name, 0)) for s in subjects]
    rows = []
    for _ in range(groups):
        _, cortex, way = heads[0]
        target, people, places = transform(way, cortex.points[cortex.apart(1, rng)[0]]), [], []
        for number in range(count):
            info, cortex, way = heads[number % len(heads)]
            apart = transform(way, cortex.points) - rng.normal(target, 0.006)
            place, field = cortex.patches([np.linalg.norm(apart, axis=1).argmin()], 0.008)
            rolled = np.roll(noise, rng.integers(noise.shape[1]), axis=1)[:, : N_TRIALS * length]
            course = rhythm(rng, (N_TRIALS, 1, length)) * np.repeat([1, 0.5], length // 2)
            trials = np.split(rolled, N_TRIALS, axis=1) + np.sqrt(share * power) * field.T @ course
            people.append(mne.EpochsArray(trials, info, tmin=-0.5))
            places.append(transform(way, place[0]))
        group = qf.localize_group(people, method=qf.Dics(band=BAND), permutations=199)
        if group.sources:
            source = group.sources[0]
            offset = source.position - np.mean(places, axis=0)
            holds = offset @ np.linalg.solve(source.covariance, offset) <= CHI2_95
            error = 1e3 * np.linalg.norm(offset)
            rows.append((error, radius_mm(source.covariance), holds, len(group.sources) == 1))
    errors, radii, holds, single = np.transpose(rows)
    row = {
        "groups in which it is found": f"{len(rows)} of {groups}",
        "as one source": out_of(single),
        "95 % region contains it": out_of(holds),
        "median error (mm)": round(np.median(errors)),
        "median radius of the region (mm)": round(np.median(radii)),
    }
    report("A simulated rhythm", row)


SECTIONS = {each.__name__: each for each in (arithmetic, false_alarms, planted)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qf.QuietfieldWarning)
    with saving_figures():
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
