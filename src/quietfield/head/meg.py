"""The magnetic field of a dipole in a sphere (Sarvas; Sekihara 1994, eq. 7)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import kernel

MU0_OVER_4PI = 1e-7


@dataclass(frozen=True, eq=False)
class Coil:
    """A sensor as the weighted sum of the field along `normals` at `points`."""

    points: Array
    normals: Array
    weights: Array


def pack(coils: Sequence[Coil], center: Array) -> tuple[Array, Array, Array]:
    """Lay the integration points out so that the kernel's inner loop runs over coils.

    Coils are sorted by falling number of points. Then `table[j, :, :counts[j]]` holds the
    j-th point of every coil that has one. Returns the table, the counts and the order.
    """
    sizes = np.array([len(coil.weights) for coil in coils], dtype=int)
    order = np.argsort(-sizes, kind="stable")
    table = np.zeros((sizes.max(initial=0), 9, len(coils)))
    for column, index in enumerate(order):
        coil = coils[index]
        place = coil.points - center
        normal = coil.normals * (MU0_OVER_4PI * coil.weights[:, None])
        radius = np.linalg.norm(place, axis=1)
        rows = [*place.T, *normal.T, radius, 1 / radius, np.sum(place * normal, axis=1)]
        table[: sizes[index], :, column] = np.transpose(rows)
    return table, (sizes > np.arange(len(table))[:, None]).sum(axis=1), order


@kernel
def _add_points(rows: Array, count: int, x: float, y: float, z: float, out: Array) -> None:
    for c in range(count):
        rx, ry, rz, r = rows[0, c], rows[1, c], rows[2, c], rows[6, c]
        nx, ny, nz = rows[3, c], rows[4, c], rows[5, c]
        ax, ay, az = rx - x, ry - y, rz - z
        a2 = ax * ax + ay * ay + az * az
        a = np.sqrt(a2)
        a_dot_r = ax * rx + ay * ry + az * rz
        f_over_a = r * a + a_dot_r
        inverse_f = 1.0 / (a * f_over_a)
        along_source = a + 2.0 * r + a_dot_r * f_over_a * inverse_f
        along_sensor = along_source + a + a2 * rows[7, c]
        slope = along_sensor * rows[8, c] - along_source * (x * nx + y * ny + z * nz)
        slope *= inverse_f
        out[0, c] += (nx - slope * rx) * inverse_f
        out[1, c] += (ny - slope * ry) * inverse_f
        out[2, c] += (nz - slope * rz) * inverse_f


@kernel
def magnetic_field(
    table: Array, counts: Array, source: Array, axes: Array, work: Array, out: Array
) -> None:
    """Fill `out[k, :coils]` with the field of a unit dipole along `axes[k]`.

    The field is (q × source)·v with v = (F n − (∇F·n) r) / F², so v is summed over each
    coil once, in `work` (3, coils), for all directions q. `source` is from the centre.
    """
    x, y, z = source[0], source[1], source[2]
    work[:] = 0.0
    for j in range(len(counts)):
        _add_points(table[j], counts[j], x, y, z, work)
    for k in range(len(axes)):
        u = axes[k, 1] * z - axes[k, 2] * y
        v = axes[k, 2] * x - axes[k, 0] * z
        w = axes[k, 0] * y - axes[k, 1] * x
        for c in range(table.shape[2]):
            out[k, c] = u * work[0, c] + v * work[1, c] + w * work[2, c]
