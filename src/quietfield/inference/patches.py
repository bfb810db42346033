"""How much cortex a source covers: a posterior over patches of the person's own folds.

A patch has a centre, a radius and a shape. Its current runs along the normals, with a density
that varies from node to node. The source's measured pattern is

    y = a·Σ_n m_n (1 + h_n) g_n + Σ_i δ_i s_i + (other sources) + (sensors' error) + noise,

for the nodes' memberships m and fields g. The s are the field's slopes in space, so δ is a shift
of the head. All but a and the patch are Gaussian, and integrate out; the patches are summed.

No real source has just one of these shapes, so the likelihood counts only to a `POWER`, which was
set so that the 90 % intervals of simulated patches hold. The shift's size is known, and is spared.
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum
from quietfield.head.cortex import Cortex

RADII = np.linspace(0.003, 0.023, 11)  # metres, all as likely
REACH = 0.02  # of a patch's centre from the dipole
EDGE = 0.004  # over which a node's membership falls from 1 to 0
UNEVEN = 0.35  # the deviation of h
ASKEW = 0.05  # likewise, of a node's moment in any direction, since a mesh has no finer folds
SENSOR_ERRORS = 0.01 * 2.0 ** np.arange(6)  # of the field's size; the data choose among them
COMPONENTS = 14  # in which the fields about one place differ
MOST_CENTRES = 900
POWER = 0.3
SHARPER = 2  # the map is one best guess, and needs less of that caution than an interval
NODE = 2.5e-5  # m² of cortex, over which the density varies as one


@dataclass(frozen=True, eq=False)
class Pattern:
    """A source's field, in components where noise has unit variance.

    `sensors` is the covariance of an error of each sensor that is as large as the field, and
    `others` that of what other sources may add. `shift` (3, 3) is the covariance of δ.
    """

    values: Array
    position: Array
    sensors: Array
    others: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Extent:
    """`shares` are the parts of the source's current that are expected at the `nodes`."""

    area: float
    interval: tuple[float, float]
    nodes: Array
    shares: Array


def near(cortex: Cortex, position: Array) -> Array:
    """Which of the used nodes a patch about there can hold."""
    apart = np.linalg.norm(cortex.points[cortex.used] - position, axis=1)
    return np.flatnonzero(apart <= max(REACH, apart.min()) + RADII[-1] + EDGE / 2)


def slopes(points: Array, gain: Array, position: Array) -> Array:
    """(4, 3, rank): the gain at a position, then its slope along x, y and z, from the points."""
    nearest = np.argsort(np.linalg.norm(points - position, axis=1))[:40]
    design = np.column_stack([np.ones(len(nearest)), points[nearest] - position])
    return np.asarray(np.tensordot(np.linalg.pinv(design), gain[nearest], 1))


def extent(cortex: Cortex, nodes: Array, gain: Array, pattern: Pattern) -> Extent:
    """`gain` (nodes, 3, rank) is whitened as the pattern is, and `nodes` are from `near`."""
    own = cortex.used[nodes]
    members, areas = _patches(cortex, own, pattern.position), cortex.areas[own]
    whitener = _whitener(slopes(cortex.points[own], gain, pattern.position), pattern)
    gain = (gain.reshape(-1, len(whitener)) @ whitener).reshape(gain.shape)
    weights = np.exp(-0.5 * np.sum((cortex.points[own] - pattern.position) ** 2, 1) / 0.012**2)
    local = (gain * np.sqrt(weights)[:, None, None]).reshape(-1, len(whitener))
    axes = spectrum(gram(local.T))[1][:, :COMPONENTS]
    values = pattern.values @ whitener
    fields = np.einsum("nx,nxr->nr", cortex.facing[own], gain)
    reduced = gain @ axes * areas[:, None, None]
    each = UNEVEN**2 * gram((fields @ axes)[..., None]) + ASKEW**2 * gram(reduced.mT)
    chances = _chances(members, fields, each * NODE / areas.mean(), values, axes)
    sizes = members @ areas
    order = np.argsort(sizes)
    low, high = np.interp([0.05, 0.95], np.cumsum(chances[order]), sizes[order])
    middle = np.clip(np.exp(chances @ np.log(sizes)), low, high)
    current = (chances**SHARPER / sizes) @ members * areas
    return Extent(float(middle), (float(low), float(high)), nodes, current / current.sum())


