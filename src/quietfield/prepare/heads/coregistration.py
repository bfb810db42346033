"""The distances of head points and sensors from the scalp, for the report's check."""

from dataclasses import dataclass

import mne
import numpy as np

from quietfield.anatomy import template
from quietfield.base.arrays import Array, transform
from quietfield.head.surfaces import Surface
from quietfield.prepare.heads.placement import Placement

VIEWS = ((1, 2), (0, 2), (0, 1))  # each view's horizontal and vertical axis
MOST_POINTS, RAYS = 400, 90
LOWEST = -0.075  # the lowest z of the scalp that is drawn, in metres


@dataclass(frozen=True, eq=False)
class Coregistration:
    """What the report shows of the coregistration, in the head frame.

    `scalp` is `subject`, `bem` or `template`. `outlines` (views, rays, 2) are its silhouettes, and
    the heights are distances above it.
    """

    scalp: str
    outlines: Array
    measured: bool
    fiducials: Array
    points: Array
    point_heights: Array
    electrodes: Array
    electrode_heights: Array
    coils: Array
    coil_heights: Array

    @classmethod
    def of(
        cls, where: Placement, head: object, electrodes: Array, coils: Array
    ) -> "Coregistration":
        name, scalp, to_own = "template", template.scalp(), where.on_template.matrix
        if where.to_mri is not None and where.subject and where.subject.scalp:
            name, scalp, to_own = "subject", where.subject.scalp, where.to_mri
        elif where.to_mri is not None and _has_scalp(head):
            own = head["surfs"][0]  # type: ignore[index]
            name, scalp, to_own = "bem", Surface(own["rr"], own["tris"]), where.to_mri
        back, none = np.linalg.inv(to_own), np.zeros((0, 3))
        electrodes, coils = (_distinct(each) for each in (electrodes, coils))
        points = _distinct(where.points.sets[0])
        if len(points) and len(electrodes):
            points = points[np.linalg.norm(points[:, None] - electrodes, axis=2).min(axis=1) > 1e-3]

        def heights(places: Array) -> Array:
            return scalp.heights(transform(to_own, places)) if len(places) else np.zeros(0)

        marks = none if where.points.fiducials is None else where.points.fiducials
        return cls(
            name, _outlines(transform(back, scalp.vertices)), where.measured, marks,
            points, heights(points), electrodes, heights(electrodes), coils, heights(coils),
        )  # fmt: skip


def _has_scalp(head: object) -> bool:
    return isinstance(head, mne.bem.ConductorModel) and len(head.get("surfs", ())) == 3


def _distinct(places: Array) -> Array:
    places = np.unique(places[np.isfinite(places).all(axis=1)].round(4), axis=0)
    return places[:: len(places) // MOST_POINTS + 1]


def _outlines(vertices: Array) -> Array:
    """The silhouette in each view: the furthest vertex in each sector around the centre."""
    vertices, found = vertices[vertices[:, 2] > LOWEST], []
    angles = (np.arange(RAYS) + 0.5) * 2 * np.pi / RAYS - np.pi
    for axes in map(list, VIEWS):
        middle = (vertices[:, axes].min(axis=0) + vertices[:, axes].max(axis=0)) / 2
        x, y = (vertices[:, axes] - middle).T
        radii = np.zeros(RAYS)
        sectors = ((np.arctan2(y, x) + np.pi) * RAYS / (2 * np.pi)).astype(int) % RAYS
        np.maximum.at(radii, sectors, np.hypot(x, y))
        radii = np.maximum(radii, (np.roll(radii, 1) + np.roll(radii, -1)) / 2)  # for coarse meshes
        found.append(middle + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    return np.array(found)
