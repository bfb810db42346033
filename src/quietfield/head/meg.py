"""The magnetic field of a dipole in a sphere (Sarvas; Sekihara 1994, eq. 7)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import jitable, kernel

MU0_OVER_4PI = 1e-7
ONE: Any = np.float32(1)  # keeps single-precision arithmetic in single precision
Triple = tuple[float, float, float]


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
    for size in np.unique(sizes):
        columns = np.flatnonzero(sizes[order] == size)
        alike = [coils[index] for index in order[columns]]
        place = np.array([coil.points for coil in alike]) - center
        normal = MU0_OVER_4PI * np.array([coil.normals for coil in alike])
        normal *= np.array([coil.weights for coil in alike])[..., None]
        table[:size, :, columns] = _rows(place, normal).transpose(1, 2, 0)
    return table, (sizes > np.arange(len(table))[:, None]).sum(axis=1), order


@jitable
def _share(place: Triple, normal: Triple, sizes: Triple, x: float, y: float, z: float) -> Triple:
    """One integration point's v = (F n − (∇F·n) r) / F², for a source at (x, y, z).

    The field of a moment q is (q × source)·v. The triples are the rows of `pack`'s table.
    """
    (rx, ry, rz), (nx, ny, nz), (r, inverse_r, r_dot_n) = place, normal, sizes
    ax, ay, az = rx - x, ry - y, rz - z
    a2 = ax * ax + ay * ay + az * az
    a = math.sqrt(a2)
    a_dot_r = ax * rx + ay * ry + az * rz
    f_over_a = r * a + a_dot_r
    inverse_f = ONE / (a * f_over_a)
    along_source = a + r + r + a_dot_r * f_over_a * inverse_f
    along_sensor = along_source + a + a2 * inverse_r
    slope = (along_sensor * r_dot_n - along_source * (x * nx + y * ny + z * nz)) * inverse_f
    return (
        (nx - slope * rx) * inverse_f,
        (ny - slope * ry) * inverse_f,
        (nz - slope * rz) * inverse_f,
    )


@jitable
def magnetic_field(
    table: Array, counts: Array, source: Array, axes: Array, work: Array, out: Array
) -> None:
    """Fill `out[k, :coils]` with the field of a unit dipole along `axes[k]`.

    v is summed over each coil once, in `work` (3, coils), for all directions. `source` is from
    the centre.
    """
    x, y, z = source[0], source[1], source[2]
    for c in range(table.shape[2]):
        work[0, c] = work[1, c] = work[2, c] = 0.0
    for j in range(len(table)):
        for c in range(counts[j]):
            place = table[j, 0, c], table[j, 1, c], table[j, 2, c]
            normal = table[j, 3, c], table[j, 4, c], table[j, 5, c]
            sizes = table[j, 6, c], table[j, 7, c], table[j, 8, c]
            u, v, w = _share(place, normal, sizes, x, y, z)
            work[0, c] += u
            work[1, c] += v
            work[2, c] += w
    for k in range(len(axes)):
        u = axes[k, 1] * z - axes[k, 2] * y
        v = axes[k, 2] * x - axes[k, 0] * z
        w = axes[k, 0] * y - axes[k, 1] * x
        for c in range(table.shape[2]):
            out[k, c] = u * work[0, c] + v * work[1, c] + w * work[2, c]


def tangential_fields(table: Array, counts: Array, sources: Array, axes: Array) -> Array:
    """(sources, 2, coils) in single precision, for two `axes` at each of many sources.

    The inner loop runs over sources, which unlike the table fit in the nearest cache.
    """
    rows = np.empty((9, len(sources)), np.float32)
    work, out = (np.empty((n, 2 * len(sources)), np.float32) for n in (3, table.shape[2]))
    _across_sources(table, counts, np.ascontiguousarray(sources), axes, rows, work, out)
    return out.T.reshape(len(sources), 2, -1)


@kernel
def _across_sources(
    table: Array, counts: Array, sources: Array, axes: Array, rows: Array, work: Array, out: Array
) -> None:
    """`rows` (9, sources) get the position, and q × position for each of the two directions."""
    for p in range(len(sources)):
        for i in range(3):
            rows[i, p], a, b = sources[p, i], (i + 1) % 3, (i + 2) % 3
            rows[3 + i, p] = axes[p, 0, a] * sources[p, b] - axes[p, 0, b] * sources[p, a]
            rows[6 + i, p] = axes[p, 1, a] * sources[p, b] - axes[p, 1, b] * sources[p, a]
    for c in range(table.shape[2]):
        for p in range(rows.shape[1]):
            work[0, p] = work[1, p] = work[2, p] = 0.0
        for j in range(len(table)):
            place = table[j, 0, c], table[j, 1, c], table[j, 2, c]
            normal = table[j, 3, c], table[j, 4, c], table[j, 5, c]
            sizes = table[j, 6, c], table[j, 7, c], table[j, 8, c]
            for p in range(rows.shape[1] * (c < counts[j])):
                u, v, w = _share(place, normal, sizes, rows[0, p], rows[1, p], rows[2, p])
                work[0, p] += u
                work[1, p] += v
                work[2, p] += w
        for p in range(rows.shape[1]):
            u, v, w = work[0, p], work[1, p], work[2, p]
            out[c, 2 * p] = rows[3, p] * u + rows[4, p] * v + rows[5, p] * w
            out[c, 2 * p + 1] = rows[6, p] * u + rows[7, p] * v + rows[8, p] * w


def coarse(table: Array, counts: Array) -> Array:
    """`pack`'s table with four points for each flat coil that has more.

    The four have the coil's moments up to the third, so the field differs only by its fourth
    derivative across the coil. If one such coil cannot be matched, all keep their points.
    """
    many = counts[4] if len(counts) > 4 else 0
    places, normals = (
        table[:, :3, :many].transpose(2, 0, 1),
        table[:, 3:6, :many].transpose(2, 0, 1),
    )
    if many and (found := _four_points(places, normals)) is not None:
        table = table[:4].copy()
        table[:, :, :many] = _rows(*found).transpose(1, 2, 0)
    return table


def _four_points(places: Array, normals: Array) -> tuple[Array, Array] | None:
    """For points (coils, n, 3) and their weighted normals: a rectangle's corners and theirs."""
    normal = unit(normals[:, 0])
    weights = np.vecdot(normals, normal[:, None])
    sizes = np.abs(weights).sum(axis=1)
    middle = np.einsum("cp,cpx->cx", np.abs(weights), places) / sizes[:, None]
    offsets = (places - middle[:, None]) * (weights != 0)[..., None]
    slope, total = np.einsum("cp,cpx->cx", weights, offsets), weights.sum(axis=1)
    is_planar = np.abs(total) < 1e-6 * sizes  # a gradiometer, whose weights are odd along `slope`
    widest = np.linalg.eigh(np.einsum("cp,cpx,cpy->cxy", np.abs(weights), offsets, offsets))[1]
    along = np.where(is_planar[:, None], unit(slope), widest[..., -1])
    axes = np.stack([along, np.cross(normal, along)], axis=1)
    flat = offsets @ axes.mT
    density = weights * np.where(is_planar[:, None], flat[..., 0], 1)
    with np.errstate(all="ignore"):
        halves = np.sqrt(np.einsum("cp,cpk->ck", density, flat**2) / density.sum(axis=1)[:, None])
        corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * halves[:, None]
        own = density.sum(axis=1)[:, None] / 4 / np.where(is_planar[:, None], corners[..., 0], 1)
    corners, shares = corners @ axes, own[..., None] * normal[:, None]
    reach = np.abs(offsets).max(axis=(1, 2), keepdims=True) + 1e-9

    def moments(points: Array, vectors: Array) -> Array:
        terms = np.dstack([np.ones(points.shape[:2]), points / reach])
        squares, rest = (
            (terms[..., None] * other[..., None, :]).reshape(*terms.shape[:2], -1)
            for other in (terms, vectors / sizes[:, None, None])
        )
        return np.asarray(squares.mT @ rest)

    matched = np.abs(moments(corners, shares) - moments(offsets, normals)).max() < 2e-3
    return (corners + middle[:, None], shares) if matched else None


def _rows(places: Array, normals: Array) -> Array:
    radius = np.linalg.norm(places, axis=2)
    return np.dstack([places, normals, radius, 1 / radius, np.sum(places * normals, axis=2)])
