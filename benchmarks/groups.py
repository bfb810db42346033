"""`localize_group` on simulated groups, on noise, on halves of real groups, and its speed."""

import argparse
import shutil
import tempfile
from functools import cache
from pathlib import Path

import mne
import numpy as np
import peers
from common import (
    DATA,
    compare,
    false_alarm_rate,
    growth,
    in_process,
    matched,
    out_of,
    point,
    sensors,
)
from groups_pool import Pool, summary
from people import CELLS, WINDOW, World
from record import report, saving_figures
from scoring import ACCURACY, summaries, table

import quietfield as qf
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.head.grid import peaks

HESCHL = np.array([[-45, -20, 8], [47, -18, 8]]) / 1e3
FOUR = list(CELLS)[:4]


def judge(group, truth):
    row = {"count": len(group.sources) == len(truth), "holds": [False] * len(truth)}
    row |= {"error": [], "radius": []}
    for ours, theirs, error in zip(*matched(group.positions(), truth), strict=True):
        row["holds"][theirs] = holds(group.sources[ours], truth[theirs])
        row["error"].append(error)
        row["radius"].append(radius(group.sources[ours]))
    return row


def holds(source, place, more=0):
    apart = source.position - place
    return apart @ np.linalg.solve(source.covariance + more, apart) <= 7.815


def radius(source):
    return 1e3 * np.sqrt(7.815 * np.linalg.eigvalsh(source.covariance)[-1])


def eloreta_peaks(averages, count, forwards):
    """The peaks of the mean of people's eLORETA maps, each scaled to a peak of 1."""
    total = 0
    for average in averages:
        key = average.info["dig"][0]["r"].tobytes()
        if key not in forwards:
            frames = qf.localize(average, WINDOW, "music", spacing=0.02).frames
            head = peers.Head(average.info, frames.to_template)
            way = head.to_own @ np.linalg.inv(frames.to_template)
            forwards[key] = head, head.at(mne.transforms.apply_trans(way, places()))
        head, forward = forwards[key]
        average = head.placed(average)
        baseline = mne.EpochsArray(average.copy().crop(None, 0).data[None], average.info)
        cov = mne.compute_covariance(baseline, method="diagonal_fixed")
        inverse = mne.minimum_norm.make_inverse_operator(average.info, forward, cov, loose=1)
        own = mne.minimum_norm.apply_inverse(
            average.copy().crop(*WINDOW), inverse, 1 / 9, "eLORETA"
        )
        values = np.zeros(len(places()))
        values[own.vertices[0]] = np.sqrt(np.mean(own.data**2, axis=1))
        total = total + values / values.max()
    return mne.transforms.apply_trans(MNI305_TO_152, places()[peaks(places(), total, count, 0.02)])


@cache
def places():
    """Grey matter at 8 mm, in MNI305."""
    from quietfield.group.lattice import lattice, log_density

    grey = lattice().points[log_density(lattice().points) > -1]
    return mne.transforms.apply_trans(np.linalg.inv(MNI305_TO_152), grey)


