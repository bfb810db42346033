"""A three-layer BEM by linear collocation, solved for the scalp alone.

The potential is linear on each triangle (de Munck 1992), and the brain is first solved as if it
were isolated, since the skull conducts so little (Hämäläinen and Sarvas 1989). These are MNE's
equations. Only the scalp's rows of their inverse are needed, which is far less work than all.
"""

from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.head.surfaces import Surface

BLOCK = 16  # points at a time; with more, the work arrays outgrow the processor's cache


def scalp_rows(layers: Sequence[Surface], conductivities: Sequence[float]) -> Array:
    """(scalp's vertices, all vertices): weights on (v − p)·q / |v − p|³, for a dipole q at p.

    The layers are scalp, skull and brain, and each conductivity is that inside its surface.
    """
    from scipy.linalg import solve

    sizes = [len(layer.vertices) for layer in layers]
    ends, points = np.cumsum([0, *sizes]), np.vstack([layer.vertices for layer in layers])
    system = np.empty((len(points), len(points)))
    for layer, start, stop in zip(layers, ends, ends[1:], strict=False):
        _fill_angles(layer, points, start, system[:, start:stop])
    brain = slice(ends[-2], None)
    isolated = _deflated(system[brain, brain].copy())

    inside = np.repeat(conductivities, sizes)
    outside = np.repeat([0.0, *conductivities[:-1]], sizes)
    system *= inside - outside
    system /= (inside + outside)[:, None]
    options = {"overwrite_a": True, "check_finite": False, "assume_a": "gen"}
    rows = solve(_deflated(system).T, np.eye(len(points), sizes[0]), **options)
    rows[brain] -= 2 * solve(isolated.T, rows[brain], **options)
    ratio = conductivities[-2] / conductivities[-1]
    return np.asarray(rows.T * (ratio / (2 * np.pi * (inside + outside))))


def _deflated(angles: Array) -> Array:
    """I − angles / 2π, in place, deflated by a constant to fix the potential's arbitrary mean."""
    angles /= -2 * np.pi
    angles += 1 / len(angles)
    np.einsum("ii->i", angles)[:] += 1
    return angles


def _fill_angles(surface: Surface, points: Array, first: int, out: Array) -> None:
    """`out` (points, vertices) is the solid angle of each vertex's hat function h.

    Seen from a height z under a triangle of solid angle Ω, it is h(foot)·Ω − z Σ (∇h·m) L over the
    edges, with m an edge's outward normal and L the integral of 1 / distance along it. The
    surface's own vertices are the points from `first` on.
    """
    from scipy.sparse import csr_array

    vertices, corners = surface.vertices, surface.triangles.T
    ahead, behind = np.roll(corners, -1, axis=0), np.roll(corners, 1, axis=0)
    sides = vertices[behind] - vertices[ahead]  # (3, triangles, 3), opposite to each corner
    across = np.cross(sides[0], sides[1])
    normals, doubled = unit(across), np.linalg.norm(across, axis=1)[:, None]
    slopes = np.cross(normals, sides) / doubled
    levels = 1 - np.vecdot(slopes, vertices[corners])[..., None]
    depths = np.vecdot(normals, vertices[corners[0]])[:, None]
    along = np.einsum("itx,etx->iet", slopes, -unit(slopes))[..., None]
    ends = np.sort([ahead.ravel(), behind.ravel()], axis=0)
    pairs, edges = np.unique(ends, axis=1, return_inverse=True)
    lengths = np.linalg.norm(vertices[pairs[0]] - vertices[pairs[1]], axis=1)[:, None]
    edges, places = edges.reshape(3, -1), np.arange(corners.size)
    gather = csr_array((np.ones(corners.size), (corners.ravel(), places)))

    def fill(block: slice) -> None:
        own = points[block]
        apart = np.sqrt(sum((vertices[:, x, None] - own[:, x]) ** 2 for x in range(3)))
        one, other = apart[pairs[0]], apart[pairs[1]]
        both = one + other
        logs = np.log((both + lengths) / np.maximum(both - lengths, 1e-30))[edges]
        products = ((one**2 + other**2 - lengths**2) / 2)[edges]
        reach, heights = apart[corners], depths - normals @ own.T
        spread = reach[0] * reach[1] * reach[2] + np.einsum("itp,itp->tp", products, reach)
        angles = 2 * np.arctan2(doubled * heights, spread)
        shares = (levels + slopes @ own.T) * angles
        shares -= heights * (along[:, 0] * logs[0] + along[:, 1] * logs[1] + along[:, 2] * logs[2])
        shares *= reach.min(axis=0) > 0  # a vertex sees its own triangles edge on
        out[block] = (gather @ shares.reshape(corners.size, -1)).T

    parallel_map(fill, blocks(len(points), BLOCK))
    # What they would subtend on a smooth surface: half to the vertex, and half to its neighbours.
    own = out[first : first + len(vertices)]
    missing = 2 * np.pi - own.sum(axis=1)
    np.einsum("ii->i", own)[:] = missing / 2
    each = (missing / 4 / np.bincount(corners.ravel()))[corners]
    np.add.at(own, (corners, ahead), each)
    np.add.at(own, (corners, behind), each)
