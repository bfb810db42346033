"""Moving a head's points onto a scalp: the template's, or that of the subject's MRI."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.head.surfaces import Surface

# Head shapes differ smoothly, so any number of points is only as informative as this many.
INDEPENDENT, OFF_SCALP = 25, 0.003
UNEVEN, RESIZED = 0.06, 0.25  # prior deviations of the three scales from each other, and from 1
MOST_POINTS = 300


@dataclass(frozen=True, eq=False)
class Marks:
    """Landmarks, and the targets that they should reach, as a whole to within `spread`."""

    points: Array
    targets: Array
    spread: float


@dataclass(frozen=True, eq=False)
class Registration:
    """`residual` is the points' root-mean-square distance from the scalp, or else the marks'."""

    matrix: Array
    residual: float
    basis: str  # what was fitted, in words


def register(
    marks: Marks, points: Array | None, scalp: Surface | None, scales: bool, basis: str
) -> Registration:
    """A rotation, a shift and perhaps three scales, by Gauss–Newton steps on both distances."""
    rotation, shift, size = _similarity(marks.points, marks.targets, scales)
    stretch = np.full(3, size)
    loose = np.zeros((0, 3)) if points is None or scalp is None else points
    loose = loose[:: len(loose) // MOST_POINTS + 1]
    prior = (np.eye(3) - 1 / 3) / UNEVEN + 1 / 3 / RESIZED if scales else 1e9 * np.eye(3)
    for _ in range(15):
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = stretch[:, None] * rotation, shift
        landed, weight = (
            transform(matrix, marks.points),
            np.sqrt(3 / len(marks.points)) / marks.spread,
        )
        rows = [
            weight * _slopes(landed - shift, stretch).reshape(-1, 9),
            np.pad(prior, [(0, 0), (6, 0)]),
        ]
        wanted = [weight * (marks.targets - landed).ravel(), -prior @ np.log(stretch)]
        off = np.linalg.norm(marks.targets - landed, axis=1)
        if scalp is not None and len(loose):
            moved = transform(matrix, loose)
            nearest = scalp.nearest(moved)
            off = np.sum((scalp.vertices[nearest] - moved) * scalp.normals[nearest], axis=1)
            trust = np.sqrt(min(1, INDEPENDENT / len(loose)) / (OFF_SCALP**2 + off**2 / 9))
            along = trust[:, None] * scalp.normals[nearest]
            rows.append(np.einsum("px,pxn->pn", along, _slopes(moved - shift, stretch)))
            wanted.append(trust * off)
        step = np.linalg.lstsq(np.vstack(rows), np.concatenate(wanted), rcond=1e-14)[0]
        if np.abs(step).max() < 1e-5:
            break
        left, _, right = np.linalg.svd(rotation + np.cross(step[3:6], rotation.T).T)
        rotation, shift, stretch = left @ right, shift + step[:3], stretch * np.exp(step[6:])
    return Registration(matrix, float(np.sqrt(np.mean(off**2)) / np.cbrt(stretch.prod())), basis)


def _slopes(points: Array, stretch: Array) -> Array:
    """(points, 3, 9): how each moves with a shift, a small turn and the scales' logarithms."""
    turns = stretch[:, None] * np.cross(np.eye(3), (points / stretch)[:, None]).swapaxes(1, 2)
    shifts = np.broadcast_to(np.eye(3), turns.shape)
    return np.concatenate([shifts, turns, shifts * points[:, None]], axis=2)


def _similarity(source: Array, target: Array, scaled: bool) -> tuple[Array, Array, float]:
    here, there = source - source.mean(axis=0), target - target.mean(axis=0)
    left, _, right = np.linalg.svd(there.T @ here)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    size = float(np.linalg.norm(there) / np.linalg.norm(here)) if scaled else 1.0
    return rotation, target.mean(axis=0) - size * rotation @ source.mean(axis=0), size
