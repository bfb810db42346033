"""A dipole for each component of EEGLAB's sample ICA, beside MNE's `fit_dipole`."""

import time
from functools import partial

import mne
import numpy as np
import peers
from common import DATA, compare, timed
from record import report, saving_figures

import quietfield as qf

FILE = DATA / "eeg" / "eeglab_data_epochs_ica.set"


def run(name):
    ica = mne.preprocessing.read_ica_eeglab(FILE)
    info = mne.read_epochs_eeglab(FILE).info
    maps = mne.EvokedArray(1e-6 * ica.get_components(), info).drop_channels(["EOG1", "EOG2"])
    sphere = mne.make_sphere_model("auto", "auto", maps.info)
    options = {"head": sphere if name == "sphere" else name, "channels": maps.ch_names}
    found = (ours := partial(qf.localize_components, FILE, **options))(n_sources=1)
    if name == "sphere":
        maps, conductor, trans, back = (
            maps.set_eeg_reference(projection=True),
            sphere,
            None,
            np.eye(4),
        )
    else:
        head = peers.Head(maps.info, found[0].frames.to_template)
        maps, conductor, trans = head.placed(maps), head.conductor, peers.SAME
        back = np.linalg.inv(head.to_own)
    start = time.perf_counter()
    theirs = mne.fit_dipole(maps, mne.make_ad_hoc_cov(maps.info), conductor, trans)[0]
    compare(f"{len(found)} components, {name}", timed(ours), time.perf_counter() - start)
    places = np.vstack([each.positions() for each in found])
    apart = 1e3 * np.linalg.norm(places - mne.transforms.apply_trans(back, theirs.pos), axis=1)
    apart = apart[theirs.gof >= 90]
    row = {
        "head": name,
        "components that MNE fits to 90 %": len(apart),
        "median distance (mm)": np.median(apart),
        "largest distance (mm)": apart.max(),
        "components marked as eyes": sum(each.details["flag"] == "eye" for each in found),
    }
    report("Distance from MNE's dipoles", row)


if __name__ == "__main__":
    with saving_figures():
        for each in ("sphere", "template"):
            run(each)
