"""Two runs of one person against one run of all their trials, in real heads and real noise.

In MEG the runs' head positions are 15 mm apart, and the single run lies midway. In EEG each run has
four other bad electrodes, and the single run has none. All get the same trials of noise.
"""

import argparse
import itertools

import mne
import numpy as np
from cells import PATCH
from common import N_TIMES, RealNoise, gabor_courses, matched, out_of, percent, sensors
from record import report, saving_figures
from recordings import files_of
from subjects import HEADS, Subject

import quietfield as qf
from quietfield.base.arrays import unit
from quietfield.head.surfaces import even_sphere

APART, BAD_EACH, TRIALS, BASELINE = 0.015, 4, 40, 120
CELLS = (2, 1), (2, 3), (1, 10)  # the number of patches, and the average's SNR


def meg_gains(subject, infos, members):
    """MNE's lead fields along the normals, in the person's inner skull, for each head position."""
    own = subject.stored
    surface = {"id": 1, "sigma": 0.3, "coord_frame": 5, "rr": own["inner_skull"]}
    surface["tris"] = even_sphere(len(own["inner_skull"])).triangles
    bem = mne.make_bem_solution([mne.surface.complete_surface_info(surface)])
    normals = own["normals"][members]
    space = mne.setup_volume_source_space(pos={"rr": own["points"][members], "nn": normals})
    for info in infos:
        forward = mne.make_forward_solution(
            info, mne.transforms.Transform("head", "mri"), space, bem
        )
        yield np.einsum("cpx,px->cp", forward["sol"]["data"].reshape(-1, len(members), 3), normals)


def shifted(info, shift, degrees=0.0, axis=(1, 0, 0)):
    change = mne.transforms.translation(*shift)
    change[:3, :3] = mne.transforms.rotation3d_align_z_axis(
        unit(np.array([0, 0, 1]) + np.radians(degrees) * np.cross(axis, [0, 0, 1]))
    )
    info = info.copy()
    info["dev_head_t"]["trans"] = change @ info["dev_head_t"]["trans"]
    return info


