"""Regular grids among lists of points, and the peaks of a map."""

from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, transform, unit

_CORNERS = np.indices((2, 2, 2)).reshape(3, 8).T


class Lattice(NamedTuple):
    to_cell: Array  # 4 × 4, from a position to its three fractional indices
    nodes: Array  # the number of the point at each node, or −1


def typical_spacing(points: Array) -> float:
    """The median distance to the nearest other point."""
    if len(points) < 2:
        return 0.005
    probes = points[:: max(1, len(points) // 16)]
    distances = [np.linalg.norm(points - probe, axis=1) for probe in probes]
    return float(np.median([each[each > 0].min(initial=1.0) for each in distances]))


def find_lattice(points: Array) -> Lattice | None:
    """The volume grid that the points form, in any order and turned in any way, if any."""
    if len(points) < 27:
        return None
    middle = points[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))]
    steps: list[Array] = []
    for step in (points - middle)[np.argsort(np.linalg.norm(points - middle, axis=1))[1:130]]:
        if all(abs(unit(step) @ unit(other)) < 0.01 for other in steps) and step.any():
            steps.append(step)
    if len(steps) != 3:
        return None
    cells = np.round((points - middle) @ np.linalg.inv(steps)).astype(int)
    cells -= cells.min(axis=0)
    shape = cells.max(axis=0) + 1
    if shape.prod(dtype=float) > 12 * len(points):  # a shell or a scatter, and not a volume
        return None
    to_cell = np.eye(4)
    to_cell[:3] = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), cells)[0].T
    index = np.full(shape, -1)
    index[tuple(cells.T)] = np.arange(len(points))
    regular = np.abs(transform(to_cell, points) - cells).max() < 0.02
    return Lattice(to_cell, index) if regular and (index >= 0).sum() == len(points) else None


def lattice_points(around: Array, spacing: float) -> Array:
    """The multiples of `spacing` in the box that holds the points `around`."""
    ends = (
        np.ceil(around.min(axis=0) / spacing - 1e-6),
        np.floor(around.max(axis=0) / spacing + 1e-6),
    )
    sides = [spacing * np.arange(low, high + 1) for low, high in zip(*ends, strict=True)]
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 3)


def corners(cells: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The indices (3, points, 8) of the nodes about fractional `cells`, and trilinear weights."""
    cells = np.clip(cells, 0, np.subtract(shape, 1.000001))[:, None]
    about = np.floor(cells).astype(int) + _CORNERS
    return about.transpose(2, 0, 1), np.prod(1 - np.abs(cells - about), axis=2)


def thin(points: Array, spacing: float) -> Array:
    """The indices of points about `spacing` apart."""
    cells = np.floor((points - points.min(axis=0)) / spacing + 1e-6).astype(np.int64)
    return np.sort(np.unique(cells @ np.array([1, 2**20, 2**40]), return_index=True)[1])


def peaks(points: Array, values: Array, count: int, radius: float) -> list[int]:
    """The `count` highest points that have no higher point within `radius`."""
    # A peak among the highest points is a peak of all, and those are often enough.
    order = np.argsort(-values, kind="stable")
    for share in (len(points) // 16, len(points) // 4, len(points)):
        found = _highest_peaks(points, order[:share], count, radius)
        if len(found) == count:
            break
    return found


def _highest_peaks(points: Array, order: Array, count: int, radius: float) -> list[int]:
    ranked = points[order]
    overshadowed = np.zeros(len(order), dtype=bool)
    squares = np.sum(ranked**2, axis=1)
    found: list[int] = []
    for rank in range(len(order)):
        if len(found) == count:
            break
        if overshadowed[rank]:
            continue
        near = squares - 2 * (ranked @ ranked[rank]) + squares[rank] <= radius**2
        overshadowed |= near
        if not near[:rank].any():
            found.append(int(order[rank]))
    return found
