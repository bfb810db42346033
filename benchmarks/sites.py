"""How often a site that the user gives is called active, with and without a source there."""

import argparse
import itertools

import numpy as np
from backgrounds import backgrounds
from cells import CELLS
from common import sensors
from people import WINDOW, World
from real_heads import noise_of
from record import report, saving_figures
from scoring import summaries, table
from subjects import HEADS, Subject

import quietfield as qf

PLANTED = ("two dipoles", "two patches", "lockstep", "mirror pair")
IDLE, APART = 2, 0.03  # sites without a source, and their least distance from any other site


def with_idle(truth, candidates, rng):
    sites = list(truth)
    while len(sites) < len(truth) + IDLE:
        new = candidates[rng.integers(len(candidates))]
        if np.linalg.norm(np.array(sites) - new, axis=1).min() >= APART:
            sites.append(new)
    return sites


def judged(result, count):
    """`active`: all sites with a source are over 0.9. `inactive`: which others are over 0.5."""
    chances = np.array([source.probability for source in result.sources if source.site is not None])
    return {
        "active": bool(np.all(chances[:count] > 0.9)),
        "inactive": chances[count:] > 0.5,
        "count": len(result.sources) == len(chances),
    }


def people(kind, arguments):
    """The sites lie at the patches' centroids, with free sources allowed beside them."""
    everyone = backgrounds(kind)
    rows, turns = {cell: [] for cell in PLANTED}, itertools.cycle(everyone)
    for name in HEADS:
        subject = Subject.load(name, 0)
        info = subject.given(everyone[0].learn.info)
        cortex = subject.cortex(info.ch_names, "eeg" in everyone[0].learn)
        for index, cell in itertools.product(range(arguments.problems), PLANTED):
            seed = [arguments.seed, HEADS.index(name), PLANTED.index(cell), index]
            rng, bench = np.random.default_rng(seed), next(turns)
            planted = CELLS[cell](cortex, rng, info["sfreq"])
            places = with_idle(planted.places, cortex.points[cortex.is_site], rng)
            evoked = planted.evoked(bench.noise(rng), info)
            sites = [qf.Site(place, "head") for place in places]
            try:
                result = qf.localize(evoked, (None, None), noise=noise_of(bench)[0], sites=sites)
            except qf.InputError as error:
                print(error)
                continue
            rows[cell].append(judged(result, len(planted.places)))
    everything = [row for own in rows.values() for row in own]
    table(kind, rows | {"all": everything})
    _report(f"one person, {sensors(kind)}", everything)


def _report(case, rows):
    report("Given sites", *summaries({case: rows}, "active", "inactive", "count"))


def groups(kind, arguments):
    world, rows = World.load(kind, 40), []
    head = world.heads[0]
    for number, cell in enumerate(("auditory pair", "fusiform pair", "motor", "two anywhere")):
        for index in range(arguments.problems):
            rng = np.random.default_rng([arguments.seed, number, index])
            averages, truth = world.group(cell, rng)
            sites = list(map(qf.Site, with_idle(truth, head.points[head.cortex.is_site], rng)))
            group = qf.localize_group(averages, WINDOW, sites=sites, permutations=199)
            rows.append(judged(group, len(truth)))
    _report(f"groups of 14, {sensors(kind)}", rows)


if __name__ == "__main__":
    sets = {each.__name__: each for each in (people, groups)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=list(sets), choices=sets)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg", "eeg30"])
    parser.add_argument("--problems", type=int, default=2, help="for each head and cell")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with saving_figures():
        for each, kind in itertools.product(options.sets, options.kinds):
            sets[each](kind, options)
