"""Group designs with covariates and several conditions: false alarms, real analyses, and speed.

For false alarms each real person is prepared once, and each study draws new covariates or signs.
A study is a false alarm if any cluster in the whole epoch has p ≤ 0.05, with 199 permutations.
"""

import argparse
import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from common import DATA, compare, false_alarm_rate, growth, in_process, point
from groups_pool import Pool, design_of, summary, tested
from record import report, saving_figures

import quietfield as qf
from quietfield.group.lattice import lattice
from quietfield.report.group_words import findings

EPOCH = (0.0, 0.5)
CELLS = ("Faces", "Cars", "ScrambledFaces", "ScrambledCars")
FACTORIAL = {
    "faces or cars": "(Faces + ScrambledFaces - Cars - ScrambledCars) / 2",
    "intact or scrambled": "(Faces + Cars - ScrambledFaces - ScrambledCars) / 2",
    "interaction": "(Faces - ScrambledFaces) - (Cars - ScrambledCars)",
}
WEIGHTS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [2, -2, -2, 2]]) / 2
SAME_NUISANCE = 20  # studies in a row, since taking its response off is the slow step


def files(name):
    return sorted((DATA / "groups" / name).glob("*.fif"))


def _report(title, p_values):
    report("False alarms", {"design with no true effect": title} | false_alarm_rate(p_values))


def _with_effect_of(ages, pool):
    """A frontal source of 20 nAm for each deviation of age, from 150 to 350 ms."""
    point = np.linalg.norm(lattice().points - [0.038, 0.03, 0.028], axis=1).argmin(keepdims=True)
    course = np.pad(np.hanning(20), 15)
    fields = (np.array([0.5, 0.8, 0.3]) @ person.gain(point)[0] for person in pool.people)
    people = [
        replace(person, window=person.window + 20e-9 * age * np.outer(field, course))
        for person, field, age in zip(pool.people, fields, ages, strict=True)
    ]
    return Pool(people, pool.filters)


def covariates(arguments):
    """The 32 people's response to standard tones. The tested score is skewed."""
    rng = np.random.default_rng(arguments.seed)
    pool = Pool.of([summary([mne.read_evokeds(path, 0)], EPOCH) for path in files("tones")])
    count = len(pool.people)
    titles = (
        "tones: a skewed random score, beside a random age and sex",
        "tones: a score that correlates (0.7) with age, which has a strong effect",
    )
    for title, correlated in zip(titles, (False, True), strict=True):
        found = []
        for study in range(arguments.studies):
            if study % SAME_NUISANCE == 0:
                others = {"age": rng.standard_normal(count), "sex": rng.choice([0, 1], count)}
                own = _with_effect_of(others["age"], pool) if correlated else pool
                effects = None
            score = rng.exponential(size=count) + correlated * others["age"]
            design = design_of(count, "score", score=score, **others)
            effects = effects or tested(own.people, design)
            found.append(own.test(rng, design, effects).p_values[0])
        _report(title, found)


def conditions(arguments):
    """The 40 people's four conditions. The real main effects stay in the second design."""
    rng = np.random.default_rng(arguments.seed)
    people = [mne.read_evokeds(path, list(CELLS)) for path in files("faces")]
    pool = Pool.of([summary(own, EPOCH, WEIGHTS) for own in people])
    effects = tested(pool.people, design_of(len(people)))

    def flipped(own):
        return [rng.choice([-1, 1]) * each for each in own]

    swapped = [person.window[0] - person.window[1] for person in pool.people]
    draws = range(arguments.studies)
    _report(
        "faces: faces and cars swapped at random",
        [pool.test(rng, None, [flipped(swapped)]).p_values[0] for _ in draws],
    )
    if arguments.only_swapped:
        return
    found = [pool.test(rng, None, [*effects[:2], flipped(effects[2])]).p_values for _ in draws]
    assert np.max(found, axis=0)[:2].max() <= 0.05
    _report("faces: an interaction of random sign, beside both main effects", np.array(found)[:, 2])


def real(arguments):
    faces = [mne.read_evokeds(path) for path in files("faces")]
    vowels = [mne.read_evokeds(path) for path in files("vowels")]
    for name, people, window, contrast in (
        ("vowels", vowels, (None, None), "deviant - standard"),
        ("faces", faces, EPOCH, FACTORIAL),
    ):
        group = qf.localize_group(people, window, contrast=contrast)
        print(*findings(group), (1e3 * group.positions()).round(), sep="\n", flush=True)
        for title, p_value in group.p_values.items():
            clusters = [each for each in group.clusters if each.contrast == title]
            own = sorted({index for each in clusters for index in each.source_indices})
            sources = [f"{group.places()[n].name} {point(group.positions()[n])}" for n in own]
            row = {"data": name, "people": len(group.people), "contrast": title}
            row |= {"p": f"{p_value:.2g}", "sources": "; ".join(sources) or "none"}
            report("Real designs", row)
        if arguments.out:
            group.save(Path(arguments.out, name), overwrite=True)


def speed(arguments):
    """The faces' 2 × 2 as one command with its page, and then with ten times the people."""
    words = ["--window", "0ms", "500ms", "--permutations", arguments.permutations]
    words += [word for pair in FACTORIAL.items() for word in ("--contrast", " = ".join(pair))]
    with tempfile.TemporaryDirectory() as folder:

        def ours(paths):
            shutil.rmtree(f"{folder}/out", ignore_errors=True)
            return in_process("-m", "quietfield", "group", *paths, *words, "--out", f"{folder}/out")

        in_process(
            "-m",
            "quietfield",
            "group",
            *files("faces")[:6],
            *words,
            "--sources",
            0,
            "--no-report",
            "--out",
            f"{folder}/out",
        )
        seconds, peak = ours(files("faces"))
        script = Path(__file__).with_name("groups_designs_peer.py")
        own = {"PYTHONPATH": str(script.parent)}
        theirs = in_process(script, arguments.permutations, 4, *files("faces"), env=own)
        what = "the faces' 2 × 2, against MNE on ico-4"
        compare(what, seconds, theirs[0], memory=(peak, theirs[1]))
        rng = np.random.default_rng(0)
        for number in range(400):  # each has a bad channel, and enough noise to be no copy
            averages = mne.read_evokeds(files("faces")[number % 40])
            bad = [rng.choice(averages[0].ch_names)]
            for each in averages:
                each.data += rng.normal(0, 3e-6, each.data.shape)
                each.info["bads"] = bad
            mne.write_evokeds(f"{folder}/sub-{number:03}-ave.fif", averages)
        more = ours(sorted(Path(folder).glob("*.fif")))
        growth("400 people against 40", (seconds, peak), more)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (covariates, conditions, real, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--only-swapped", action="store_true", help="of the conditions' designs")
    parser.add_argument("--permutations", type=int, default=1999, help="for speed")
    parser.add_argument("--out", help="a folder for the pages of the real groups")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    with saving_figures():
        for section in options.sections:
            sections[section](options)