def problems(bench, name, arguments):
    """For each, the two runs, the single run, and the patches' centroids."""
    subject, rng = Subject.load(name, 0), np.random.default_rng([arguments.seed, HEADS.index(name)])
    info, is_eeg = subject.given(bench.learn.info), "eeg" in bench.learn
    cortex = subject.cortex(info.ch_names, is_eeg)
    cells = CELLS * arguments.problems
    sites = [cortex.apart(count, rng) for count, _ in cells]
    every = np.concatenate(sites)
    patches = np.linalg.norm(cortex.points - cortex.points[every, None], axis=2) <= PATCH
    patches &= cortex.normals[every] @ cortex.normals.T > 0
    members = np.flatnonzero(patches.any(axis=0))
    infos, gains = [info] * 3, [cortex.gain[:, members]] * 3
    if not is_eeg:
        half = APART / 2 * unit(rng.standard_normal(3))
        infos = [shifted(info, shift) for shift in (half, -half, 0 * half)]
        gains = list(meg_gains(subject, infos, members))
        # The stated positions err alike, by 2 mm and 1.5°, as the digitised head does.
        error = rng.normal(0, 0.002 / 3**0.5, 3), 1.5, unit(rng.standard_normal(3))
        infos = [shifted(each, *error) for each in infos]
    fields = np.array([patches[:, members] @ gain.T for gain in gains])
    fields /= np.linalg.norm(fields[2], axis=1, keepdims=True)
    centroids = patches @ cortex.points / patches.sum(axis=1, keepdims=True)
    noise, length = np.hstack([bench.learn.get_data(), bench.test]), BASELINE + N_TIMES
    ends = np.cumsum([0, *map(len, sites)])
    for (count, snr), (first, last) in zip(cells, itertools.pairwise(ends), strict=True):
        starts = rng.integers(length) + length * rng.permutation(noise.shape[1] // length - 1)
        trials = np.array([noise[:, start : start + length] for start in starts[:TRIALS]])
        trials *= rng.choice([-1, 1], (TRIALS, 1, 1))  # the recording's own responses cancel
        trials -= trials[..., :BASELINE].mean(axis=2, keepdims=True)
        courses = np.pad(gabor_courses(rng, count, info["sfreq"]), [(0, 0), (BASELINE, 0)])
        signals = fields[:, first:last].mT @ courses
        signals *= snr * np.linalg.norm(trials.mean(0)[:, BASELINE:]) / np.linalg.norm(signals[2])
        *runs, single = (
            mne.EpochsArray(own + signal, own_info, tmin=-BASELINE / info["sfreq"])
            for own, signal, own_info in zip(
                [*np.split(trials, 2), trials], signals, infos, strict=True
            )
        )
        if is_eeg:
            for run, bad in zip(runs, rng.choice(info.ch_names, (2, BAD_EACH), False), strict=True):
                run.info["bads"] = bad.tolist()
        yield runs, single, centroids[first:last]


def judged(data, truth, method):
    """The mean error in mm, whether the count is right, the share held by regions, and warnings."""
    result = qf.localize(data, (0, None), method)
    ours, theirs, errors = matched(result.positions(), truth)
    apart = [result.sources[n].position - truth[m] for n, m in zip(ours, theirs, strict=True)]
    held = [
        each @ np.linalg.solve(result.sources[n].covariance, each) <= 7.81
        for n, each in zip(ours, apart, strict=True)
        if result.sources[n].covariance is not None
    ]
    warned = any(each.code.startswith("runs_") for each in result.diagnostics)
    error = errors.mean() if len(errors) else np.inf
    return error, len(result.sources) == len(truth), np.mean(held) if held else np.nan, warned


def accuracy(kind, arguments):
    bench, rows = RealNoise.load(kind), []
    for name in arguments.heads:
        for runs, single, truth in problems(bench, name, arguments):
            given = [runs, single]
            if arguments.concatenated and kind == "grad":
                given.append(mne.concatenate_epochs(runs, on_mismatch="ignore"))
            rows.append([judged(data, truth, arguments.method) for data in given])
    rows = np.array(rows)
    forms = []
    for title, own in zip(
        ("two runs", "one run", "concatenated"), rows.swapaxes(0, 1), strict=False
    ):
        error, right, held, _ = own.T
        forms.append(
            {
                "input": title,
                "problems": len(own),
                "median error (mm)": np.median(error),
                "mean error (mm)": error.mean(),
                "right number of sources (%)": percent(right),
                "95 % region contains the source (%)": percent(held[~np.isnan(held)]),
            }
        )
    report(sensors(kind), *forms)
    pairs = rows[np.random.default_rng(0).integers(len(rows), size=(2000, len(rows))), :2, 0]
    low, high = np.quantile(np.divide(*pairs.mean(axis=1).T), [0.025, 0.975])
    ratio = rows[:, 0, 0].mean() / rows[:, 1, 0].mean()
    row = {
        "sensors": sensors(kind),
        "ratio of mean errors, with its 95 % interval": f"{ratio:.2f} ({low:.2f} to {high:.2f})",
        "needless warnings about the runs": out_of(rows[:, 0, 3]),
    }
    report("Two runs against one", row)


def other_people():
    """How often two people's averages, with no names in them, pass for one person's runs."""
    for group, window in (("tones", (0.08, 0.12)), ("faces", (0.11, 0.15))):
        people = [mne.read_evokeds(path, 0) for path in files_of(group, "held-out")]
        warned = []
        for pair in itertools.pairwise(people):
            runs = [mne.EvokedArray(each.data, each.info, each.tmin) for each in pair]
            for run in runs:
                run.info["subject_info"] = None
            result = qf.localize(runs, window, "rap-music", spacing=0.015)
            warned.append(any(each.code.startswith("runs_") for each in result.diagnostics))
        row = {"response": group, "pairs that get a warning": out_of(warned)}
        report("Two people given as one person's runs", row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", default=["grad", "eeg"])
    parser.add_argument("--heads", nargs="+", default=HEADS)
    parser.add_argument("--problems", type=int, default=2, help="for each head and cell")
    parser.add_argument("--method", default="bayes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--concatenated", action="store_true", help="also ignore the movement")
    parser.add_argument("--people", action="store_true", help="also give two people as runs")
    options = parser.parse_args()
    with saving_figures():
        for each in options.kinds:
            accuracy(each, options)
        if options.people:
            other_people()
