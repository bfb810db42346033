"""Simulated effects in groups: a slow one, three at different latencies, and mixed polarity.

`slow` and `latencies --kinds real` add sources to real people's difference between two conditions,
which gets a random sign. The fields are MNE's, in fsaverage's three-layer head. Between people, a
source's position varies by 4 mm along each axis, and its strength by 30 %.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache

import mne
import numpy as np
from common import false_alarm_rate, matched, out_of, percent, sensors
from groups_pool import PERMUTATIONS, Pool, summary
from peers import _fsaverage
from people import PEOPLE, SIZE, WINDOW, World, to_mni
from record import report, saving_figures, show
from recordings import files_of
from subjects import kept

import quietfield as qf
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import digest, transform, unit

EPOCH, SLOW = (0.0, 0.7), (0.3, 0.6)
# Places in mm and directions, in MNI152.
SITES = {
    "temporal": ([-54, -36, 0], [-0.6, 0.1, 0.8]),
    "parietal": ([8, -58, 48], [0.2, -0.4, 0.9]),
    "frontal": ([38, 30, 28], [0.5, 0.8, 0.3]),
    "occipital": ([20, -88, 8], [0.6, -0.3, 0.7]),
    "auditory": ([-48, -22, 9], [-0.1, 0.4, 0.9]),
}
CANDIDATES = 60
THREE = ("occipital", "auditory", "frontal")
LATENCIES = (0.1, 0.22, 0.36)


@cache
def backgrounds(name, half):
    pairs = (mne.read_evokeds(path)[:2] for path in files_of(name, half))
    return [mne.combine_evoked(pair, [1, -1]).pick("eeg").crop(None, EPOCH[1]) for pair in pairs]


@cache
def lead_fields(names):
    """For each site, places about it in MNI152, and their fields (places, 3, channels)."""
    centres = np.array([place for place, _ in SITES.values()]) / 1e3
    places = centres[:, None] + np.random.default_rng(0).normal(
        0, 0.004, (len(SITES), CANDIDATES, 3)
    )

    def solve():
        in_mri = transform(np.linalg.inv(MNI305_TO_152), places.reshape(-1, 3))
        space = mne.setup_volume_source_space(pos={"rr": in_mri, "nn": unit(in_mri)})
        usual = [{"M1": "TP9", "M2": "TP10"}.get(name, name) for name in names]
        info = mne.create_info(usual, 100, "eeg").set_montage("fsaverage_1005")
        forward = mne.make_forward_solution(info, "fsaverage", space, _fsaverage())
        turn = forward["mri_head_t"]["trans"][:3, :3]
        gain = turn.T @ forward["sol"]["data"].T.reshape(len(SITES), CANDIDATES, 3, -1)
        return gain - gain.mean(axis=3, keepdims=True)

    gains = kept(f"planted-{digest(places, np.array(names))[:20]}", solve)
    return dict(zip(SITES, zip(places, gains, strict=True), strict=True))


def fields(info, site, count, rng):
    """(people, channels) for 1 A·m on average, and the mean of their places in MNI152."""
    places, gain = lead_fields(tuple(info.ch_names))[site]
    chosen = rng.permutation(CANDIDATES)[:count]
    directions = unit(unit(np.array(SITES[site][1])) + rng.normal(0, 0.15, (count, 3)))
    sizes = np.maximum(rng.normal(1, 0.3, (count, 1)), 0.1)
    return np.einsum("px,pxc->pc", sizes * directions, gain[chosen]), places[chosen].mean(axis=0)


def planted(background, sign, effect):
    return mne.EvokedArray(sign * background.data + effect, background.info, background.tmin)


def on_sensors(averages, adjacency, rng):
    """The times that MNE's significant clusters cover."""
    data = np.array([each.copy().crop(*EPOCH).data for each in averages])
    data -= data.mean(axis=1, keepdims=True)
    _, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        data.mT, n_permutations=PERMUTATIONS + 1, adjacency=adjacency, seed=rng.integers(2**31)
    )
    times = averages[0].copy().crop(*EPOCH).times
    found = [own[0] for own, p in zip(clusters, p_values, strict=True) if p <= 0.05]
    return times, np.isin(np.arange(len(times)), np.concatenate([[], *found]))