def _patches(cortex: Cortex, own: Array, position: Array) -> Array:
    """(patches, nodes): memberships. Half of the patches are discs along the cortex. The others
    are all cortex within the radius that faces the centre's way, as like areas of folds do."""
    from scipy.sparse.csgraph import dijkstra

    points, normals = cortex.points[own], cortex.normals[own]
    apart = np.linalg.norm(points - position, axis=1)
    centres = np.flatnonzero(apart <= max(REACH, apart.min()))
    centres = centres[:: len(centres) // MOST_CENTRES + 1]
    along = dijkstra(cortex.edges[own][:, own], indices=centres, limit=RADII[-1] + EDGE)
    through = np.linalg.norm(points - points[centres, None], axis=2)
    alike = np.clip(0.5 + normals[centres] @ normals.T / 0.6, 0, 1)
    shapes = [
        np.clip(0.5 + (radius - distances) / EDGE, 0, 1).astype(np.float32) * np.float32(share)
        for distances, share in ((along, 1), (through, alike))
        for radius in RADII
    ]
    return np.vstack(shapes)


def _whitener(local: Array, pattern: Pattern) -> Array:
    """For all that is not the patch's own. The sensors' error is the likeliest under a dipole
    with slopes of any size, so that no extent is put down to it."""
    values, unit = pattern.values, np.eye(len(pattern.values))
    moment = np.linalg.lstsq(local[0].T, values, rcond=0.05)[0]
    moved = moment @ local[1:]
    fixed = unit + pattern.others + POWER * moved.T @ pattern.shift @ moved
    size = np.linalg.norm(moment) * np.array([1, 0.003, 0.003, 0.003])[:, None, None]
    free = gram((size * local).reshape(12, -1).T)

    def evidence(error: float) -> float:
        whole = fixed + free + error**2 * pattern.sensors
        return float(-values @ np.linalg.solve(whole, values) - np.linalg.slogdet(whole)[1])

    return matrix_power(fixed + max(SENSOR_ERRORS, key=evidence) ** 2 * pattern.sensors, -0.5)


def _chances(members: Array, fields: Array, each: Array, values: Array, axes: Array) -> Array:
    """Each patch's posterior. `each` is a node's covariance along `axes`, for a density of 1."""
    scale = np.abs(fields).max()
    means = members @ (fields / scale).astype(np.float32)
    spread = members**2 @ (each / scale**2).reshape(len(each), -1).astype(np.float32)
    means = means.astype(float)
    power = np.maximum(np.vecdot(means, means), 1e-300)
    density = np.linalg.norm(values @ axes) / np.sqrt(power)
    covariances = np.eye(axes.shape[1]) + density[:, None, None] ** 2 * spread.reshape(
        -1, *each.shape[1:]
    )
    seen, ours = np.broadcast_to(values @ axes, (len(means), axes.shape[1])), means @ axes
    lower = np.linalg.cholesky(covariances)
    both = np.linalg.solve(lower, np.stack([seen, ours], axis=2))
    inner = gram(both.mT)
    rest = means - ours @ axes.T
    along = inner[:, 0, 1] + rest @ values
    own = np.maximum(inner[:, 1, 1] + np.vecdot(rest, rest), 1e-300)
    log_volume = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    logs = (along**2 / own - inner[:, 0, 0] - np.log(own * density**2)) / 2 - log_volume
    chances = np.exp(POWER * (logs - logs.max()))
    return np.asarray(chances / chances.sum())
