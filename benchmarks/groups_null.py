"""False alarms and power of the test of two groups that differ in size, noise, spread or sensors.

Each real person's deviation from the grand average gets a random sign, and is multiplied by their
group's spread. So both groups have the same mean. People are prepared once for each case, and each
study draws its two groups from them, with no person twice. The noise that people share and their
common response are estimated once from everyone. `--whole` estimates them in each study, which is
twenty times slower.

For comparison, the same studies get a permutation test of the largest t with a pooled variance.
"""

import argparse
import warnings
from functools import cache

import mne
import numpy as np
from common import DATA, percent
from groups_pool import PERMUTATIONS, Pool, design_of, summary, tested
from record import report, saving_figures
from scipy import stats

from quietfield.group.source_fit import fit_sources

# The window; the sizes of the two groups; the effect for power, as a share of the response.
SETS = {
    "faces": ((0.11, 0.15), (10, 30), 0.6),
    "tones": ((0.08, 0.12), (8, 24), 0.8),
    "simulated": ((0.08, 0.12), (10, 30), 0.25),
}
RATIOS = ((1, 1), (1.41, 1), (2, 1), (1, 1.41), (1, 2))


@cache
def population(name):
    """The common response, and each person's deviation from it."""
    if name == "simulated":
        return _simulated()
    people = [mne.read_evokeds(path) for path in sorted((DATA / "groups" / name).glob("*.fif"))]
    averages = [
        mne.combine_evoked(own[:2], [1, -1]) if name == "faces" else own[0] for own in people
    ]
    data = np.array([each.data for each in averages])
    mean = mne.EvokedArray(data.mean(axis=0), averages[0].info, averages[0].tmin)
    return mean, data - mean.data


def _simulated(count=40):
    """One dipole of varying size in a sphere, under a background of dipoles and sensor noise."""
    rng = np.random.default_rng(0)
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    points = np.vstack(
        [[0.04, -0.02, 0.07], rng.uniform([-0.04, -0.04, 0.01], [0.04, 0.04, 0.09], (60, 3))]
    )
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0, 0, 1.0], (61, 1))})
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
    gain = mne.make_forward_solution(info, None, space, sphere)["sol"]["data"]
    times = np.arange(-50, 51) / 250
    response = np.outer(gain[:, :3] @ [0, 2e-8, 2e-8], np.exp(-0.5 * ((times - 0.1) / 0.02) ** 2))
    currents = rng.normal(0, 3e-10, (count, gain.shape[1], len(times))).cumsum(axis=2)
    noise = gain @ currents / 2 + rng.normal(0, 5e-7, (count, *response.shape))
    sizes = rng.normal(0, 0.2, (count, 1, 1))
    return mne.EvokedArray(response, info, times[0]), noise + sizes * response


@cache
def prepared(name, index, sign, spread=1, gain=1, change=None):
    """A person with `gain` times the response. `change` is `white` noise, or `fewer` channels."""
    mean, apart = population(name)
    data = gain * mean.data + sign * spread * apart[index]
    if change == "white":
        data += np.random.default_rng([index, sign + 1]).normal(0, 2 * apart.std(), data.shape)
    average = mne.EvokedArray(data, mean.info, mean.tmin)
    if change == "fewer":
        average.drop_channels(average.ch_names[::3])
    return summary([average], SETS[name][0])


def pooled_p_value(pool, sizes, rng):
    pairs = zip(pool.filters, pool.people, strict=True)
    values = np.array([1e9 * (rows @ person.effect).mT for rows, person in pairs], np.float32)
    values = (values - values.mean(axis=0)).reshape(len(values), -1, 3)
    true = np.repeat(np.float32([1, 0]), sizes)
    labels = np.vstack([true, rng.permuted(np.tile(true, (PERMUTATIONS, 1)), axis=1)])
    shares = sum(np.square(labels @ values[..., axis]) for axis in range(3))
    largest = np.max(shares / np.sum(values**2, axis=(0, 2)), axis=1)
    return np.mean(largest >= largest[0])


