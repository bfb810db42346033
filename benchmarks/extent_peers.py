"""The part of `extent.py` that needs invertmeeg and POT. It replaces its input by the distances."""

import pickle
import sys
import warnings
from pathlib import Path

import mne
import numpy as np
import ot
from invert.solvers.music.flex_music import SolverFLEXMUSIC

mne.set_log_level("ERROR")
warnings.simplefilter("ignore")


def moved(points, values, truth):
    """The map's size is its mass. The faintest points, with 0.1 % of it, are left out."""
    order = np.argsort(values)
    kept = order[np.cumsum(values[order]) > 1e-3 * values.sum()]
    if not len(kept):
        return np.inf
    costs = 1e3 * ot.dist(points[kept], truth, "euclidean")
    return float(ot.emd2(values[kept] / values[kept].sum(), [], costs, numItermax=10**7))


def maps(forward, evoked, cov):
    """Each peer's root mean square; of eLORETA also what lies above half of its peak."""
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, loose=0.2)
    spread = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "eLORETA").data
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    solver = SolverFLEXMUSIC()
    solver.make_inverse_operator(fixed, evoked, noise_cov=cov, n=1, k=1, n_orders=12)
    flexible = solver.apply_inverse_operator(evoked).data
    spread, flexible = (np.sqrt(np.mean(each**2, axis=1)) for each in (spread, flexible))
    strongest = spread * (spread > spread.max() / 2)
    return {"FLEX-MUSIC": flexible, "eLORETA": spread, "eLORETA above half its peak": strongest}


path = Path(sys.argv[1])
rows, forwards, cov = pickle.loads(path.read_bytes())
found = {"quietfield": [moved(*row["map"], row["points"]) for row in rows]}
for row in rows:
    forward = forwards[row["draw"]]
    for name, values in maps(forward, row["evoked"], cov).items():
        found.setdefault(name, []).append(moved(forward["source_rr"], values, row["points"]))
path.write_bytes(pickle.dumps(found))
