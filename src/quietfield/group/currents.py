"""Each person's sLORETA currents in MNI152, which are what the group's test compares.

They keep their signs and directions, so their mean is zero without an effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.compute import parallel_map
from quietfield.group.common import deviations
from quietfield.group.conditions import noise_scales
from quietfield.group.data import GroupData
from quietfield.group.design import Design
from quietfield.group.lattice import grey_points, lattice
from quietfield.group.person import TEST_SPACING, Person
from quietfield.methods.linear.inverse import minimum_norm_filters, times

SNR = 3.0  # sets the regularisation, as in MNE


@dataclass(frozen=True, eq=False)
class TestedData:
    """One contrast, as it is tested.

    `effects` has each person's (components, bins), minus what the nuisance explains. `main` is the
    time course, as weights on the bins, in which people's data exceed their noise most.
    """

    effects: list[Array]
    main: Array

    @classmethod
    def of(cls, people: Sequence[Person], contrast: int, design: Design) -> "TestedData":
        group = GroupData.of([person.cut_to([(contrast, slice(None))]) for person in people])
        effects = [
            noise_scales(person.weights, np.array(person.trials))[contrast]
            * np.linalg.solve(weighed.conditions[0], left)
            for person, weighed, left in zip(
                people, group.people, deviations(group, design.nuisance_basis), strict=True
            )
        ]
        return cls(effects, group.main)


@dataclass(frozen=True, eq=False)
class Currents:
    """What is kept of each person's sLORETA filters, which give A·m.

    `at_tested_points` has each one's filters (points, 3, components), and `of_areas` their mean
    filters for each area (areas, 3, components). `main` (contrasts, lattice's points, people, 3)
    are the currents along each contrast's main time course.
    """

    at_tested_points: list[Array]
    of_areas: list[Array]
    main: Array

    @classmethod
    def of(
        cls,
        people: Sequence[Person],
        noises: Sequence[Array],
        data: Sequence[TestedData],
        areas: Mapping[str, Array],
    ) -> "Currents":
        """`areas` has points in MNI152 that fill each area."""
        from scipy.sparse import csr_array

        shares = np.zeros((len(areas), len(lattice().points)), np.float32)
        for row, points in zip(shares, areas.values(), strict=True):
            numbers, weights = lattice().stencil(points)
            np.add.at(row, numbers, weights / len(points))
        means = csr_array(shares)
        main = np.empty((len(data), len(lattice().points), len(people), 3), np.float32)

        def kept(index: int) -> tuple[Array, Array]:
            rows = _sloreta(people[index], noises[index])
            for contrast, own in enumerate(data):
                main[contrast, :, index] = rows @ (own.effects[index] @ own.main).astype("f4")
            of_areas = (means @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
            return rows[grey_points(TEST_SPACING)], of_areas

        both = parallel_map(kept, range(len(people)))
        return cls([rows for rows, _ in both], [rows for _, rows in both], main)


def whitened_gain(person: Person, noise: Array, points: Array | slice) -> tuple[Array, Array]:
    """The lead field at those grid points, whitened and scaled to about 1, and its whitener."""
    gain = person.gain(points)
    whitener = (matrix_power(noise, -0.5) / np.abs(gain[::7]).max()).astype(np.float32)
    return times(gain, whitener), whitener


def _sloreta(person: Person, noise: Array) -> Array:
    """sLORETA filters (points, 3, components), scaled so that a typical source has unit gain.

    They depend on the noise's spatial pattern but not on its level, so groups with different
    numbers of trials get similar filters.
    """
    gain, whitener = whitened_gain(person, noise, slice(None))
    rows = minimum_norm_filters(gain, "sloreta", SNR, floor=1e-3)
    usual = np.linalg.norm(rows[::7] @ gain[::7].mT, axis=(1, 2)).mean() / np.sqrt(3)
    return times(rows, (whitener / usual).astype(np.float32))