def slow(arguments):
    """Half a sine from 300 to 600 ms, which counts as found if a significant cluster overlaps it.

    On its best electrode, its peak is `--size` times the standard deviation over people.
    """
    rng = np.random.default_rng(arguments.seed)
    everything = []
    for name in ("faces", "tones"):
        people = backgrounds(name, arguments.half)
        info, times, count = people[0].info, people[0].times, len(people)
        inside = (times >= SLOW[0]) & (times <= SLOW[1])
        course = np.sin(np.pi * (times - SLOW[0]) / np.ptp(SLOW)) * inside
        data = np.array([each.data[:, inside] for each in people])
        spread = np.sqrt(np.mean((data - data.mean(axis=1, keepdims=True)) ** 2, axis=(0, 2)))
        adjacency = mne.channels.find_ch_adjacency(info, "eeg")[0]
        for site in list(SITES)[:3]:
            own = fields(info, site, count, rng)[0]
            own *= arguments.size / np.abs(own.mean(axis=0) / spread).max()
            averages = [
                planted(each, sign, np.outer(field, course))
                for each, field in zip(people, own, strict=True)
                for sign in (1, -1)
            ]
            pool = Pool.of([summary([each], EPOCH) for each in averages])
            covered = []
            for _ in range(arguments.studies):
                drawn = 2 * np.arange(count) + rng.integers(2, size=count)
                p_values = pool.some(drawn).test(rng).time_p_values
                middles = EPOCH[0] + np.ptp(EPOCH) * (np.arange(len(p_values)) + 0.5) / len(
                    p_values
                )
                both = (
                    (middles, p_values <= 0.05),
                    on_sensors([averages[n] for n in drawn], adjacency, rng),
                )
                covered.append([found[(t >= SLOW[0]) & (t <= SLOW[1])].mean() for t, found in both])
            everything += covered
            show(f"{name}, {site}", *_detections(covered))
    report("A slow effect", *_detections(everything))


def _detections(covered):
    tests = "quietfield", "MNE's spatio-temporal cluster test on the sensors"
    return [
        {
            "test": test,
            "studies": len(own),
            "effect found (%)": percent(own > 0),
            "share of its duration covered, when found (%)": percent(own[own > 0]),
        }
        for test, own in zip(tests, np.transpose(covered), strict=True)
    ]


def _pulses(times, rng):
    return [np.exp(-0.5 * ((times - at - rng.normal(0, 0.007)) / 0.025) ** 2) for at in LATENCIES]


def _three_in_real_averages(name, half, moment, rng):
    people = backgrounds(name, half)
    own, truth = zip(
        *(fields(people[0].info, site, len(people), rng) for site in THREE), strict=True
    )
    averages = [
        planted(each, rng.choice([-1, 1]), moment * np.transpose(three) @ _pulses(each.times, rng))
        for each, *three in zip(people, *own, strict=True)
    ]
    return averages, np.array(truth)


def _three_in_real_heads(world, rng):
    """Each source's field is, at its peak, 1.5 times as large as the noise."""
    sfreq = world.bench.learn.info["sfreq"]
    times = np.arange(-round(0.2 * sfreq), round(0.5 * sfreq) + 1) / sfreq
    averages, centroids = [], []
    for index in rng.permutation(len(PEOPLE))[:SIZE]:
        head, start = world.heads[index], rng.integers(world.noise.shape[1] - len(times))
        data = rng.choice([-1, 1]) * world.noise[:, start : start + len(times)]
        data = data - data[:, times < 0].mean(axis=1, keepdims=True)
        size = 1.5 * np.linalg.norm(data) / np.sqrt(len(times))
        for site, course in zip(THREE, _pulses(times, rng), strict=True):
            place, direction = SITES[site]
            own = np.divide(place, 1e3) + rng.normal(0, 0.004, 3)
            (centroid,), (field,) = head.patch(own, direction)
            centroids.append(transform(to_mni(*PEOPLE[index]), centroid))
            data += size * max(rng.normal(1, 0.3), 0.1) * np.outer(unit(field), course)
        averages.append(mne.EvokedArray(data, head.info, times[0], nave=1))
    return averages, np.reshape(centroids, (SIZE, 3, 3)).mean(axis=0)


