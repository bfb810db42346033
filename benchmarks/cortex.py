"""Maps on a real cortex: agreement with MNE's, speed, morphing to fsaverage, and false alarms."""

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import mne
import nibabel
import numpy as np
from cells import Planted
from common import (
    AUDVIS,
    BAD,
    DATA,
    N_TIMES,
    RealNoise,
    compare,
    gabor_courses,
    in_process,
    percent,
    sensors,
    timed,
)
from own_cortex import HOME, NAME, Person, anatomy, white
from record import report, saving_figures
from scipy.stats import ttest_1samp

import quietfield as qf

WHOLE = (None, None)


def planted(kind, site=None):
    """A patch of 6 mm in real noise, the noise's covariance, and the subject's keywords."""
    bench, person, rng = RealNoise.load(kind), Person.load(NAME, 0), np.random.default_rng(0)
    info = person.given(bench.learn.info)
    cortex = person.cortex(info.ch_names, "eeg" in bench.learn)
    at = cortex.apart(1, rng)[0] if site is None else site(person, cortex)
    field = cortex.gain[:, person.patch(cortex, at, 0.006, "ball")[0]].sum(axis=1)
    source = Planted(None, field[None], gabor_courses(rng, 1, info["sfreq"]), 3)
    cov = mne.compute_raw_covariance(bench.learn)
    return source.evoked(bench.noise(rng), info), cov, person.folder()


def mne_parts(evoked, where):
    subject, folder = where["subject"], where["subjects_dir"]
    spaces = mne.setup_source_space(subject, "oct6", subjects_dir=folder, add_dist=False)
    layers = (0.3, 0.3 / 40, 0.3) if "eeg" in evoked else (0.3,)
    return spaces, mne.make_bem_solution(mne.make_bem_model(subject, 4, layers, folder))


def mne_map(evoked, cov, forward, name, loose=0.2):
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, loose=loose)
    return mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, name)


def method(name, loose=0.2):
    return qf.MinimumNorm(kind=name.lower(), snr=3, loose=loose, depth=0.8 * (name != "eLORETA"))


def ours(kind="grad", name="dSPM", problem=None):
    evoked, cov, where = problem or planted(kind)
    result = qf.localize(evoked, WHOLE, method(name), noise=cov, source_space="cortex", **where)
    return result.to_stc()


def likeness():
    for kind in ("grad", "eeg"):
        evoked, cov, where = planted(kind)
        forward = mne.make_forward_solution(evoked.info, where["trans"], *mne_parts(evoked, where))
        for name in ("dSPM", "sLORETA", "eLORETA"):
            row = {"sensors": sensors(kind), "method": name}
            for loose in (0.2, 1, 0):
                own = qf.localize(evoked, WHOLE, method(name, loose), noise=cov, head=forward)
                theirs = mne_map(evoked, cov, forward, name, loose).data
                alike = np.corrcoef(own.to_stc().data.ravel(), theirs.ravel())[0, 1]
                row[f"`loose={loose}`"] = f"{alike:.6f}"
            report("Correlation with MNE's map", row)


def speed():
    """First both sides reuse their source space and BEM. A subject's first map includes them."""
    for kind in ("grad", "eeg"):
        evoked, cov, where = problem = planted(kind)
        start = time.perf_counter()
        parts = mne_parts(evoked, where)
        once, start = time.perf_counter() - start, time.perf_counter()
        forward = mne.make_forward_solution(evoked.info, where["trans"], *parts)
        fields = time.perf_counter() - start
        for name in ("dSPM", "eLORETA"):
            theirs = fields + timed(partial(mne_map, evoked, cov, forward, name), 1)
            compare(f"{name}, {sensors(kind)}", timed(partial(ours, kind, name, problem)), theirs)
        with tempfile.TemporaryDirectory() as folder:
            before = os.environ.get("QUIETFIELD_CACHE", "")
            os.environ["QUIETFIELD_CACHE"] = folder
            first = timed(partial(ours, kind, name, problem), 1)
            os.environ["QUIETFIELD_CACHE"] = before
        here = {"PYTHONPATH": str(Path(__file__).parent)}
        peak = in_process("-c", f"import cortex; cortex.ours({kind!r}, {name!r})", env=here)[1]
        what = f"{name}, {sensors(kind)}, a subject's first map"
        compare(what, first, once + theirs, memory=[peak])


