"""Locates the two sources of a coupling. Its strongest edge is often only a leaked copy."""

import numpy as np

from quietfield.anatomy.atlas import TEMPLATE_REACH
from quietfield.base.arrays import Array, gram, matrix_power, strongest, unit
from quietfield.oscillations.areas import Probes

LOADING = 0.1  # of the covariance's mean eigenvalue, which allows for the head model's error
ROUNDS = 2
AS_GOOD = 1.15  # a point fits as well as the best if its misfit is within this factor


def coupled_areas(wedge: Array, covariance: Array, probes: Probes) -> tuple[list[int], list[int]]:
    """For each of the two sources, the areas in which it may lie, the likeliest first.

    `wedge` is about a·bᵀ − b·aᵀ, so its columns span the plane of the sources' patterns a and b.
    Each source is the dipole whose field lies nearest to that plane once the other's is projected
    out, as in RAP-MUSIC (Mosher and Leahy 1999). All is whitened by the band's `covariance`.
    """
    count = len(covariance)
    white = matrix_power(covariance / np.trace(covariance) + LOADING / count * np.eye(count), -0.5)
    plane = strongest(gram(white @ wedge @ white), 2)[1]
    fields = (probes.fields.reshape(-1, count) @ white).reshape(probes.fields.shape)
    fields = matrix_power(gram(fields), -0.5, 1e-6) @ fields
    along = fields @ plane
    fits, directions = np.linalg.eigh(gram(along))
    best = int(fits[:, -1].argmax())
    other, misfits = directions[best, :, -1] @ fields[best], []
    for _ in range(2 * ROUNDS):
        seen = other @ plane
        # In the plane, and orthogonal to the other source.
        rest = unit(plane @ np.array([-seen[1], seen[0]]))
        overlap, shown = fields @ other, fields @ rest
        # With the other's field projected out, a point's fields have the Gram matrix I − o·oᵀ.
        gain = np.vecdot(overlap, shown) / np.maximum(1 - np.vecdot(overlap, overlap), 0.02)
        moments = shown + gain[:, None] * overlap
        misfits.append(np.maximum(1 - np.vecdot(moments, shown), 1e-6))
        best = int(misfits[-1].argmin())
        other = unit(moments[best] @ fields[best])
    return _areas(misfits[-1], probes), _areas(misfits[-2], probes)


def _areas(misfit: Array, probes: Probes) -> list[int]:
    """The areas near any point that fits almost as well as the best, allowing for head error."""
    from scipy.spatial import KDTree

    good = KDTree(probes.points[misfit <= AS_GOOD * misfit.min()])
    near = np.flatnonzero(good.query(probes.points)[0] <= TEMPLATE_REACH)
    return list(dict.fromkeys(probes.labels[near[np.argsort(misfit[near])]].tolist()))
