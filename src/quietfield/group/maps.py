"""Each person's currents in MNI152, and from those whether there is an effect, when, and its maps.

The currents are sLORETA's, with their signs and directions, so their mean is zero with no effect.
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.base.compute import blocks, parallel_map
from quietfield.core.estimate import SourceMap
from quietfield.group.data import GroupData
from quietfield.group.lattice import grey_points, lattice
from quietfield.group.permutation import Design
from quietfield.group.person import Person
from quietfield.noise.maxima import Maxima

SNR = 3.0  # sets the regularisation, as in MNE
TEST_SPACING = 0.024
BLOCK = 2048
HIGH_T = 0.8  # of the largest t


@dataclass(frozen=True, eq=False)
class Currents:
    """In A·m. `main` (people, points, 3) is along the group's main course, at all the lattice's
    points. `in_time` (people, few points, bins + 1, 3) has each bin, and then that course."""

    main: Array
    in_time: Array

    @classmethod
    def of(cls, group: GroupData) -> "Currents":
        few = grey_points(TEST_SPACING)
        courses = np.c_[np.eye(len(group.main)), group.main]
        main = np.empty((len(group.people), len(lattice().points), 3), np.float32)
        in_time = np.empty((len(main), len(few), courses.shape[1], 3), np.float32)

        def fill(index: int) -> None:
            person = group.people[index]
            rows, data = _filters(person, group.noises[index]), person.effect @ courses
            main[index], in_time[index] = rows @ data[:, -1], (rows[few] @ data).mT

        parallel_map(fill, range(len(main)))
        return cls(main, in_time)


def _filters(person: Person, noise: Array) -> Array:
    """(points, 3, components), scaled so that a usual source passes at its size.

    They follow the noise's pattern and not its level, so groups with other numbers of trials get
    like filters.
    """
    gain = person.gain(slice(None))
    size = float(np.abs(gain[::7]).max())
    rows = gain.reshape(-1, gain.shape[2]) / size
    total = gram(rows.T).astype(float)
    loading = np.trace(np.linalg.solve(noise, total)) / len(total) / SNR**2
    root = matrix_power(total + loading * noise, -0.5)
    seen = (rows @ root.astype(np.float32)).reshape(gain.shape)
    resolution = gram(seen).astype(float)
    usual = np.sqrt(np.einsum("pxx->p", resolution) / 3).mean()
    standard = (matrix_power(resolution, -0.5, 1e-3).astype(np.float32) @ seen).reshape(rows.shape)
    return np.asarray(standard @ (root / (usual * size))).reshape(gain.shape)


def whether(currents: Currents, design: Design) -> tuple[float, Array, float, Maxima]:
    """The window's p-value, each bin's, and the statistic with its null: the largest over all
    points and bins. In one group everyone weighs alike, whatever their size."""
    values = 1e9 * currents.in_time
    if not design.two_groups:
        values = values / np.sqrt(np.mean(values**2, axis=(1, 2, 3), keepdims=True))
    t_values, largest = design.test(values.reshape(len(values), -1, 3))
    maxima = design.null(largest)
    tops = t_values.reshape(values.shape[1:3]).max(axis=0)
    in_bins = np.array([maxima.p_value(top) for top in tops[:-1]])
    return maxima.p_value(tops.max()), in_bins, float(tops.max()), maxima


def maps(currents: Currents, design: Design, places: Array) -> tuple[SourceMap, SourceMap]:
    """The size of the mean current, and t along each place's best direction (Hotelling's T).

    Each permutation chooses its own directions, so the threshold allows for that choice.
    """
    means, t_values, tops = [], [], []
    by_point = np.ascontiguousarray(1e9 * currents.main.swapaxes(0, 1))
    for block in blocks(len(places), max(64, BLOCK * 40 // len(currents.main))):
        values = lattice().between(by_point, places[block])
        means.append(1e-9 * np.linalg.norm(design.weights @ values, axis=1))
        own, largest = design.test(values.swapaxes(0, 1), best_direction=True)
        t_values.append(own)
        tops.append(largest)
    threshold = design.null(np.max(tops, axis=0)).threshold
    return (
        SourceMap("mean current (A·m)", places, np.concatenate(means)),
        SourceMap("t", places, np.concatenate(t_values), threshold=threshold),
    )


def peak(currents: Currents, weights: Array) -> Array:
    """Where the effect with these `weights` over people is largest, among places with a high t."""
    values = 1e9 * currents.main
    effect = np.sum(np.tensordot(weights, values, 1) ** 2, axis=1)
    error = np.zeros(len(effect))
    for own in (weights > 0, weights < 0):
        if own.any():
            error += values[own].var(axis=0, ddof=1).sum(axis=1) / own.sum()
    t_values = np.sqrt(effect / np.maximum(error, 1e-30))
    return np.asarray(lattice().points[np.argmax(effect * (t_values >= HIGH_T * t_values.max()))])
