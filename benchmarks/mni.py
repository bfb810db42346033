"""The error of MNI coordinates with no MRI, against an affine fit of each cortex to fsaverage's."""

import mne
import numpy as np
from common import AUDVIS, DATA, RealNoise, point
from nilearn.datasets import load_fsaverage
from record import report, saving_figures
from scipy.spatial import KDTree
from subjects import HEADS, Subject

import quietfield as qf
from quietfield.base.arrays import transform


def affine_fit(cortex, start):
    """Iterated closest points, from either surface to the other."""
    meshes = load_fsaverage()
    parts = [each for name in ("white_matter", "pial") for each in meshes[name].parts.values()]
    target, matrix = np.vstack([each.coordinates for each in parts])[::3] / 1e3, start.copy()
    tree, cortex = KDTree(target), cortex[::2]
    spread = target.std(axis=0) / transform(matrix, cortex).std(axis=0)
    matrix[:3] *= spread[:, None]
    matrix[:3, 3] += target.mean(axis=0) - transform(matrix, cortex).mean(axis=0)
    for _ in range(40):
        moved = transform(matrix, cortex)
        ours = np.vstack([cortex, cortex[KDTree(moved).query(target)[1]]])
        theirs = np.vstack([target[tree.query(moved)[1]], target])
        matrix[:3] = np.linalg.lstsq(np.column_stack([ours, np.ones(len(ours))]), theirs)[0].T
    return matrix


def people():
    """Each one's name, Info and cortex in the head frame."""
    for kind, label in (("grad", "MEG"), ("eeg", "EEG")):
        info = RealNoise.load(kind).learn.info
        for name in HEADS:
            subject = Subject.load(name, 0)
            yield f"{name}, {label}", subject.given(info), subject.stored["points"]
        digitised = mne.io.read_raw_fif(AUDVIS).pick(kind).info
        yield (
            f"the sample as digitised, {label}",
            digitised,
            np.load(DATA / "heads/sample.npz")["cortex_rr"],
        )


def run():
    for name, info, cortex in people():
        data = np.random.default_rng(0).normal(
            0, 1e-12 if "grad" in info else 1e-6, (info["nchan"], 99)
        )
        result = qf.localize(mne.EvokedArray(data, info, -0.1), (0, 0.05), "music", spacing=0.02)
        ours = result.frames.to_template
        apart = transform(ours, cortex) - transform(affine_fit(cortex, ours), cortex)
        row = {"head": name, "median error (mm)": 1e3 * np.median(np.linalg.norm(apart, axis=1))}
        report("MNI coordinates", row | {"mean error in x, y, z (mm)": point(apart.mean(axis=0))})


if __name__ == "__main__":
    with saving_figures():
        run()