def morph():
    """Whether a patch in the subject's precentral gyrus peaks in fsaverage's after morphing."""
    image = nibabel.load(HOME / "mri" / "aparc+aseg.mgz")
    to_voxel = np.linalg.inv(
        anatomy()[2] @ np.diag([1e-3] * 3 + [1]) @ image.header.get_vox2ras_tkr()
    )
    grey = white().vertices + 0.001 * white().normals
    codes = np.asarray(image.dataobj)[
        *np.rint(mne.transforms.apply_trans(to_voxel, grey)).astype(int).T
    ]
    labels, _, names = nibabel.freesurfer.read_annot(DATA / "parcellations" / "lh.aparc_mics.annot")
    for seed in range(5):

        def site(person, cortex, seed=seed):
            own = codes[10 * person.stored["kept"]] == 1024
            return np.random.default_rng(seed).choice(cortex.strongest(own & cortex.is_site))

        evoked, cov, where = planted("grad", site)
        found = []
        for each in ("bayes", "minimum-norm"):
            result = qf.localize(evoked, WHOLE, each, noise=cov, source_space="cortex", **where)
            found.append(
                names[labels[result.to_stc(subject="fsaverage").get_peak("lh")[0]]].decode()
            )
        row = {"patch": seed + 1, "`bayes`": found[0], "sLORETA": found[1]}
        report("Where a precentral patch peaks on fsaverage", row)


def _shown(result):
    heights = result.map.values if result.map.series is None else np.abs(result.map.series)
    return heights.max() > result.map.threshold


def _recording(kind):
    return "EEG" if kind == "eeg" else "MEG"


def _trials(kind):
    """Epochs of real noise about made-up events, with 200 ms before each."""
    if kind == "eeg":
        raw = mne.io.read_raw_eeglab(DATA / "eeg" / "eeglab_data.set").pick("eeg", ["EOG1", "EOG2"])
    else:
        raw = mne.io.read_raw_fif(AUDVIS).pick(kind, exclude=BAD).del_proj()
    raw.load_data().filter(1, 40)
    return mne.make_fixed_length_epochs(raw, 0.35, preload=True).shift_time(-0.2, relative=False)


def _flipped(epochs, rng):
    chosen = epochs[np.sort(rng.permutation(len(epochs))[:40])]
    data = chosen.get_data() * rng.choice([-1, 1], (len(chosen), 1, 1))
    return mne.EpochsArray(data, chosen.info, tmin=chosen.tmin)


def false_alarms(count=100):
    for kind in ("grad", "eeg"):
        bench, epochs = RealNoise.load(kind), _trials(kind)
        model = qf.fit_noise(bench.learn, "auto", N_TIMES)
        for name, space in (
            ("minimum-norm", "cortex"),
            ("minimum-norm", "volume"),
            ("lcmv", "volume"),
        ):
            run = partial(qf.localize, method=name, source_space=space, spacing=0.007)
            starts = range(0, bench.test.shape[1] - N_TIMES, N_TIMES)
            windows = (bench.evoked(bench.test[:, at : at + N_TIMES]) for at in starts[:count])
            unseen = np.mean([_shown(run(each, WHOLE, noise=model)) for each in windows])
            sets = (_flipped(epochs, np.random.default_rng(seed)) for seed in range(count))
            flipped = np.mean([_shown(run(each, (0.04, 0.14))) for each in sets])
            row = {"sensors": _recording(kind), "method": f"`{name}`", "source space": space}
            row["windows of noise (%)"] = percent(unseen)
            row["trials with random signs (%)"] = percent(flipped)
            report("Corrected maps of noise that show anything", row)


def areas(count=20):
    for kind in ("grad", "eeg"):
        epochs = _trials(kind)
        for name in ("minimum-norm", "lcmv"):
            shares = {"peak": [], "anatomy": []}
            for seed in range(count):
                data = _flipped(epochs, np.random.default_rng(seed))
                result = qf.localize(data, (0.08, 0.12), name, spacing=0.007)
                for mode, own in shares.items():
                    courses = result.area_time_courses(data, mode).crop(0.08, 0.12).get_data()
                    own.append(np.mean(ttest_1samp(courses.mean(axis=2), 0).pvalue < 0.05))
            row = {"sensors": _recording(kind), "method": f"`{name}`"}
            row |= {f"mode `{mode}` (%)": percent(own, 1) for mode, own in shares.items()}
            report("Areas with p < 0.05 in trials with random signs", row)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (likeness, speed, morph, false_alarms, areas)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    with saving_figures():
        for section in parser.parse_args().sections:
            sections[section]()