def rates(name, groups, studies, whole, rng):
    """The shares of studies with p ≤ 0.05. `groups` has each one's keywords for `prepared`."""
    sizes, count = SETS[name][1], len(population(name)[1])
    people = [
        prepared(name, n, sign, **own) for own in groups for sign in (1, -1) for n in range(count)
    ]
    design = design_of(sum(sizes), "group", group=np.repeat(["a", "b"], sizes).tolist())
    pool = Pool.of(people)
    halves = np.repeat(["a", "b"], 2 * count).tolist()
    (effects,) = tested(people, design_of(len(people), "group", group=halves))
    found = []
    for _ in range(studies):
        blocks = 2 * np.repeat([0, 1], sizes) + rng.integers(2, size=sum(sizes))
        drawn = count * blocks + rng.permutation(count)[: sum(sizes)]
        study = Pool.of([people[n] for n in drawn]) if whole else pool.some(drawn)
        ours = study.test(rng, design, None if whole else [[effects[n] for n in drawn]])
        found.append([ours.p_values[0], pooled_p_value(study, sizes, rng)])
    return np.mean(np.less_equal(found, 0.05), axis=0)


def _amplitudes(people):
    """At one source that is fitted to these people."""
    filters = fit_sources(people, [(0, slice(None))], 1).filters
    return 1e9 * np.array(
        [f[0] @ p.effect.mean(axis=1) for f, p in zip(filters, people, strict=True)]
    )


def tables(name, studies, rng):
    """How often a t-test on the table's amplitudes is significant, where nothing differs."""
    sizes, count = SETS[name][1], len(population(name)[1])
    welch, of_noise = [], []
    for _ in range(studies):
        drawn = zip(rng.permutation(count), np.repeat([2, 1], sizes), strict=False)
        values = _amplitudes([prepared(name, n, rng.choice([-1, 1]), spread=s) for n, s in drawn])
        welch.append(stats.ttest_ind(*np.split(values, [sizes[0]]), equal_var=False).pvalue)
        drawn = rng.permutation(count)[:12]
        of_noise.append(
            _amplitudes([prepared(name, n, rng.choice([-1, 1]), gain=0) for n in drawn])
        )
    of_zero = stats.ttest_1samp(of_noise, 0, axis=1).pvalue
    mean = f"{np.mean(of_noise):.1f} ± {stats.sem(np.mean(of_noise, axis=1)):.1f}"
    row = {
        "data": name,
        "studies": studies,
        "spreads of 2 and 1: p ≤ 0.05 (%)": percent(np.less_equal(welch, 0.05), 1),
        "no response: p ≤ 0.05 (%)": percent(of_zero <= 0.05, 1),
        "no response: mean amplitude (nAm)": mean,
    }
    report("t-tests on the exported amplitudes", row)


def cells(name):
    for small, large in RATIOS:
        yield f"spreads of {small} and {large}", {"spread": small}, {"spread": large}
    yield "white noise in the small group", {"change": "white"}, {"spread": 1}
    yield "a third fewer channels in the small group", {"change": "fewer"}, {"spread": 1}
    yield "power, equal spreads", {"gain": 1 + SETS[name][2]}, {"spread": 1}
    yield "power, spreads of 1 and 2", {"gain": 1 + SETS[name][2]}, {"spread": 2}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS), help=", ".join(SETS))
    parser.add_argument("--studies", type=int, default=300, help="for each cell")
    parser.add_argument("--quick", action="store_true", help="40 studies for each cell")
    parser.add_argument("--whole", action="store_true", help="repeat all of the last step")
    parser.add_argument("--tables", action="store_true", help="test the amplitudes instead")
    parser.add_argument("--only", default="", help="the cells with this in their title")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    count = 40 if options.quick else options.studies
    with saving_figures():
        for name in options.sets:
            if options.tables:
                tables(name, count, np.random.default_rng(options.seed))
                continue
            heading = "Studies with p ≤ 0.05 (%): {}, groups of {} and {}".format(
                name, *SETS[name][1]
            )
            for number, (title, *groups) in enumerate(cells(name)):
                if options.only in title:
                    rng = np.random.default_rng([options.seed, number])
                    ours, pooled = rates(name, groups, count, options.whole, rng)
                    row = {"case": title, "studies": count, "quietfield": 100 * ours}
                    report(heading, row | {"largest t with a pooled variance": 100 * pooled})
            prepared.cache_clear()
