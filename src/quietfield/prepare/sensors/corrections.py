"""Corrections that were made to the data elsewhere, and left no projector."""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array, span
from quietfield.prepare.sensors import channels as chs
from quietfield.read.files import quiet_mne

ABSENT = 1e-8  # of the power along a usual direction
HIGHEST_ORDER = 4


def corrected_fields(info: mne.Info, names: Sequence[str], pieces: Sequence[Array]) -> Array:
    """The homogeneous fields and gradients (channels, n) that were removed from the data.

    The rank would show them too, but not in a short or filtered average.
    """
    mags = chs.types_of(info, names) == "mag"
    own, rows = np.array(names)[mags].tolist(), chs.rows_of(info, names)[mags]
    normals = np.array([info["chs"][row]["loc"][9:12] for row in rows])
    found = np.zeros((len(names), 0))
    if len(own) < 8 or not np.isfinite(normals).all():
        return found
    samples = np.hstack([piece[mags, :500] for piece in pieces[:4]])

    def absent(directions: Array) -> bool:
        along = span(directions).T @ samples
        return bool(along.size and np.mean(along**2) < ABSENT * np.mean(samples**2))

    if not absent(normals):
        return found
    for order in range(1, min(HIGHEST_ORDER, int(np.sqrt(len(own))) - 1) + 1):
        with quiet_mne():
            fields = mne.preprocessing.compute_proj_hfc(mne.pick_info(info, rows), order)
        directions = chs.removed_directions(info, names, fields)[:, 1:]
        if not absent(directions[mags]):
            break
        found = directions
    return found
