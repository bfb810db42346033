"""What an MNE user would write for the faces' 2 × 2: eLORETA, and a cluster test for each contrast.

Its arguments are the number of permutations, the cortex's grade (4 or 5), and the files. One
forward solution serves everyone, the data are resampled to quietfield's 10 ms bins, and no figure
is drawn.
"""

import sys

import mne
import numpy as np
from peers import _fsaverage

from quietfield.anatomy.cortex import template_spaces

CELLS = ["Faces", "Cars", "ScrambledFaces", "ScrambledCars"]
WEIGHTS = [[0.5, -0.5, 0.5, -0.5], [0.5, 0.5, -0.5, -0.5], [1, -1, -1, 1]]
GRADE = int(sys.argv[2])
VERTICES = 10 * 4**GRADE + 2

mne.set_log_level("ERROR")
spaces, forward, maps = template_spaces(), None, []
for space in spaces:
    space["inuse"][VERTICES:] = 0
    space.update(vertno=np.flatnonzero(space["inuse"]), nuse=int(space["inuse"].sum()))
for path in sys.argv[3:]:
    cells = [each.apply_baseline() for each in mne.read_evokeds(path, CELLS)]
    cells = [
        each.set_montage("fsaverage_1005").set_eeg_reference(projection=True) for each in cells
    ]
    info = cells[0].info
    if forward is None:
        forward = mne.make_forward_solution(info, "fsaverage", spaces, _fsaverage())
    baselines = mne.EpochsArray([each.copy().crop(None, 0).data for each in cells], info)
    cov = mne.compute_covariance(baselines, method="diagonal_fixed")
    inverse = mne.minimum_norm.make_inverse_operator(info, forward, cov, loose=1)
    inverse = mne.minimum_norm.prepare_inverse_operator(inverse, 1, 1 / 9, "eLORETA")
    contrasts = [mne.combine_evoked(cells, own).resample(100).crop(0, 0.49) for own in WEIGHTS]
    estimates = (
        mne.minimum_norm.apply_inverse(each, inverse, 1 / 9, "eLORETA", "normal", prepared=True)
        for each in contrasts
    )
    maps.append([each.data.T for each in estimates])
mesh = mne.spatial_tris_adjacency(mne.grade_to_tris(GRADE)).tocsr()
used = np.r_[forward["src"][0]["vertno"], forward["src"][1]["vertno"] + VERTICES]
for contrast in np.swapaxes(maps, 0, 1):
    found = mne.stats.spatio_temporal_cluster_1samp_test(
        contrast, n_permutations=int(sys.argv[1]) + 1, adjacency=mesh[used][:, used], seed=0
    )
    print(found[2].min())