def simulated(arguments):
    """Half of the groups have noise that is low-passed at 40 Hz."""
    for kind in arguments.kinds:
        rows, forwards = {cell: [] for cell in list(CELLS)[:-1]}, {}
        for lowpass in (None, 40):
            world = World.load(kind, lowpass)
            for number, cell in enumerate(rows):
                for index in range(arguments.groups // 2):
                    rng = np.random.default_rng([arguments.seed, number, index, lowpass or 0])
                    averages, truth = world.group(cell, rng)
                    row = judge(qf.localize_group(averages, WINDOW, permutations=199), truth)
                    if arguments.peer and not index:
                        row["eLORETA's median error (mm)"] = matched(
                            eloreta_peaks(averages, len(truth), forwards), truth
                        )[2]
                    rows[cell].append(row)
        both = {"the first four": [r for c in FOUR for r in rows[c]], "all": sum(rows.values(), [])}  # noqa: RUF017
        table(kind, rows | both)
        both = dict(zip(("the first four", "all eight"), both.values(), strict=True))
        own = summaries(
            both, *ACCURACY, "eLORETA's median error (mm)", by="cases", counted="groups"
        )
        report("Simulated groups", *({"sensors": sensors(kind)} | row for row in own))


def false_alarms(arguments):
    """Each person is prepared once for each stretch of noise, or for each order of conditions."""
    rng = np.random.default_rng(arguments.seed)
    for kind in arguments.kinds:
        world = World.load(kind, 40)
        averages = [each for _ in range(8) for each in world.group("nothing", rng)[0]]
        pool = Pool.of([summary([_times(e, sign)], WINDOW) for e in averages for sign in (1, -1)])
        drawn = (rng.permutation(len(averages))[:14] for _ in range(arguments.nulls))
        found = [pool.some(2 * n + rng.integers(2, size=14)).test(rng).p_values for n in drawn]
        report("False alarms", {"data": f"noise, {sensors(kind)}"} | false_alarm_rate(found))
    for name, window in (("faces", (0.11, 0.15)), ("tones", (0.15, 0.25))):
        people = recorded(name)
        pool = Pool.of([summary(pair, window) for own in people for pair in (own[:2], own[1::-1])])
        drawn = (rng.integers(2, size=len(people)) for _ in range(arguments.nulls))
        found = [pool.some(2 * np.arange(len(people)) + n).test(rng).p_values for n in drawn]
        report("False alarms", {"data": f"{name}, conditions swapped"} | false_alarm_rate(found))


def _times(average, factor):
    return mne.EvokedArray(factor * average.data, average.info, average.tmin, nave=1)


def files(name):
    return sorted((DATA / "groups" / name).glob("*.fif"))


def recorded(name):
    return [mne.read_evokeds(path) for path in files(name)]


def real(_):
    """Whether the odd and the even people of a data set give the same sources."""
    for title, name, window, contrast in (
        ("N1", "tones", (0.08, 0.12), False),
        ("faces minus cars", "faces", (0.11, 0.15), True),
    ):
        found = {}
        for part, own in (
            ("all", slice(None)),
            ("odd", slice(0, None, 2)),
            ("even", slice(1, None, 2)),
        ):
            first, second = zip(*(each[:2] for each in recorded(name)[own]), strict=True)
            found[part] = group = qf.localize_group(
                first, window, minus=second if contrast else None
            )
            for source, areas in zip(group.sources, group.areas(), strict=True):
                row = {"response": title, "people": part, "p": f"{group.p_value:.2g}"}
                row |= {"area": areas[0][0], "MNI152 (mm)": point(source.position)}
                row["radius of the region (mm)"] = round(radius(source))
                if not contrast:
                    apart = 1e3 * np.linalg.norm(HESCHL - source.position, axis=1).min()
                    row["distance from Heschl's gyrus (mm)"] = round(apart)
                report("Sources of whole groups and their halves", row)
        odd, even = found["odd"].sources, found["even"].sources
        ours, theirs, apart = matched(found["odd"].positions(), found["even"].positions())
        agree = [
            holds(odd[a], even[b].position, even[b].covariance)
            for a, b in zip(ours, theirs, strict=True)
        ]
        row = {"distances (mm)": ", ".join(f"{each:.0f}" for each in apart)}
        row["pairs that agree within their regions"] = out_of(agree)
        report("The odd people's sources against the even people's", {"response": title} | row)


def speed(_):
    words = "--condition Faces --minus Cars --window 110ms 150ms".split()  # noqa: SIM905
    with tempfile.TemporaryDirectory() as folder:

        def ours(paths):
            shutil.rmtree(f"{folder}/out", ignore_errors=True)
            return in_process("-m", "quietfield", "group", *paths, *words, "--out", f"{folder}/out")

        ours(files("faces")[:6])
        seconds, peak = ours(files("faces"))
        script = Path(__file__).with_name("groups_peer.py")
        theirs = in_process(script, *files("faces"), env={"PYTHONPATH": str(script.parent)})
        compare("faces minus cars, 40 people", seconds, theirs[0], memory=(peak, theirs[1]))
        rng = np.random.default_rng(0)
        for number in range(400):  # each has a bad channel, and enough noise to be no copy
            both = mne.read_evokeds(files("faces")[number % 40])[:2]
            bad = [rng.choice(both[0].ch_names)]
            for each in both:
                each.data += rng.normal(0, 3e-6, each.data.shape)
                each.info["bads"] = bad
            mne.write_evokeds(f"{folder}/sub-{number:03}-ave.fif", both)
        more = ours(sorted(Path(folder).glob("*.fif")))
        growth("400 people against 40", (seconds, peak), more)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (simulated, false_alarms, real, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--kinds", nargs="+", default=["eeg30", "grad"])
    parser.add_argument("--groups", type=int, default=6, help="for each cell")
    parser.add_argument("--nulls", type=int, default=100)
    parser.add_argument("--peer", action="store_true", help="on two groups of each cell")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with saving_figures():
        for section in options.sections:
            sections[section](options)
