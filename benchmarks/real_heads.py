"""How well simulated sources in real heads and real noise are counted and located, with no MRI.

With `--runs`, quietfield and its peers are told the number of sources, and their errors compared.
"""

import argparse
import itertools
import time
from functools import cache

import mne
import numpy as np
import peers
from backgrounds import backgrounds
from cells import CELLS, DESCRIPTIONS, DIFFUSE, TEN
from common import N_TIMES, matched, sensors
from people import to_mni
from record import report, saving_figures
from recordings import HALVES
from scoring import ACCURACY, in_order, judge, reliability, summaries, summary, table
from subjects import HEADS, Subject

import quietfield as qf
from quietfield.anatomy.atlas import template_atlas
from quietfield.anatomy.frames import Frames
from quietfield.base.arrays import transform


def problems(kind, arguments):
    """The cases with wide sources take their noise from each person in turn."""
    everyone = backgrounds(kind, None, tuple(arguments.halves))
    turns = itertools.cycle(everyone)
    for name in arguments.heads:
        for draw in range(arguments.draws):
            subject = Subject.load(name, draw)
            info = subject.given(everyone[0].learn.info)
            cortex = subject.cortex(info.ch_names, "eeg" in everyone[0].learn)
            for index in range(arguments.problems):
                in_turn = next(turns)
                for cell in arguments.cells:
                    bench = in_turn if cell in DIFFUSE else everyone[0]
                    seed = [arguments.seed, HEADS.index(name), draw, list(CELLS).index(cell), index]
                    rng = np.random.default_rng(seed)
                    planted = CELLS[cell](cortex, rng, info["sfreq"])
                    evoked = planted.evoked(bench.noise(rng), info)
                    yield subject, cell, bench, evoked, planted.places


@cache
def noise_of(bench):
    """The noise model and the covariance."""
    return qf.fit_noise(bench.learn, "auto", N_TIMES), mne.compute_raw_covariance(bench.learn)


def true_areas(subject, places):
    """The nearest area of AAL, through an affine fit of the person's own cortex to fsaverage's."""
    atlas = template_atlas(Frames(np.eye(4)))
    way = np.linalg.solve(atlas.to_mni152, to_mni(subject.name, subject.draw))
    return [atlas.names[code] for code in atlas._nearest(transform(way, places))[0]]


def mean_error(found, truth):
    return matched(found, truth)[2].mean() if len(found) else np.inf


def run(kind, arguments):
    rows, last, head = [], None, None
    for subject, cell, bench, evoked, truth in problems(kind, arguments):
        model, cov = noise_of(bench)

        def localize(n_sources, method=arguments.method, evoked=evoked, model=model, **options):
            options = {"noise": model, "head": arguments.head, "n_sources": n_sources} | options
            return qf.localize(evoked, (None, None), method, **options)

        row = {"head": subject.name, "cell": cell}
        if "free" in arguments.runs:
            start = time.perf_counter()
            row |= judge(result := localize(None), truth, true_areas(subject, truth))
            row["diffuse %"] = 100 * (result.diffuse_share or 0)
            row["seconds"] = time.perf_counter() - start
            row |= {"order": in_order(result, truth)} if cell == "onset" else {}
        if "told" in arguments.runs:
            row["told"] = mean_error(localize(len(truth)).positions(), truth)
        if "sphere" in arguments.runs:
            row["sphere"] = mean_error(localize(len(truth), head="sphere").positions(), truth)
        if "own" in arguments.runs:
            row["own"] = mean_error(localize(len(truth), **subject.folder()).positions(), truth)
        for name in (name for name in peers.PEERS if name in arguments.runs):
            if last is not subject:
                last, head = (
                    subject,
                    peers.Head(evoked.info, localize(1, "music").frames.to_template),
                )
            row[name] = mean_error(peers.positions(name, head, evoked, cov, len(truth)), truth)
        rows.append(row)
    groups = {cell: [row for row in rows if row["cell"] == cell] for cell in CELLS}
    sums = {"the first five": TEN[:5], "all ten": TEN, "all of 30 mm": DIFFUSE, "all": CELLS}
    groups |= {name: [row for row in rows if row["cell"] in cells] for name, cells in sums.items()}
    table(kind, groups)
    return rows


def report_accuracy(found):
    """The manual's tables for the defaults. `found` has the problems for each kind of sensor."""
    cases = {DESCRIPTIONS[cell]: [cell] for cell in TEN} | {"all ten focal cases": TEN}
    cases |= {DESCRIPTIONS[cell]: [cell] for cell in CELLS if cell not in TEN}
    cases |= {"all five wide cases": DIFFUSE, "all sixteen cases": CELLS}
    names, mistakes = [], []
    for kind, rows in found.items():
        groups = {name: [row for row in rows if row["cell"] in own] for name, own in cases.items()}
        report(sensors(kind), *summaries(groups, *ACCURACY, by="sources"))
        focal, first = groups["all ten focal cases"], {"sensors": sensors(kind)}
        names.append(first | summary(focal, "place", "place stated", "one gyrus", "areas"))
        mistakes += [
            first | {"sources": name} | summary(groups[name], "source", "mirror", "order", "stuck")
            for name in ("all ten focal cases", DESCRIPTIONS["onset"], "all five wide cases")
            if groups[name]
        ]
    report("Anatomical names, in the ten focal cases", *names)
    report("Missed responses, mirror sources, onsets and convergence", *mistakes)
    reliability([row for rows in found.values() for row in rows])


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg", "eeg30"])
    parser.add_argument("--heads", nargs="+", default=HEADS)
    parser.add_argument("--draws", type=int, default=2, help="people made from each head")
    parser.add_argument("--cells", nargs="+", default=list(CELLS))
    parser.add_argument("--problems", type=int, default=2, help="for each person and cell")
    parser.add_argument(
        "--runs",
        nargs="+",
        default=["free"],
        choices=["free", "told", "sphere", "own", *peers.PEERS],
        help="free: the defaults; told: given the count; sphere, own: that in a sphere, or with "
        "the person's own inner skull (MEG); or a peer",
    )
    parser.add_argument("--halves", nargs="+", default=HALVES, help="whose noise is taken")
    parser.add_argument("--method", default="bayes")
    parser.add_argument("--head")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two people, one problem a cell")
    arguments = parser.parse_args(words)
    if arguments.quick:
        arguments.heads, arguments.draws, arguments.problems = HEADS[:2], 1, 1
    return arguments


if __name__ == "__main__":
    options = parse()
    with saving_figures():
        results = {each: run(each, options) for each in options.kinds}
        if "free" in options.runs:
            report_accuracy(results)
        if told := [name for name in options.runs if name != "free"]:
            by_sensors = {sensors(kind): rows for kind, rows in results.items()}
            title = "Median error (mm) when told the number of sources"
            report(title, *summaries(by_sensors, *told, by="sensors"))
