"""The fields of the eyes. Each is a dipole from retina to cornea, which turns or is covered.

They lie outside the skull, where no head model here has sources. So simple conductors are used
instead, and the eyes' position may vary by a centimetre or two.
"""

from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.head.meg import MU0_OVER_4PI, Coil
from quietfield.head.sphere import Sphere

# Candidate positions of the right eye's dipole, in MNI305: from the socket to the lid.
RIGHT = 1e-3 * np.array(
    [(37, y, z) for y, z in ((68, -52), (73, -32), (88, -32), (88, -12), (100, -20), (100, 0))]
)
PLACES = RIGHT[:, None] * [[1, 1, 1], [-1, 1, 1]]  # (choices, eyes, 3)
OWN_SHARES = (0.0, 0.3, 1.0)


def potentials(eyes: Array, electrodes: Array, center: Array) -> Array:
    """(..., 3, electrodes), up to a factor: as on a homogeneous sphere through each electrode."""
    outward, apart = electrodes - center, electrodes - eyes[..., None, :]
    radius, distance = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (outward, apart))
    distance = np.maximum(distance, 0.015)
    along = np.vecdot(unit(outward), apart)[..., None]
    bounded = (apart / distance + unit(outward)) / (radius * (distance + np.maximum(along, 0)))
    return np.asarray(2 * apart / distance**3 + bounded).mT


def magnetic_fields(eyes: Array, coils: Sequence[Coil], center: Array) -> Array:
    """Fields (len(OWN_SHARES), ..., 3, coils) that mix those in free space and in a sphere.

    The eye sockets guide the return currents in a way that neither model describes.
    """
    points = np.concatenate([coil.points for coil in coils])
    normals = np.concatenate([coil.normals * coil.weights[:, None] for coil in coils])
    apart = points - eyes[..., None, :]
    each = MU0_OVER_4PI * np.cross(apart, normals) / np.linalg.norm(apart, axis=-1)[..., None] ** 3
    starts = np.cumsum([0, *(len(coil.weights) for coil in coils[:-1])])
    free, sphere = np.add.reduceat(each, starts, axis=-2).mT, Sphere.build(center, 1.0, coils)
    axes, gain = sphere.gain(eyes.reshape(-1, 3))
    bounded = (axes.mT @ gain @ sphere.mixing.T).reshape(free.shape)
    return np.array([bounded + share * (free - bounded) for share in OWN_SHARES])
