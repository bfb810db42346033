"""What an MNE user would write for faces minus cars: eLORETA on fsaverage5, and a cluster test.

It is spared all that can be made once for everyone: one forward solution, and one map a person.
"""

import sys

import mne
import numpy as np
from peers import _fsaverage
from scipy.stats import t

from quietfield.anatomy.cortex import template_spaces

mne.set_log_level("ERROR")
spaces, forward, maps = template_spaces(), None, []
for path in sys.argv[1:]:
    pair = [each.apply_baseline() for each in mne.read_evokeds(path, ["Faces", "Cars"])]
    pair = [each.set_montage("fsaverage_1005").set_eeg_reference(projection=True) for each in pair]
    info = pair[0].info
    if forward is None:
        forward = mne.make_forward_solution(info, "fsaverage", spaces, _fsaverage())
    baselines = mne.EpochsArray([each.copy().crop(None, 0).data for each in pair], info)
    cov = mne.compute_covariance(baselines, method="diagonal_fixed")
    inverse = mne.minimum_norm.make_inverse_operator(info, forward, cov, loose=1)
    difference = mne.combine_evoked(pair, [1, -1]).crop(0.11, 0.15)
    own = mne.minimum_norm.apply_inverse(difference, inverse, 1 / 9, "eLORETA", "normal")
    maps.append(own.data.mean(axis=1))
mesh = mne.spatial_tris_adjacency(mne.grade_to_tris(5))
used = np.r_[forward["src"][0]["vertno"], forward["src"][1]["vertno"] + spaces[0]["np"]]
found = mne.stats.permutation_cluster_1samp_test(
    np.array(maps),
    t.ppf(0.975, len(maps) - 1),
    n_permutations=2000,
    adjacency=mesh.tocsr()[used][:, used],
    seed=0,
)
print(found[2].min())