def latencies(arguments):
    """An occipital, a temporal and a frontal source, at 100, 220 and 360 ms."""
    for kind in arguments.kinds:
        world = None if kind == "real" else World.load(kind, 40)
        right, errors, counts = [], [], []
        for index in range(arguments.groups):
            rng = np.random.default_rng([arguments.seed, index])
            if world is None:
                name = ("faces", "tones")[index % 2]
                averages, truth = _three_in_real_averages(
                    name, arguments.half, 1e-9 * arguments.nam, rng
                )
            else:
                averages, truth = _three_in_real_heads(world, rng)
            group = qf.localize_group(averages, (0, 0.5), permutations=PERMUTATIONS)
            ours, theirs, apart = map(np.array, matched(group.positions(), truth))
            peaks = [np.abs(group.sources[n].moment).argmax() for n in ours[np.argsort(theirs)]]
            right.append(len(ours) == 3 and np.all(np.diff(peaks) > 0) and apart.max() <= 15)
            errors += list(apart)
            counts.append(len(group.sources))
            print(
                f"  {apart[np.argsort(theirs)].round()} mm, at {group.times[peaks]} s", flush=True
            )
        real = f"real people's EEG, sources of {arguments.nam:g} nAm"
        row = {
            "people": real if world is None else f"14 real heads, {sensors(kind)}",
            "groups with all three, in order and within 15 mm": out_of(right),
            "median error (mm)": np.median(errors),
            "sources found in each group": ", ".join(map(str, counts)),
        }
        report("Three latencies", row)


def polarity(arguments):
    """MEG groups in real heads, in which each person's source has a random sign; and noise."""
    world, rng = World.load("grad", 40), np.random.default_rng(arguments.seed)

    def flipped(each):
        return mne.EvokedArray(rng.choice([-1, 1]) * each.data, each.info, each.tmin)

    found = []
    for index in range(arguments.groups):
        averages = world.group(("one anywhere", "two anywhere")[index % 2], rng)[0]
        pool = Pool.of([summary([flipped(each)], WINDOW) for each in averages])
        found.append(pool.test(rng).p_values[0] <= 0.05)
    row = {"sensors": sensors("grad"), "groups that show an effect": out_of(found)}
    report("Sources of random sign", row)
    # The second condition has the first one's head, a quarter of the trials, and no count of them.
    first, second = ([e for _ in range(2) for e in world.group("nothing", rng)[0]] for _ in "ab")
    pairs = [
        (a, mne.EvokedArray(2 * b.data, a.info, a.tmin)) for a, b in zip(first, second, strict=True)
    ]
    unequal = "two conditions, one with twice the noise"
    for title, people in (("one condition", [own[:1] for own in pairs]), (unequal, pairs)):
        pool, p_values = Pool.of([summary(own, WINDOW) for own in people]), []
        for _ in range(arguments.nulls):
            study = pool.some(rng.permutation(len(people))[:SIZE])
            study.people = [
                replace(each, window=each.window * rng.choice([-1, 1], (len(each.window), 1, 1)))
                for each in study.people
            ]
            p_values.append(study.test(rng).p_values[0])
        report("False alarms in noise alone", {"design": title} | false_alarm_rate(p_values))


if __name__ == "__main__":
    sections = {each.__name__: each for each in (slow, latencies, polarity)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--half", default="held-out", help="or development")
    parser.add_argument("--studies", type=int, default=20, help="for each place of the slow effect")
    parser.add_argument("--size", type=float, default=1.0, help="of the slow effect")
    parser.add_argument("--nam", type=float, default=25, help="of three sources in real averages")
    parser.add_argument("--kinds", nargs="+", default=["real", "grad", "eeg30"])
    parser.add_argument("--groups", type=int, default=10)
    parser.add_argument("--nulls", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    with saving_figures():
        for section in options.sections:
            sections[section](options)
