"""The dipoles of EEGLAB's sample ICA beside those of MNE's `fit_dipole`, in the same two heads."""

import time
from functools import partial

import mne
import numpy as np
import peers
from common import DATA, compare, timed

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
    compare(f"{name}: {len(found)} components", timed(ours), time.perf_counter() - start)
    places = np.vstack([each.positions() for each in found])
    apart = 1e3 * np.linalg.norm(places - mne.transforms.apply_trans(back, theirs.pos), axis=1)
    apart = apart[theirs.gof >= 90]
    print(f"  {len(apart)} fit to 90 %: {np.median(apart):.1f} mm apart, at most {apart.max():.1f}")
    print("  eyes:", [n for n, each in enumerate(found) if each.details["flag"] == "eye"])


if __name__ == "__main__":
    for each in ("sphere", "template"):
        run(each)
