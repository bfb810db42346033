"""What the fields of the brain look like, from dipoles all over it."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum, unit
from quietfield.head.expected import Anatomy
from quietfield.head.model import Field
from quietfield.model.space import Geometry
from quietfield.noise.model import NoiseModel, mixing

COUNT = 400
REACH = 0.005  # metres, over which the change of a field with its place is measured
SEEN = 0.9  # the share of a usual dipole's whitened field that `subspace` holds


def change_with_place(here: Array, beside: Array) -> Array:
    """The covariance, of trace 1, of the change in lead fields (points, 3, channels) that a small
    shift makes. Every point counts alike."""
    change = unit((beside - here).reshape(len(here), -1))
    return np.asarray(gram(change.reshape(-1, here.shape[2]).T) / len(here))


@dataclass(frozen=True, eq=False)
class Probes:
    """All is on the channels times `scale`, which gives each type of sensor a like lead field.

    `covariance` is that of independent dipoles where sources are expected, and `change` that of
    the change of a dipole's field with its place. Both have trace 1. `fields` are the dipoles'.
    """

    scale: Array
    fields: Array  # (3·dipoles, channels)
    covariance: Array
    change: Array

    @classmethod
    def of(cls, geometry: Geometry, noise: NoiseModel, anatomy: Anatomy | None) -> "Probes":
        head = geometry.head
        nodes = geometry.nodes[:: len(geometry.nodes) // COUNT + 1]
        points = geometry.space.points[nodes]
        field = Field.of(head, mixing(noise) @ noise.whitener)

        def at(places: Array) -> Array:
            axes, gain = field.at(places)
            return np.asarray(axes.swapaxes(1, 2) @ gain)

        if geometry.on_points:
            beside = geometry.space.points[geometry.space.neighbours[nodes, 0]]
        else:
            beside = head.confine(points + REACH * np.eye(3)[np.arange(len(points)) % 3])
        here = at(points)
        types = np.array(noise.origin.ch_types or [""] * here.shape[2])
        power = np.mean(here**2, axis=(0, 1))
        scale = np.array([power[types == kind].mean() for kind in types]) ** -0.5
        density = np.ones(len(points)) if anatomy is None else anatomy.at(points)
        fields = (here * scale * np.sqrt(density)[:, None, None]).reshape(-1, len(scale))
        return cls(
            scale,
            fields,
            gram(fields.T) / np.sum(fields**2),
            change_with_place(here * scale, at(beside) * scale),
        )

    def subspace(self, whitener: Array) -> Array:
        """(rank, k): the whitened directions in which dipoles have most of their fields."""
        white = unit((self.fields @ (whitener / self.scale).T).reshape(-1, 3 * len(whitener)))
        values, vectors = spectrum(gram(white.reshape(-1, len(whitener)).T))
        return vectors[:, : 1 + np.searchsorted(np.cumsum(values), SEEN * values.sum())]

    def signal_powers(self, whitener: Array, observed: Array, energies: Array) -> Array:
        """The expected power of each mode's signal on the sensors.

        The signals are taken for sums of dipoles' fields, with those whitened `energies`. The
        data's own power would not do: noise that the whitener removes can be far stronger.
        """
        crossed = whitener / self.scale @ self.covariance
        values, vectors = spectrum(crossed @ (whitener / self.scale).T)
        kept = values > 1e-12 * values[0]
        values, vectors = values[kept], vectors[:, kept]
        seen = vectors.T @ crossed / np.sqrt(values)[:, None]
        prior = energies[:, None] / values.sum()
        variance = prior / (1 + prior * values)
        mean = (variance * np.sqrt(values) * (observed @ vectors)) @ seen
        return np.asarray(np.sum(mean**2, axis=1) + variance @ np.sum(seen**2, axis=1))
