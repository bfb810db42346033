"""What a dipole in a model head leaves of a real source, as more variance.

Both parts grow with the signal's power p_j along each mode j:

    head:    τ² p_j I / n                      each sensor sees the source a little wrongly
    extent:  ρ² (p_j + LAG² f_j Σ p) Q         the source is no point

Q has trace 1, and is the covariance of the change of a dipole's field with its place. Parts of an
area do not fire at once, so its extent also has courses of its own, as smooth as a faint source's,
f. The sizes τ and ρ are inferred. Each lies on a ladder that starts at what this kind of head
usually leaves: the misfit of one real head is too far from Gaussian to show that it is less.
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, spectrum, unit
from quietfield.head.model import Field
from quietfield.model.modes import Modes
from quietfield.model.space import Geometry
from quietfield.noise.model import NoiseModel, mixing

LADDER = np.sqrt(2) ** np.arange(7)  # times the usual size
LEVEL_COST = 1.0  # the log prior odds against each step up
LAG = 0.7
REACH, PROBES = 0.005, 300  # Q is measured over so many metres, at so many places
SIZES = np.stack(np.meshgrid(LADDER, LADDER, indexing="ij"), axis=-1).reshape(-1, 2)  # τ and ρ


@dataclass(frozen=True, eq=False)
class Variances:
    """Of each mode's coefficient (modes, rank), in the components that `whitener` gives."""

    whitener: Array
    noise: Array
    head: Array
    extent: Array

    @classmethod
    def of(
        cls, geometry: Geometry, noise: NoiseModel, modes: Modes, data: Array, misfit: float
    ) -> "Variances":
        """Components are turned so that the first mode's covariance is diagonal, error included."""
        if not misfit or not modes.signal.any():
            return cls(noise.whitener, modes.noise, 0 * modes.noise, 0 * modes.noise)
        scale, fields, change = _probes(geometry, noise)
        spread = modes.noise.mean(axis=0)
        whitener = noise.whitener / np.sqrt(spread)[:, None]
        observed = (whitener @ data @ modes.projection).T
        power = misfit**2 / 2 * _powers(fields, whitener / scale, observed, modes.signal)
        head = whitener / scale @ (whitener / scale).T / len(scale)
        extent = whitener / scale @ change @ (whitener / scale).T
        turn = spectrum(np.diag(modes.noise[0] / spread) + power[0] * (head + extent))[1]
        own = power + LAG**2 * modes.faint[0] * power.sum()
        return cls(
            turn.T @ whitener,
            modes.noise / spread @ turn**2,
            np.outer(power, np.sum(head @ turn * turn, axis=0)),
            np.outer(own, np.sum(extent @ turn * turn, axis=0)),
        )

    def on_levels(self) -> tuple[Array, Array]:
        """(levels, modes, rank): all variance; and each level's log prior."""
        sizes = SIZES if self.head.any() else SIZES[:1]
        head, extent = sizes.T[..., None, None] ** 2
        chances = np.prod(sizes, axis=1) ** (-LEVEL_COST / np.log(LADDER[1]))
        return self.noise + head * self.head + extent * self.extent, np.log(chances / chances.sum())


def _powers(fields: Array, whitener: Array, observed: Array, energies: Array) -> Array:
    """The signal's expected power on the sensors in each mode, if it is a sum of these `fields`.

    The data's own power would not do: noise that the whitener removes can be far stronger.
    """
    left, values, right = np.linalg.svd(fields @ whitener.T, full_matrices=False)
    seen, prior = left.T @ fields, energies[:, None] / np.sum(values**2)
    variance = prior / (1 + prior * values**2)
    mean = (variance * values * (observed @ right.T)) @ seen
    return np.asarray(np.sum(mean**2, axis=1) + variance @ np.sum(seen**2, axis=1))


def _probes(geometry: Geometry, noise: NoiseModel) -> tuple[Array, Array, Array]:
    """The weights that give each type of sensor a like lead field; then, on the weighted sensors,
    the fields of dipoles all over the brain, and Q.
    """
    head, points = geometry.head, geometry.scan_points
    points, nodes = (each[:: len(each) // PROBES + 1] for each in (points, geometry.nodes))
    field = Field.of(head, mixing(noise) @ noise.whitener)

    def at(places: Array) -> Array:
        axes, gain = field.at(places)
        return np.asarray(axes.swapaxes(1, 2) @ gain)

    here = at(points)
    if geometry.on_points:
        beside = geometry.space.points[geometry.space.neighbours[nodes, 0]]
    else:
        beside = head.confine(points + REACH * np.eye(3)[np.arange(len(points)) % 3])
    types = np.array(noise.origin.ch_types or [""] * here.shape[2])
    power = np.mean(here**2, axis=(0, 1))
    scale = np.array([power[types == kind].mean() for kind in types]) ** -0.5
    change = unit(((at(beside) - here) * scale).reshape(len(points), -1)).reshape(-1, len(scale))
    return scale, (here * scale).reshape(-1, len(scale)), change.T @ change / len(points)
